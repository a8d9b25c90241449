data: daxreturns.csv
rows: 1158
columns: 15
repeats: 3
