# prints: 90% coverage
repeats: 1
rows: 300
columns: 3
fit: {method: mcmc, warmup: 10, draws: 10}
