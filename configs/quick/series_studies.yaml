# prints: CPU seconds
fits:
  mcmc: {method: mcmc, chains: 2, warmup: 4, draws: 4}
methods: [mcmc]
studies:
  auto_logistic: {order: 1}
only: [auto_logistic]
draws: 4
