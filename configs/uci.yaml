data: [concrete, energy, kin8nm, power, yacht]
splits: 20
rows: test
workers: 2
