# prints: times sooner
rows: 20
paper_steps: 2
default_steps: 3
seeds: 1
warmup: 2
draws: 4
