series: 20
days: 500
panels: 10
designs: [equities, prior]
chains: 2
warmup: 80
draws: 150
