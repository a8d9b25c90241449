parts: [simulated, bases, costs]
rows: 2000
chains: 4
draws: 500
warmup: 150
