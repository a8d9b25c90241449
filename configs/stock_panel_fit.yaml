# A grouped t factor copula for a panel of daily returns (Creal and Tsay 2015), for
# `torchcop fit us_largecap_returns_daily.csv.gz --config ... --groups us_largecap_sectors.csv:sector --out ...`.
model: dynamic_factor
time: date
copula: student_t
factors: 1
margins: sv
method: svi
