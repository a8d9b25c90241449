# prints: Table 7, lower
rows: 60
corners: [[0.5, 0.5]]
nulls: []
strategies:
  two-stage, constant: [0, 4]
folds: 2
strong_rows: 0
strong_run: [1, 0, 4]
