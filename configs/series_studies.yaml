fits:
  va2: {method: svi, guide: va2}
  svi: {method: svi}
  mcmc: {method: mcmc, warmup: 200, draws: 500}
# The published values are from tables 1, 2, 5 and 6 of Loaiza-Maya and Smith (2019).
studies:
  auto_logistic:
    order: 3
  murder:
    order: 3
    file: nsw_homicide_monthly.csv
    columns: [murder]
    kendall: [0.065, 0.097, 0.072]
    spearman: [[1, murder, murder, 0.094], [2, murder, murder, 0.152], [3, murder, murder, 0.128]]
  attempted_murder:
    order: 3
    file: nsw_homicide_monthly.csv
    columns: [attempted_murder]
    kendall: [0.328, 0.180, 0.099]
    spearman:
      - [1, attempted_murder, attempted_murder, 0.458]
      - [2, attempted_murder, attempted_murder, 0.427]
      - [3, attempted_murder, attempted_murder, 0.382]
  homicide:
    order: 1
    file: nsw_homicide_monthly.csv
    columns: [murder, attempted_murder, manslaughter]
    spearman:
      - [0, murder, attempted_murder, 0.246]
      - [0, murder, manslaughter, 0.055]
      - [0, attempted_murder, manslaughter, 0.119]
      - [1, murder, murder, 0.071]
      - [1, murder, attempted_murder, 0.219]
      - [1, murder, manslaughter, 0.028]
      - [1, attempted_murder, murder, 0.221]
      - [1, attempted_murder, attempted_murder, 0.470]
      - [1, attempted_murder, manslaughter, 0.089]
      - [1, manslaughter, murder, 0.015]
      - [1, manslaughter, attempted_murder, 0.104]
      - [1, manslaughter, manslaughter, 0.046]
  bankruptcies:
    order: 2
    file: us_bankruptcies_vix_monthly.csv
    columns: [bankruptcies, vix]
    until: "2017-04-01"
    spearman:
      - [0, bankruptcies, vix, 0.102]
      - [1, bankruptcies, bankruptcies, 0.448]
      - [1, bankruptcies, vix, 0.075]
      - [1, vix, bankruptcies, 0.200]
      - [1, vix, vix, 0.862]
      - [2, bankruptcies, bankruptcies, 0.334]
      - [2, bankruptcies, vix, 0.079]
      - [2, vix, bankruptcies, 0.238]
      - [2, vix, vix, 0.740]
