# prints: UCSV copula
mcmc: {warmup: 1, draws: 4, chains: 2}
splits: [["1959-12-31", "1961-01-01"]]
figures: .
compare: false
points: 6
