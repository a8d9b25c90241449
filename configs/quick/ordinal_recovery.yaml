# prints: coverage
rows: 100
columns: 4
seeds: [0]
models: [default, lkj, ranks]
warmup: 10
draws: 20
