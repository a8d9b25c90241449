"""Panels from a t copula with one factor and AR(1) loadings, simulated without the package."""

import numpy as np
import torch
from scipy import stats


def simulate(series: int, days: int, design: str, seed: int) -> tuple[torch.Tensor, dict[str, torch.Tensor]]:
    """Uniform data ``(days, series)``, and the truth in the shapes of a posterior's.

    The design ``"prior"`` draws every parameter from its prior. ``"equities"`` has loadings about 0.4 to 1.2,
    persistences from 0.93 to 0.99, and a df from 6 to 20.
    """
    random = np.random.default_rng(seed)
    variance = 0.25 / random.gamma(20, size=series)
    if design == "prior":
        level, df, sd = random.normal(0.4, 2**0.5, series), 2 + random.gamma(2.5, 2), 0.001**0.5
        persistence = stats.truncnorm.rvs(-1.985 / sd, 0.015 / sd, 0.985, sd, series, random_state=random)
    elif design == "equities":
        level, df, persistence = (
            random.uniform(0.4, 1.2, series),
            random.uniform(6, 20),
            random.uniform(0.93, 0.99, series),
        )
        level[0] = np.log(level[0])
    else:
        raise ValueError(f"design must be 'prior' or 'equities', not {design!r}.")
    loadings = random.normal(size=(days, series)) * variance**0.5
    loadings[0] *= 10
    for day in range(1, days):
        loadings[day] += persistence * loadings[day - 1]
    loadings += level
    loadings[:, 0] = np.exp(loadings[:, 0])
    normal = (loadings * random.normal(size=(days, 1)) + random.normal(size=(days, series))) / np.hypot(1, loadings)
    u = stats.t.cdf(normal * np.sqrt(df / random.chisquare(df, (days, 1))), df)
    truth = {"loadings": loadings, "loading_mean": level, "persistence": persistence, "innovation_variance": variance}
    return torch.tensor(u), {name: torch.tensor(each)[..., None] for name, each in truth.items()} | {
        "df": torch.tensor(df, dtype=torch.float64)
    }
