# prints: cover 90%
series: 3
days: 20
panels: 1
designs: [prior]
chains: 1
warmup: 2
draws: 6
steps: 3
