# prints: 90% coverage
repeats: 1
rows: 300
columns: 3
draws: 20
