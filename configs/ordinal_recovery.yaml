rows: 2000
columns: 45
seeds: [11, 12, 13, 14, 15, 16]
models: [default]
warmup: 400
draws: 1000
