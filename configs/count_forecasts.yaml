# The orders are those of Loaiza-Maya and Smith (2019), who have 3 for one series and 1 for the three together.
orders: {polio: 3, murder: 3, attempted_murder: 3, manslaughter: 3, homicide: 1}
margins:
  auto: {method: mcmc, warmup: 200, draws: 500}
  negative_binomial: {method: mcmc, warmup: 100, draws: 150}
held_out: 0.25
