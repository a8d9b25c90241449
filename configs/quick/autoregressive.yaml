# prints: vine / ours
shapes: [[2, 1], [1, 2]]
length: 20
fits: [inflation]
replicates: 0
