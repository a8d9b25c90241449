# prints: geometric mean
points: 2000
repeats: 1
vine_dim: 3
families: [gaussian, clayton]
