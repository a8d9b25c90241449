# prints: by series less plain
cases: [[3, 2]]
days: 8
particles: 50
repeats: 2
