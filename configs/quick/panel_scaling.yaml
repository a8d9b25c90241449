# prints: growth
few: 4
many: 8
days: 20
repeats: 1
models:
  grouped t: [student_t, 2]
