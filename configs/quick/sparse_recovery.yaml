# prints: found
fits: [horseshoe mcmc, spike_slab mcmc]
seeds: 1
rows: 60
covariates: 10
draws: 8
warmup: 8
