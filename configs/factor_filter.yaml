cases: [[2, 1], [4, 1], [4, 2], [10, 1]]
days: 500
particles: 10000
repeats: 6
