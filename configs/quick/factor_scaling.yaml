# prints: memory ratio
small: 20
large: 200
rows: 5
repeats: 1
