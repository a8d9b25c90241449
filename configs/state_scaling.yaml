short: 1000
long: 10000
repeats: 5
warmup: 200
draws: 200
