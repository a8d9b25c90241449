rows: 2000
columns: 45
seeds: [5]
models: [default]
warmup: 400
draws: 1000
