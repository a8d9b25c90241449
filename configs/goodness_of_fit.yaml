repeats: 40
rows: 500
held_out: 250
