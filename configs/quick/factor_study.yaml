# prints: The value at risk of equal holdings
folder: fits
figures: .
options: {margins: rank, method: mcmc, warmup: 1, draws: 4, chains: 1}
models: [grouped_t_moving, t_two_blocks]
draws: 500
every: 16
days: 20
particles: {grouped_t_moving: 4, t_two_blocks: 4}
