# prints: shift in sd
rows: 300
compared_rows: 100
sample_rows: 256
steps: 2
network_steps: 1
