repeats: 5
against: [100000]
alone: [1000000, 10000]
workers: 1
