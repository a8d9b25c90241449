# prints: cover90
data: [yacht]
splits: 1
rows: validation
steps: 30
workers: 1
