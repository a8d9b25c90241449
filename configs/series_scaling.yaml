cases: [continuous, va2, va3, "va2, three series", grid, sequential]
short: 1000
long: 10000
repeats: 5
