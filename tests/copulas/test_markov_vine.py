import math

import numpy as np
import pytest
import torch
from scipy import linalg, stats

import torchcop as tc
from tests.copulas.contract import CopulaContract, interior, tensor
from torchcop.copulas.gumbel_mixture import GumbelMixtureCopula
from torchcop.copulas.latent import Intervals
from torchcop.copulas.markov_vine import LatentSeries, MarkovProcess, edges
from torchcop.special import Probability


class TestMarkovVine(CopulaContract):
    parameters = {"theta": 1.2, "rho": 0.3}
    cdf_accuracy = 5e-4
    draws = 6000

    @staticmethod
    def build(theta, rho):
        return tc.MarkovVineCopula([tc.RotatedCopula(tc.ClaytonCopula(theta), 90), tc.GaussianCopula(rho=rho)], 4)


def mixtures(count, *batch):
    return GumbelMixtureCopula(*(0.1 + 0.6 * torch.rand(5, *batch, count, dtype=torch.float64)))


def general_vine(pairs, order, series, length):
    known = dict(zip(edges(order, series), pairs, strict=True))

    def pair(i, j):
        return known.get((j // series - i // series, i % series, j % series), tc.IndependenceCopula(2))

    dim = length * series
    return tc.VineCopula.d_vine([[pair(i, i + k) for i in range(dim - k)] for k in range(1, dim)])


def test_reference_values():
    pairs = [GumbelMixtureCopula(0.5, 0.7, 0.4, 0.2, 0.6), GumbelMixtureCopula(0.3, 0.4, 0.2, 0.9, 0.8)]
    copula, u = tc.MarkovVineCopula(pairs, 4), tensor([0.3, 0.6, 0.8, 0.45])
    assert float(copula.log_prob(u).exp()) == pytest.approx(0.82236007, abs=1e-8)
    assert float(copula.rosenblatt(u)[-1]) == pytest.approx(0.34062110, abs=1e-8)


@pytest.mark.parametrize(("order", "series", "length"), [(3, 1, 6), (3, 1, 2), (1, 3, 3), (2, 2, 4), (2, 2, 1)])
def test_the_sweep_and_the_links_agree_with_the_general_vine(order, series, length):
    count = len(edges(order, series))
    process = MarkovProcess([mixtures(count, 2)], series)
    vine = general_vine([process.pair(place) for place in range(count)], order, series, length)
    u = interior(6, length * series).view(3, 2, -1)
    table = torch.special.ndtri(u).unflatten(-1, (length, series))
    terms, cdfs = process.log_conditionals(table), process.rosenblatt(table)
    torch.testing.assert_close(terms.sum((-2, -1)), vine.log_prob(u))
    torch.testing.assert_close(cdfs.value.flatten(-2), vine.rosenblatt(u))
    torch.testing.assert_close(process.follow(process.link(), cdfs.normal_score), table)
    for time in range(length):
        link = process.link(table[..., :time, :])
        for column in range(series):
            value = Probability.from_normal_score(table[..., time, column])
            torch.testing.assert_close(link.log_prob(value), terms[..., time, column])
            torch.testing.assert_close(link.cdf(value).value, cdfs.value[..., time, column])
            link = link.given(value)


def test_a_tree_may_mix_families():
    some = [tc.FrankCopula(tensor([2.0, -1.0])), tc.IndependenceCopula(2), tc.StudentTCopula(4.0, rho=0.3)]
    pairs = [*some, tc.RotatedCopula(tc.GumbelCopula(1.5), 90), tc.RotatedCopula(tc.GumbelCopula(2.0), 90)]
    copula, vine, u = tc.MarkovVineCopula(pairs, 3, series=2), general_vine(pairs, 1, 2, 3), interior(4, 6)[:, None]
    torch.testing.assert_close(copula.log_prob(u), vine.log_prob(u))
    torch.testing.assert_close(copula.rosenblatt(u), vine.rosenblatt(u))
    torch.testing.assert_close(copula.kendall_tau(4, 5), pairs[0].kendall_tau())


def test_gaussian_pairs_give_the_copula_of_an_autoregression_far_into_the_tails():
    correlations = [1, 0.5 / 0.7]  # Of z_t = 0.5 z_(t-1) + 0.3 z_(t-2) + noise.
    while len(correlations) < 30:
        correlations.append(0.5 * correlations[-1] + 0.3 * correlations[-2])
    scores = 15 * torch.randn(30, dtype=torch.float64)
    expected = stats.multivariate_normal(cov=linalg.toeplitz(correlations)).logpdf(scores)
    process = MarkovProcess([tc.GaussianCopula(rho=tensor([0.5 / 0.7, 0.3]))])
    assert float(process.log_density(scores[:, None])) == pytest.approx(expected - stats.norm.logpdf(scores).sum())


def test_a_value_enters_only_the_terms_of_the_next_times_up_to_the_order():
    process, table = MarkovProcess([mixtures(9)], 2), torch.randn(8, 2, dtype=torch.float64)
    moved = table.clone()
    moved[3, 1] += 1
    changed = (process.log_conditionals(moved) != process.log_conditionals(table)).any(-1)
    assert changed.nonzero().flatten().tolist() == [3, 4, 5]


def test_both_forms_of_the_latent_series_integrate_to_the_likelihood():
    lower, upper = tensor([[0.0], [0.7], [0.0], [0.4]]), tensor([[0.3], [0.7], [1.0], [1.0]])
    latent = LatentSeries(MarkovProcess([tc.GaussianCopula(rho=tensor([0.7]))]), Intervals.of(lower, upper))
    # Given the exact second value, the first and the last are independent normals.
    point = stats.norm.ppf(0.7)
    expected = stats.norm.cdf(stats.norm.ppf(0.3), 0.7 * point, math.sqrt(1 - 0.7**2))
    expected *= stats.norm.sf(stats.norm.ppf(0.4), 0.7**2 * point, math.sqrt(1 - 0.7**4))
    shares = torch.special.ndtri(torch.quasirandom.SobolEngine(4, True, 0).draw(4096).double())[..., None]
    scores, weight = latent.walk(shares)
    assert weight.shape == (4096, 1)
    assert ((scores >= latent.intervals.lower) & (scores <= latent.intervals.upper)).all()
    assert float(weight.exp().mean()) == pytest.approx(expected, rel=1e-3)
    plain = latent.log_prob(shares).numpy() - stats.norm.logpdf(shares).sum((1, 2))
    assert np.exp(plain).mean() == pytest.approx(expected, rel=0.02)


def test_mistakes_are_named():
    pair = tc.FrankCopula(1.0)
    with pytest.raises(ValueError, match="2 series take 5, 9, 13"):
        tc.MarkovVineCopula([pair] * 4, 10, series=2)
    with pytest.raises(ValueError, match="list of bivariate"):
        tc.MarkovVineCopula(pair, 10)
    with pytest.raises(ValueError, match=r"pairs\[0\]"):
        tc.MarkovVineCopula([tc.FrankCopula(1.0, dim=3)], 10)
    with pytest.raises(ValueError, match="length"):
        tc.MarkovVineCopula([pair], 0)
