days: 500
particles: 10000
repeats: 6
