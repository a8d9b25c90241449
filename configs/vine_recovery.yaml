rows: 1000
columns: 7
trees: 2
vines: 4
missing: 0.1
criteria: [aic, bic]
test_rows: 10000
