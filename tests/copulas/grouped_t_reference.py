"""Grouped t copula densities by brute force over the mixing variables. Nothing here uses torchcop."""

import numpy as np
from scipy import special, stats


def log_density(u, df, groups, correlation, mixing, step=0.04):
    """For rows ``u``. ``step`` is the spacing in the logarithm of each independent inverse scale."""
    df, groups = np.asarray(df), np.asarray(groups)
    x = np.where(u < 0.5, stats.t.ppf(u, df[groups]), stats.t.isf(1 - u, df[groups]))
    members, precision = np.eye(len(df))[groups], np.linalg.inv(correlation)
    if mixing == "comonotone":
        z = np.arange(-30, 9, 0.0005)[:, None]
        tail = special.ndtr(-abs(z))
        gamma = np.where(z < 0, special.gammaincinv(df / 2, tail), special.gammainccinv(df / 2, tail))
        r, log_weight = np.sqrt(2 * gamma / df) + 1e-300, stats.norm.logpdf(z[:, 0]) + np.log(0.0005)
    results = []
    for row in x:
        if mixing == "independent":
            centres = np.log(df / (df + row**2 @ members)) / 2
            axes = [
                centre + np.arange(-22 / (each + 1) - 2, 3.5, step) for centre, each in zip(centres, df, strict=True)
            ]
            r = np.exp(np.stack(np.meshgrid(*axes), -1).reshape(-1, len(df)))
            log_gamma = df / 2 * np.log(df / 2) - special.gammaln(df / 2) + df * (np.log(r) - r**2 / 2)
            log_weight = (log_gamma + np.log(2 * step)).sum(-1)
        scaled = row * r[:, groups]
        terms = log_weight + np.log(r[:, groups]).sum(-1) - (scaled @ precision * scaled).sum(-1) / 2
        results.append(special.logsumexp(terms) - np.linalg.slogdet(2 * np.pi * correlation)[1] / 2)
    return np.array(results) - stats.t.logpdf(x, df[groups]).sum(-1)
