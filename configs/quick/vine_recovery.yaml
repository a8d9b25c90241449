# prints: divergence
rows: 80
columns: 3
trees: 1
vines: 1
missing: 0.1
criteria: [bic]
test_rows: 100
