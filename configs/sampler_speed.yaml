rows: 500
columns: 10
forms: [bounded, sequential]
depth: 6
warmup: 100
draws: 200
