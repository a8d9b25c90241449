series: 50
days: 1000
particles: 100
chains: 2
warmup: 50
draws: 220
reference_draws: 800
every: 25
