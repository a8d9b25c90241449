# prints: rms z
series: 3
days: 20
particles: 5
chains: 2
warmup: 2
draws: 6
reference_draws: 6
every: 5
steps: 3
