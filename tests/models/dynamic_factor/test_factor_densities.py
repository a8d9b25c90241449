"""The conditional copulas, against dense copulas, SciPy, quadrature and published values."""

import math

import numpy as np
import pytest
import torch
from scipy import integrate, stats

import torchcop as tc
from torchcop.models.dynamic_factor._dynamics import Autoregressive, Constant
from torchcop.models.dynamic_factor._layout import BlockLayout, FactorLayout
from torchcop.models.dynamic_factor._mixing import Gaussian, GeneralizedHyperbolic, SkewT, StudentT
from torchcop.models.dynamic_factor._structure import Cells, Structure

GROUPS = torch.tensor([0, 0, 0, 1, 1, 2])


def double(values):
    return torch.tensor(values, dtype=torch.float64)


DF, SKEWNESS = double([3.0, 6.0, 12.0]), double([0.4, -0.3, 0.0, 0.2, -0.5, 0.1])
PEERS = {
    "gaussian": (Gaussian(6), {}, lambda r, at: tc.GaussianCopula(r)),
    "t": (StudentT(6), {"df": DF[0]}, lambda r, at: tc.StudentTCopula(DF[0], r)),
    "grouped": (StudentT(6, GROUPS), {"df": DF}, lambda r, at: tc.GroupedTCopula(DF, GROUPS[at], r)),
    "comonotone": (
        StudentT(6, GROUPS, True),
        {"df": DF},
        lambda r, at: tc.GroupedTCopula(DF, GROUPS[at], r, mixing="comonotone"),
    ),
    "skew": (
        SkewT(6),
        {"df": DF[1], "skewness": SKEWNESS},
        lambda r, at: tc.HyperbolicSkewTCopula(DF[1], SKEWNESS[at], r),
    ),
    "comonotone skew with equal df": (
        SkewT(6, GROUPS, True),
        {"df": DF[1].expand(3), "skewness": SKEWNESS},
        lambda r, at: tc.HyperbolicSkewTCopula(DF[1], SKEWNESS[at], r),
    ),
}


def whole(scores):
    return Cells(scores, torch.ones_like(scores))


@pytest.mark.parametrize(
    ("law", "p", "expected"), [(Gaussian(4), {}, 0.32600599), (StudentT(4), {"df": 5}, 0.61307289)]
)
def test_two_factors_and_a_covariate_give_the_reference_value(law, p, expected):
    structure = Structure(FactorLayout(4, 2), Constant(), law, 1)
    states = double([[math.log(0.9), 7.0], [0.4, math.log(0.7)], [-0.5, 1.1], [1.3, 0.2]]).unsqueeze(-1)
    p = {name: double(each) for name, each in p.items()} | {"coefficients": double([[0.15], [-0.3], [0.1], [0.0]])}
    scores = torch.special.ndtri(double([[0.3], [0.6], [0.8], [0.45]]))
    cells = whole(scores)._replace(covariates=double([[[2.0]]]))
    assert structure.log_density(p, states, cells).item() == pytest.approx(expected, abs=2e-6)


@pytest.mark.parametrize("name", PEERS)
def test_the_density_with_and_without_gaps_is_that_of_the_dense_copula(name):
    (law, p, peer), layout = PEERS[name], FactorLayout(6, 2)
    structure, states = Structure(layout, Constant(), law), 0.4 + 0.5 * torch.randn(6, 2, 1).double()
    loadings = layout.loadings(states)
    scores, correlation = (
        structure.draw(p, loadings.expand(-1, -1, 12)),
        tc.FactorGaussianCopula(loadings[..., 0]).correlation,
    )
    scores[:, 0] -= 3
    for at in ([0, 1, 2, 3, 4, 5], [0, 2, 4]):
        seen = torch.zeros_like(scores).index_fill(0, torch.tensor(at), 1.0)
        expected = peer(correlation[at][:, at], at).log_prob(tc.special.ndtr(scores[at].T))
        # Independent groups take Laplace's method, whose error is largest for a lone series with few df.
        tolerance = 5e-3 if name == "grouped" else 5e-4
        torch.testing.assert_close(
            structure.log_density(p, states, Cells(scores * seen, seen)), expected, atol=tolerance, rtol=0
        )
    assert structure.log_density(p, states, Cells(0 * scores, 0 * scores)).abs().max() < tolerance


