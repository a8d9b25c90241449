rows: 1000
corners: [[0.3, 0.3], [0.3, 0.9], [0.9, 0.3], [0.9, 0.9]]
nulls: [[0.3, 0.5]]
strategies:
  joint, covariates: [100, 500]
  joint, constant: [50, 60]
  two-stage, covariates: [50, 60]
  two-stage, constant: [50, 60]
folds: 4
strong_rows: 2000
strong_run: [2, 100, 400]
