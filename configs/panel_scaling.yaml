few: 200
many: 2000
days: 1299
repeats: 5
models:
  Gaussian: [gaussian, 1]
  t: [student_t, 1]
  grouped t: [student_t, 10]
