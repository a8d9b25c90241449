mcmc: {warmup: 300, draws: 600}
# The last quarter of the paper's sample; and the years after that sample.
splits: [["2003-12-31", "2020-07-01"], ["2020-07-01", "2024-10-01"]]
figures: docs/figures
