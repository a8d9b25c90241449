# prints: Poisson autoregression
orders: {polio: 1}
margins: [auto]
held_out: 0.05
fit: {method: mcmc, chains: 2, warmup: 4, draws: 4}
