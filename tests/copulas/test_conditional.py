"""Conditioning, exact and by importance weights, on vines whose conditional distributions are known normal ones."""

import math
import warnings

import pytest
import torch
from scipy import stats

from tests.copulas.contract import interior, tensor
from tests.copulas.test_vine import PARTIALS, gaussian_d_vine
from torchcop.copulas.clayton import ClaytonCopula
from torchcop.copulas.conditional import ApproximationWarning
from torchcop.copulas.gumbel import GumbelCopula
from torchcop.copulas.rotated import RotatedCopula
from torchcop.copulas.vine import VineCopula

pytestmark = pytest.mark.filterwarnings("ignore::torchcop.copulas.conditional.ApproximationWarning")


def normal_conditional(matrix, values):
    given, free = list(values), [column for column in range(len(matrix)) if column not in values]
    slopes = matrix[free][:, given] @ matrix[given][:, given].inverse()
    mean = slopes @ torch.special.ndtri(tensor(list(values.values())))
    return torch.distributions.MultivariateNormal(mean, matrix[free][:, free] - slopes @ matrix[given][:, free])


def log_density(normal, u):
    score = torch.special.ndtri(u)
    return normal.log_prob(score) + (score.square() + math.log(2 * math.pi)).sum(-1) / 2


@pytest.mark.parametrize(
    ("values", "exact", "error"),
    [
        ({2: 0.9}, True, 1e-10),
        ({2: 0.9, 1: 0.2}, True, 1e-10),
        ({0: 0.1, 2: 0.8}, False, 1e-10),
        ({0: 0.1, 1: 0.4, 3: 0.8}, False, 1e-10),
        ({0: 0.1, 3: 0.8}, False, 2e-3),
    ],
)
def test_a_gaussian_vines_conditionals_are_normal(values, exact, error):
    vine, matrix = gaussian_d_vine(PARTIALS)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        conditional = vine.condition(values)
    assert conditional.exact == conditional.has_rsample == exact
    assert [each.category for each in caught] == ([] if exact else [ApproximationWarning])
    normal, u = normal_conditional(matrix, values), interior(3, 4 - len(values))
    torch.testing.assert_close(conditional.log_prob(u), log_density(normal, u), atol=error, rtol=0)
    expected = torch.special.ndtr(normal.mean / (1 + normal.variance).sqrt())
    torch.testing.assert_close(conditional.mean, expected, atol=2e-3, rtol=0)
    cdf = stats.multivariate_normal(normal.mean, normal.covariance_matrix).cdf(torch.special.ndtri(u))
    assert conditional.cdf(u).tolist() == pytest.approx(cdf, abs=3e-3)
    white = (torch.special.ndtri(conditional.sample((2000,))) - normal.mean) @ normal.scale_tril.inverse().T
    assert min(stats.kstest(column, "norm").pvalue for column in white.T) > 1e-4


def test_given_values_at_odds_keep_an_exact_density_and_show_in_the_effective_particles():
    vine, matrix = gaussian_d_vine([[0.95, 0.95], [0.0]])
    values, u = {0: 1e-4, 2: 0.99}, tensor([[0.2], [0.3]])
    at_odds, agreeing = vine.condition(values), vine.condition({0: 0.4, 2: 0.5})
    torch.testing.assert_close(at_odds.log_prob(u), log_density(normal_conditional(matrix, values), u))
    assert at_odds.effective_particles < 1 < 200 < agreeing.effective_particles < 256
    assert vine.condition({0: 0.4}).effective_particles == math.inf


def test_a_batch_of_conditionals_of_rotated_pairs_integrates_to_one():
    pairs = [[RotatedCopula(ClaytonCopula(2.0), 90), GumbelCopula(2.0)], [RotatedCopula(GumbelCopula(1.5), 270)]]
    score = torch.linspace(-7, 7, 701, dtype=torch.float64)[:, None]
    u, weight = torch.special.ndtr(score), (-score.square() / 2).softmax(0)
    for other in (1, 2):
        conditional = VineCopula.d_vine(pairs).condition({0: tensor([0.2, 0.7]), other: 0.6})
        mass = weight * conditional.log_prob(u[..., None]).exp()
        torch.testing.assert_close(mass.sum(0), tensor([1.0, 1.0]))
        torch.testing.assert_close(conditional.mean[:, 0], (mass * u).sum(0))
        draws = conditional.sample((500,))[..., 0]
        assert stats.ttest_1samp(draws, (mass * u).sum(0)[None]).pvalue.min() > 1e-4
        assert conditional.cdf(tensor([[[0.0]], [[1.0]]])).tolist() == [[0, 0], [1, 1]]


def test_gradients():
    def vine(theta):
        return VineCopula.d_vine([[ClaytonCopula(theta), GumbelCopula(theta)], [ClaytonCopula(theta / 2)]])

    def results(theta, value):
        torch.manual_seed(0)
        weighted = vine(theta).condition({0: value, 2: 0.6})
        return vine(theta).condition({2: value}).rsample((2,)), weighted.log_prob(tensor([0.4]))

    assert torch.autograd.gradcheck(results, (tensor(1.5, requires_grad=True), tensor(0.3, requires_grad=True)))


def test_truncation_makes_more_sets_exact():
    vine = VineCopula.c_vine([[ClaytonCopula(1.0)] * count for count in (3, 2, 1)])
    values = {0: 0.2, 2: 0.3, 3: 0.4}
    assert not vine.condition(values).exact
    assert vine.truncate(1).condition(values).exact


def test_mistakes_are_named():
    vine = gaussian_d_vine(PARTIALS)[0]
    with pytest.raises(ValueError, match="twice"):
        vine.condition({3: 0.1, -1: 0.2})
    with pytest.raises(ValueError, match="column 1 is outside"):
        vine.condition({1: 1.2})
    with pytest.raises(NotImplementedError, match="no gradient"):
        vine.condition({0: 0.1, 2: 0.2}).rsample()
