rows: 10000000
compared_rows: 200000
sample_rows: null
steps: null
network_steps: 600
