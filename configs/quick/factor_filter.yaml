# prints: difference
days: 8
particles: 50
repeats: 2
