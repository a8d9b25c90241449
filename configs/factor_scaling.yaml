families: [factor_gaussian, factor_student_t, block_student_t]
small: 1000
large: 10000
rows: 100
factors: 5
repeats: 15
