shapes: [[1, 1], [4, 1], [24, 1], [2, 5], [4, 10]]
length: 300
fits: [inflation, macro, polio]
replicates: 10
