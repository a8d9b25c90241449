points: 1000000
repeats: 3
batch: 256
vine_dim: 15
families: [gaussian, student, clayton, gumbel, frank, bb7]
