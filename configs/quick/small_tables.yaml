# prints: gain_se
data: [nonlinear]
repeats: 1
steps: 30
workers: 1
