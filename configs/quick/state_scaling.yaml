# prints: growth
short: 10
long: 40
repeats: 1
warmup: 1
draws: 4
