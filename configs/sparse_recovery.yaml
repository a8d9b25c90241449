fits: [horseshoe mcmc, spike_slab mcmc, spike_slab svi]
seeds: 4
rows: 300
covariates: 200
signals: 5
correlation: 0.0
draws: 400
warmup: 200
