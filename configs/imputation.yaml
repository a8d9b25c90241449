share: 0.1
repeats: 2
