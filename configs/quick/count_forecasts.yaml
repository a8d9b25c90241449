# prints: Poisson autoregression
orders: {polio: 1}
margins:
  auto: {method: mcmc, chains: 2, warmup: 4, draws: 4}
held_out: 0.05
