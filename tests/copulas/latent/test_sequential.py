import math

import numpy as np
import pytest
import torch
from scipy.stats import multivariate_normal, norm

import torchcop as tc
from torchcop.copulas.latent import Intervals, draw_scores, log_likelihood, walk

R = torch.tensor([[1, 0.7, -0.3], [0.7, 1, 0.2], [-0.3, 0.2, 1]], dtype=torch.float64)
LOWER = [[0.3, 0.6, 0.8], [0.0, 0.6, 0.8], [0.3, 0.2, 0.0], [0.1, 0.0, 0.7], [0.0, 0.4, 0.9], [0.0, 0.0, 0.0]]
UPPER = [[0.3, 0.6, 0.8], [1.0, 0.6, 0.8], [0.3, 0.5, 1.0], [0.2, 0.3, 0.7], [0.5, 0.7, 1.0], [1.0, 1.0, 1.0]]
ENDS = torch.tensor(LOWER, dtype=torch.float64), torch.tensor(UPPER, dtype=torch.float64)
CELLS = Intervals.of(*ENDS)


def vine(theta):
    pairs = [[tc.GumbelCopula(1 + theta), tc.RotatedCopula(tc.ClaytonCopula(theta), 90)], [tc.FrankCopula(theta)]]
    return tc.VineCopula.d_vine(pairs)


COPULAS = {
    "gaussian": lambda a: tc.GaussianCopula(torch.eye(3) + a[..., None, None] * (R - torch.eye(3))),
    "student_t": lambda a: tc.StudentTCopula(5 * a, R),
    "clayton": lambda a: tc.ClaytonCopula(a, 3),
    "vine": vine,
}
ONE = torch.tensor(1.0, dtype=torch.float64)


def by_quadrature(copula, lower, upper):
    """The density, summed over a product rule on the latent cells."""
    t = np.linspace(-2.6, 2.6, 53)
    nodes = (1 + np.tanh(np.pi / 2 * np.sinh(t))) / 2
    weights = np.cosh(t) * nodes * (1 - nodes)
    rules = [
        (np.array([a]), np.ones(1)) if a == b else (a + (b - a) * nodes, (b - a) * weights / weights.sum())
        for a, b in zip(lower, upper, strict=True)
    ]
    points, masses = (torch.cartesian_prod(*map(torch.tensor, each)) for each in zip(*rules, strict=True))
    return points, copula.log_prob(points).exp() * masses.prod(-1)


SKEW = torch.tensor([1.5, -1.0, 0.5], dtype=torch.float64)
WITH_STAND_INS = {
    "azzalini": lambda a: tc.AzzaliniSkewTCopula(5 * a, SKEW, R),
    "hyperbolic": lambda a: tc.HyperbolicSkewTCopula(8 * a, SKEW / 2, R),
}


@pytest.mark.parametrize("name", COPULAS | WITH_STAND_INS)
def test_likelihood_weights_and_draws_match_quadrature(name):
    copula = (COPULAS | WITH_STAND_INS)[name](ONE)
    rules = [by_quadrature(copula, *ends) for ends in zip(LOWER[:5], UPPER[:5], strict=True)]
    expected = torch.stack([mass.sum().log() for _, mass in rules] + [0 * ONE])
    nodes = 256 if name in COPULAS else 8192
    assert log_likelihood(copula, CELLS, nodes).numpy() == pytest.approx(expected.numpy(), abs=3e-3)

    _, weight = walk(copula, CELLS, torch.randn(4000, 6, 3, dtype=torch.float64))
    assert (weight.logsumexp(0) - math.log(4000)).numpy() == pytest.approx(expected.numpy(), abs=0.05)

    u = torch.special.ndtr(draw_scores(copula.expand((1000, 1)), CELLS, 32))
    assert ((u >= ENDS[0] - 1e-12) & (u <= ENDS[1] + 1e-12)).all()
    means = torch.stack([mass @ points / mass.sum() for points, mass in rules])
    assert ((u.mean(0)[:5] - means).abs() <= 4 * u.std(0)[:5] / 1000**0.5 + 1e-9).all()


def test_missing_cells_are_marginalised_exactly_in_many_columns():
    root = torch.randn(12, 14, dtype=torch.float64)
    correlation, z = torch.corrcoef(root), torch.randn(20, 12, dtype=torch.float64)
    gaps = torch.rand(20, 12) < 0.3
    cells = Intervals(z.masked_fill(gaps, -math.inf), z.masked_fill(gaps, math.inf), ~gaps, gaps)
    expected = [
        multivariate_normal(cov=correlation[seen][:, seen]).logpdf(row[seen]) - norm.logpdf(row[seen]).sum()
        for row, seen in zip(z, ~gaps, strict=True)
    ]
    assert log_likelihood(tc.GaussianCopula(correlation), cells).numpy() == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("name", COPULAS)
def test_batches_and_gradients(name):
    def likelihood(a, shift):
        moved = CELLS._replace(lower=CELLS.lower + shift, upper=CELLS.upper + shift)
        return log_likelihood(COPULAS[name](a), moved, 16)

    a = torch.tensor([[0.6], [0.9]], dtype=torch.float64, requires_grad=True)
    shift = torch.tensor(0.1, dtype=torch.float64, requires_grad=True)
    torch.testing.assert_close(likelihood(a, shift)[1], likelihood(a[1, 0], shift))
    assert torch.autograd.gradcheck(likelihood, (a, shift), fast_mode=True, check_undefined_grad=False)


def test_the_augmented_density_integrates_to_the_likelihood():
    copula, shares = tc.FrankCopula(2 * ONE, 3), torch.randn(20_000, 2, 3, dtype=torch.float64)
    latent = tc.LatentUniforms(copula, ENDS[0][2:4], ENDS[1][2:4])
    ratio = latent.log_prob(shares) - torch.distributions.Normal(0, 1).log_prob(shares).sum((1, 2))
    expected = sum(by_quadrature(copula, LOWER[row], UPPER[row])[1].sum().log() for row in (2, 3))
    assert float(ratio.exp().mean().log()) == pytest.approx(float(expected), abs=0.02)
    with pytest.raises(ValueError, match="lower one first"):
        tc.LatentUniforms(copula, ENDS[1], ENDS[0])
