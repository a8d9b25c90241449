# prints: rejected at 5%
repeats: 1
rows: 60
held_out: 30
