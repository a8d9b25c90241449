# prints: largest inclusion gap
parts: [simulated, bases]
rows: 200
covariates: 2
series: 3
basis_names: [linear]
steps: 2
chains: 2
draws: 5
warmup: 5
