rows: 500
columns: 10
forms: [bounded, sequential]
warmup: 150
draws: 300
