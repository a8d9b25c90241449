cases: [continuous, va2, va3, "va2, three series", grid, sequential, AR, VAR, "AR, va2", "AR, sequential"]
short: 1000
long: 10000
repeats: 5
