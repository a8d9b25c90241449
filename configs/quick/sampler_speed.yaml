# prints: ratio to the best NUTS
rows: 20
columns: 2
forms: [bounded, sequential]
depth: 3
warmup: 10
draws: 4
