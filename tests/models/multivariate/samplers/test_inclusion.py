"""Inclusion probabilities: MCMC's against all 64 models of four columns, and the variational ones against MCMC's."""

import functools

import numpy as np
import pytest
import torch
from scipy import stats

import torchcop as tc
from tests.models.multivariate.samplers import enumeration
from tests.models.multivariate.samplers.enumeration import MODELS, PAIRS

CHAINS = 64
# Of the enumeration's own quadrature.
QUADRATURE_ERROR = 0.004

# A Gaussian D-vine is the Gaussian copula, and its pairs' parameters are the semi-partial correlations.
OPTIONS = {
    "semi_partial": ({}, "semi_partial"),
    "covariance_selection": ({"prior": "covariance_selection"}, "covariance_selection"),
    "gaussian_vine": ({"copula": "d_vine"}, "semi_partial"),
    "clayton_vine": ({"copula": "d_vine", "pair": "clayton"}, "clayton_vine"),
}


def simulate(rows):
    correlation = [[1, 0.6, 0.4, 0.1], [0.6, 1, 0.3, 0.05], [0.4, 0.3, 1, 0.3], [0.1, 0.05, 0.3, 1]]
    return stats.norm.cdf(np.random.default_rng(0).multivariate_normal(np.zeros(4), correlation, rows))


@functools.cache
def exact(kind):
    u = simulate(40)
    return enumeration.model_probabilities(getattr(enumeration, kind)(u if "vine" in kind else stats.norm.ppf(u)))


def indicators(name, u, **keywords):
    """Draws ``(chain, draw, 6)``, in the order of ``PAIRS``."""
    model = tc.models.Multivariate(margins="uniform", select=True, **OPTIONS[name][0])
    inclusion = tc.fit(model, u, seed=0, progress=False, **keywords).samples["inclusion"]
    if "vine" not in name:
        inclusion = torch.stack([inclusion[..., t, s] for t, s in PAIRS], -1)
    return inclusion.numpy()


@pytest.mark.filterwarnings("ignore::torchcop.FitWarning")
@pytest.mark.parametrize(
    ("name", "draws"),
    [
        *((name, 50) for name in ("semi_partial", "gaussian_vine")),
        *(pytest.param(name, 200, marks=pytest.mark.slow) for name in OPTIONS),
    ],
)
def test_mcmc_matches_the_enumeration(name, draws):
    expected = exact(OPTIONS[name][1])
    drawn = indicators(name, simulate(40), method="mcmc", chains=CHAINS, warmup=30, draws=draws)
    # The data leave most edges in doubt, so that the comparison means something.
    assert (abs(expected @ MODELS - 0.5) < 0.45).sum() >= 4
    likeliest = expected.argsort()[-5:]
    visits = (drawn[:, :, None] == MODELS[likeliest]).all(-1)
    by_chain = np.concatenate([drawn, visits], -1).mean(1)
    error = by_chain.mean(0) - np.concatenate([expected @ MODELS, expected[likeliest]])
    assert (abs(error) < 4 * by_chain.std(0) / CHAINS**0.5 + QUADRATURE_ERROR).all()


@pytest.mark.filterwarnings("ignore::torchcop.FitWarning")
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[] if name == "semi_partial" else pytest.mark.slow) for name in OPTIONS]
)
def test_svi_is_near_mcmc(name):
    u = simulate(200)
    variational = indicators(name, u, method="svi", draws=4000).mean((0, 1))
    sampled = indicators(name, u, method="mcmc", chains=32, warmup=30, draws=60).mean((0, 1))
    assert sampled.min() < 0.3
    assert sampled.max() > 0.95
    # The guide's indicators are independent and the posterior's are not, so this is more than Monte Carlo error.
    assert abs(variational - sampled).max() < 0.15