def test_the_generalized_hyperbolic_margin_is_scipys():
    law, x = GeneralizedHyperbolic(1), np.array([-4.0, -0.5, 0.3, 2.0, 9.0])
    for inner, outer, skewness in [(5.0, 2.0, 0.6), (1.0, 3.0, -0.4)]:
        p = {"df": double(inner), "tempering": double(outer), "skewness": double([skewness])}
        scale = math.sqrt(inner)
        peer = stats.genhyperbolic(
            (outer - inner) / 2, scale * math.sqrt(outer + skewness**2), scale * skewness, scale=scale
        )
        scores = double(np.where(x < 0, stats.norm.ppf(peer.cdf(x)), stats.norm.isf(peer.sf(x))))[None]
        values, log_density = law.values(p, scores)
        np.testing.assert_allclose(values[0], x, atol=2e-4)
        np.testing.assert_allclose(log_density[0], peer.logpdf(x), atol=2e-4)
        torch.testing.assert_close(law.scores(p, double(x)[None]), scores, atol=1e-4, rtol=0)


@pytest.mark.parametrize("grouped", [False, True])
def test_the_generalized_hyperbolic_density_is_a_mixture_of_normals(grouped):
    groups, inner, outer = np.array([0, 0, 1]) * grouped, np.array([4.0, 7.0]), np.array([1.0, 9.0])
    count, x, skewness = 1 + grouped, np.array([1.5, -0.4, 2.5]), np.array([0.5, -0.3, 0.2])
    p = {"df": double(inner[:count]), "tempering": double(outer[:count]), "skewness": double(skewness)}
    loadings = double([[[1.2]], [[0.7]], [[-0.9]]])
    structure = Structure(FactorLayout(3, 1), Constant(), GeneralizedHyperbolic(3, torch.tensor(groups)))
    found = structure.log_joint(p, loadings, double(x)[:, None], torch.ones(3, 1).double())

    logs = np.stack(np.meshgrid(*[np.linspace(-5, 5, 201)] * count), -1).reshape(-1, count)
    mixing = stats.geninvgauss(
        (outer - inner)[:count] / 2, np.sqrt(inner * outer)[:count], scale=np.sqrt(inner / outer)[:count]
    )
    zeta, normal = (
        np.exp(logs)[:, groups],
        stats.multivariate_normal(cov=tc.FactorGaussianCopula(loadings[..., 0]).correlation),
    )
    terms = normal.pdf((x - skewness * zeta) / np.sqrt(zeta)) / np.sqrt(zeta).prod(-1)
    expected = (terms * (mixing.pdf(np.exp(logs)) * np.exp(logs) * 0.05).prod(-1)).sum()
    assert found.item() == pytest.approx(math.log(expected), abs=1e-4)


def test_a_crash_day_of_a_grouped_skew_t_matches_a_grid():
    groups, layout = torch.arange(30) % 2, FactorLayout(30, 1)
    structure, p = (
        Structure(layout, Constant(), SkewT(30, groups)),
        {"df": DF[:2], "skewness": torch.full((30,), -0.3).double()},
    )
    loadings, law = torch.ones(30, 1, 1).double(), structure.law
    x = law.values(p, structure.draw(p, loadings) - 3)[0]
    log_mixing, factors = torch.linspace(0, 9, 500).double(), torch.linspace(-12, 12, 49).double()
    cells = structure.log_conditional(p, loadings, x, factors.view(-1, 1, 1), log_mixing[None])
    by_group = cells.view(49, 15, 2, 500).sum(1) + law.log_prior(p, log_mixing[None]) + math.log(9 / 499)
    expected = (by_group.logsumexp(-1).sum(-1) - factors.square() / 2).logsumexp(0) + math.log(
        0.5 / math.sqrt(2 * math.pi)
    )
    assert structure.log_joint(p, loadings, x, torch.ones_like(x)).item() == pytest.approx(expected.item(), abs=0.01)


