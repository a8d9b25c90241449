series: murder
rows: 264
paper_steps: 1500
default_steps: null
seeds: 3
warmup: 150
draws: 1000
