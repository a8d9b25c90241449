parts: [choice, table, best, backtest, cross_validation]
candidates:
  paper: {copula: joe_clayton}
  t: {copula: student_t}
  t, correlations: {copula: student_t, correlations: [0.95, 0.8]}
  t, correlations, logs: {copula: student_t, correlations: [0.99, 0.95, 0.8], logs: true}
  t, correlations, logs, shared: {copula: student_t, correlations: [0.99, 0.95, 0.8], logs: true, shared: true}
  t, correlations, logs, shared, tight: {copula: student_t, correlations: [0.99, 0.95, 0.8], logs: true, shared: true, slope_scale: 0.1}
  t, correlations, logs, no ranges: {copula: student_t, correlations: [0.99, 0.95, 0.8], logs: true, ranges: false}
  t, correlations alone, logs: {copula: student_t, correlations: [0.99, 0.95, 0.8], logs: true, copula_reads: [Corr]}
  Joe-Clayton, correlations, logs: {copula: joe_clayton, correlations: [0.99, 0.95, 0.8], logs: true}
# The winner of `choice`, fixed before any of the last 20% of the days was scored. Do not tune it on those.
best: t, correlations, logs, no ranges
table:
  - [split_t, joe_clayton, selected]
  - [split_t, joe_clayton, all]
  - [split_t, joe_clayton, constant]
  - [split_t, clayton, selected]
  - [split_t, clayton, all]
  - [split_t, clayton, constant]
  - [split_t, gumbel, selected]
  - [split_t, gumbel, all]
  - [split_t, gumbel, constant]
  - [split_t, student_t, selected]
  - [split_t, student_t, all]
  - [split_t, student_t, constant]
  - [garch, student_t, selected]
  - [garch, student_t, constant]
  - [sv, student_t, selected]
  - [sv, student_t, constant]
backtested: [joe_clayton, clayton, gumbel]
options: {method: svi}