@pytest.mark.parametrize("law", [StudentT(6, GROUPS, True), SkewT(6, GROUPS), GeneralizedHyperbolic(6, GROUPS)])
def test_draws_have_uniform_margins_and_gradients_match_differences(law):
    structure, states = Structure(FactorLayout(6, 1), Constant(), law), torch.full((6, 1, 1), 0.6).double()
    p = {name: {"df": DF, "tempering": DF / 4, "skewness": SKEWNESS}[name].clone() for name in law.priors}
    scores = structure.draw(p, structure.loadings(p, states).expand(-1, -1, 2000))
    assert min(stats.kstest(each, "norm").pvalue for each in scores) > 1e-3 / 6
    cells, way = whole(scores[:, :20]), {name: torch.randn_like(each) for name, each in p.items()}

    def along(step):
        return structure.log_density({name: p[name] + step * way[name] for name in p}, states + step, cells).sum()

    step = double(0.0).requires_grad_()
    slope = torch.autograd.grad(along(step), step)[0]
    assert slope.item() == pytest.approx((along(1e-4) - along(-1e-4)).item() / 2e-4, rel=5e-3, abs=5e-3)


def test_two_blocks_are_the_block_equicorrelation_copula():
    layout, states = BlockLayout(torch.tensor([0, 0, 1, 1, 1])), torch.zeros(2, 2, 1).double()
    between = 0.2 / math.sqrt(0.5 * 0.4)
    states[1, :, 0] = double([between / math.sqrt(1 - between**2), math.log(0.4 / 0.6)])
    assert tc.FactorGaussianCopula(layout.loadings(states)[..., 0]).correlation.det().item() == pytest.approx(0.4428)
    torch.testing.assert_close(layout.states(layout.unit_loadings(states)), states)
    scores, peer = (
        torch.randn(5, 7).double(),
        tc.BlockEquicorrelationCopula(double([[0.5, 0.2], [0.2, 0.4]]), [2, 3], 5.0),
    )
    found = Structure(layout, Constant(), StudentT(5)).log_density({"df": double(5.0)}, states, whole(scores))
    torch.testing.assert_close(found, peer.log_prob(tc.special.ndtr(scores.T)), atol=1e-4, rtol=0)


def test_the_priors_are_the_papers():
    sd = math.sqrt(0.001)
    peers = {
        "loading_mean": stats.norm(0.4, math.sqrt(2)),
        "persistence": stats.truncnorm(-1.985 / sd, 0.015 / sd, 0.985, sd),
        "innovation_variance": stats.invgamma(20, scale=0.25),
        "df": stats.gamma(2.5, 2, 2),
    }
    for name, prior in Structure(FactorLayout(2, 1), Autoregressive(), StudentT(2)).priors.items():
        assert stats.kstest(prior.constrain(prior.sample(torch.empty(2000).double())), peers[name].cdf).pvalue > 1e-3
        ends = prior.unconstrain(double(peers[name].ppf([0.1, 0.7]))).tolist()
        mass = integrate.quad(lambda free, prior=prior: prior.log_prob(double(free)).exp().item(), *ends)[0]
        assert mass == pytest.approx(0.6)


def test_a_path_starts_with_a_hundred_innovation_variances():
    p = {"loading_mean": double([[0.3]]), "persistence": double([[0.9]]), "innovation_variance": double([[0.02]])}
    paths, lags = Autoregressive().paths(p, 5), torch.arange(5)
    root = (0.9 ** (lags[:, None] - lags).double()).tril() * double([2.0, 0.02, 0.02, 0.02, 0.02]).sqrt()
    dense, value = torch.distributions.MultivariateNormal(double([0.3] * 5), scale_tril=root), paths.sample()
    torch.testing.assert_close(paths.log_prob(value), dense.log_prob(value[0]))
    torch.testing.assert_close(paths.variance[0], dense.variance)
    torch.testing.assert_close(
        paths.factor(torch.ones_like(value)).log_det()[0], (dense.precision_matrix + torch.eye(5)).logdet()
    )
