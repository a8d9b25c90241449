# prints: time ratio
data: null
rows: 60
columns: 3
repeats: 1
