# prints: Value at risk of equal weights
data: arch
rows: 200
candidates:
  small: {copula: clayton, correlations: [0.95], logs: true, select: false}
best: small
parts: [table, backtest]
table: [[garch, clayton, constant]]
backtested: []
options: {method: svi, steps: 2, draws: 20}
fits: 1
draws: 500
