data: [no signal, sparse linear, dense linear, nonlinear, diabetes]
repeats: 6
first_seed: 100  # The defaults were chosen on seeds under 100.
workers: 2
