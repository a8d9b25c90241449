# The asset pricing model of Smith (2023, section 6.3.4), for `torchcop fit ff5_axp_monthly.csv --config ... --out ...`.
target: axp_excess
covariates: [mkt_rf, smb, hml, rmw, cma]
basis: linear
margin: asymmetric_laplace
prior: horseshoe
heteroscedastic: false
standardize: false
method: mcmc
