import numpy as np
import pytest
import torch
from scipy import linalg, stats

import torchcop as tc
from tests.copulas.contract import CopulaContract, interior, tensor
from torchcop.copulas.autoregressive import AutoregressiveProcess
from torchcop.copulas.markov_vine import MarkovProcess, edges
from torchcop.special import Probability

SHAPES = [(1, 1, 5), (4, 1, 40), (4, 1, 3), (4, 1, 4), (4, 1, 5), (1, 2, 2), (2, 3, 1), (3, 2, 2), (2, 5, 21)]


class TestAutoregressive(CopulaContract):
    parameters = {"coefficients": [0.7, -0.3]}
    cdf_accuracy = 5e-4
    draws = 6000

    @staticmethod
    def build(coefficients):
        return tc.AutoregressiveCopula(coefficients, 4)


class TestVectorAutoregressive(CopulaContract):
    parameters = {"coefficients": [[[0.5, 0.3], [-0.2, 0.4]]], "root": [[1.0, 0.1], [0.3, 0.8]]}
    cdf_accuracy = 5e-4
    draws = 6000

    @staticmethod
    def build(coefficients, root):
        return tc.VectorAutoregressiveCopula(coefficients, root @ root.mT, 2)


def random_autoregression(order, series, radius=0.95):
    rng = np.random.default_rng(10 * order + series)
    coefficients, root = rng.normal(size=(order, series, series)), rng.normal(size=(series, 2 * series))
    shrink = radius / abs(linalg.eigvals(transition(coefficients))).max()
    return coefficients * shrink ** np.arange(1, order + 1)[:, None, None], root @ root.T


def transition(coefficients):
    order, series, _ = coefficients.shape
    return np.vstack([np.hstack(list(coefficients)), np.eye((order - 1) * series, order * series)])


def dense_correlation(coefficients, covariance, length):
    series, step = len(covariance), transition(coefficients)
    state = linalg.solve_discrete_lyapunov(step, np.pad(covariance, (0, len(step) - series)), method="direct")
    lagged = [(np.linalg.matrix_power(step, lag) @ state)[:series, :series] for lag in range(length)]
    matrix = np.block([[lagged[s - t] if s >= t else lagged[t - s].T for t in range(length)] for s in range(length)])
    return matrix / np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))


def copula_of(coefficients, covariance, length):
    if len(covariance) == 1:
        return tc.AutoregressiveCopula(coefficients[:, 0, 0], length)
    return tc.VectorAutoregressiveCopula(coefficients, covariance, length)


def test_reference_values_of_one_series():
    u = tensor([0.3, 0.6, 0.8, 0.45])
    log_density = [float(tc.AutoregressiveCopula([0.5, 0.3], length).log_prob(u[:length])) for length in (1, 2, 3, 4)]
    assert log_density[3] == pytest.approx(-0.13157314, abs=1e-8)
    assert np.exp(np.diff(log_density))[[0, 2]] == pytest.approx([0.98657025, 0.97752132], abs=1e-8)
    assert float(tc.AutoregressiveCopula(tensor([0.5, 0.3]), 4).spearman_rho()) == pytest.approx(0.69749441, abs=1e-8)


def test_reference_values_of_two_series():
    copula = tc.VectorAutoregressiveCopula(tensor([[[0.5, 0.3], [-0.2, 0.4]]]), [[1, 0.3], [0.3, 1]], 2)
    given = copula.condition({0: 0.3, 1: 0.6})
    assert float(given.log_prob(tensor([0.8, 0.45])).exp()) == pytest.approx(0.63185076, abs=1e-8)
    assert float(copula.correlation[0, 1]) == pytest.approx(0.23679654, abs=1e-8)
    expected = [[0.56144578, 0.37788594], [-0.13650624, 0.34524675]]
    np.testing.assert_allclose(copula.correlation[2:, :2], expected, atol=1e-8)


@pytest.mark.parametrize(("order", "series", "length"), SHAPES)
def test_it_is_the_dense_gaussian_copula(order, series, length):
    parameters = random_autoregression(order, series)
    copula, matrix = copula_of(*parameters, length), dense_correlation(*parameters, length)
    noise = np.random.default_rng(0).normal(size=(6, len(matrix)))
    scores = noise @ linalg.cholesky(matrix)
    u, w = tensor(stats.norm.cdf(scores)), tensor(stats.norm.cdf(noise))
    expected = stats.multivariate_normal(cov=matrix).logpdf(scores) - stats.norm.logpdf(scores).sum(-1)
    np.testing.assert_allclose(copula.log_prob(u), expected, atol=1e-9, rtol=0)
    np.testing.assert_allclose(copula.rosenblatt(u), w, atol=1e-9)
    np.testing.assert_allclose(copula.inverse_rosenblatt(w), u, atol=1e-9)
    np.testing.assert_allclose(copula.correlation, matrix, atol=1e-9)
    assert float(copula.kendall_tau(-1, 1)) == pytest.approx(2 / np.pi * np.arcsin(matrix[-1, 1]), abs=1e-9)


@pytest.mark.parametrize("columns", [(1, 0, 2), (7, 2)])
def test_conditioning_is_that_of_the_dense_copula(columns):
    parameters = random_autoregression(2, 2, 0.7)
    given, u = dict(zip(columns, (0.2, 0.9, 0.6), strict=False)), interior(3, 8 - len(columns))
    ours = copula_of(*parameters, 4).condition(given)
    dense = tc.GaussianCopula(dense_correlation(*parameters, 4)).condition(given)
    torch.testing.assert_close(ours.log_prob(u), dense.log_prob(u))
    torch.testing.assert_close(ours.mean, dense.mean)


@pytest.mark.parametrize(("order", "series", "length"), [(1, 1, 3), (3, 1, 6), (3, 1, 2), (1, 3, 3), (2, 2, 5)])
def test_the_process_is_the_vine_of_gaussian_pairs(order, series, length):
    partials = 1.4 * torch.rand(2, len(edges(order, series)), dtype=torch.float64) - 0.7
    process, vine = AutoregressiveProcess(partials, series), MarkovProcess([tc.GaussianCopula(rho=partials)], series)
    table = 5 * torch.randn(3, 1, length, series, dtype=torch.float64)
    terms, shares = vine.log_conditionals(table), vine.rosenblatt(table).normal_score
    torch.testing.assert_close(process.log_conditionals(table), terms)
    for made in (process.generate(shares), process.follow(vine.link(), shares)):
        torch.testing.assert_close(made, table.expand_as(made))
    for time in range(length):
        link = process.link(table[..., :time, :])
        for column in range(series):
            value = Probability.from_normal_score(table[..., time, column])
            torch.testing.assert_close(link.log_prob(value), terms[..., time, column])
            torch.testing.assert_close(link.cdf(value).normal_score, shares[..., time, column])
            link = link.given(value)


@pytest.mark.parametrize(("order", "series"), [(5, 1), (3, 3)])
def test_any_partials_give_stationary_coefficients_with_unit_variances(order, series):
    partials = 1.2 * torch.rand(len(edges(order, series)), dtype=torch.float64) - 0.6
    coefficients, covariance = (each.numpy() for each in AutoregressiveProcess(partials, series).regression())
    step = transition(coefficients)
    assert abs(linalg.eigvals(step)).max() < 1
    state = linalg.solve_discrete_lyapunov(step, np.pad(covariance, (0, len(step) - series)))
    np.testing.assert_allclose(state.diagonal(), 1, atol=1e-8)
    torch.testing.assert_close(copula_of(coefficients, covariance, 2)._partials(), partials)


def test_a_long_persistent_series_of_high_order_survives_the_scan():
    process = AutoregressiveProcess(tensor([0.999, -0.9, 0.8, -0.7, 0.6, -0.5, 0.5, -0.5, 0.4, -0.4]))
    noise = torch.randn(20_001, 1, dtype=torch.float64)
    torch.testing.assert_close(process.whiten(process.colour(noise)), noise, atol=1e-6, rtol=0)


def test_series_on_very_different_scales_have_the_same_copula():
    coefficients, covariance = random_autoregression(2, 2)
    scale, u = np.array([1e-7, 1e6]), interior(2, 8)
    scaled = copula_of(coefficients * np.outer(scale, 1 / scale), covariance * np.outer(scale, scale), 4)
    torch.testing.assert_close(scaled.log_prob(u), copula_of(coefficients, covariance, 4).log_prob(u))


@pytest.mark.parametrize("coefficients", [[1.0], [-1.2], [0.3, 0.7], [2.0, -1.0], [[0.5, 0.2], [0.9, 0.2]]])
def test_coefficients_must_be_stationary(coefficients):
    with pytest.raises(ValueError, match=r"stationary coefficients.*largest is 1"):
        tc.AutoregressiveCopula(coefficients, 5)
    with pytest.raises(ValueError, match="stationary coefficients"):
        tc.VectorAutoregressiveCopula(tensor(coefficients)[..., None, None] * torch.eye(2), torch.eye(2), 5)


def test_without_validation_explosive_coefficients_give_nan():
    coefficients, u = tensor([[0.5, 0.2], [0.9, 0.2]]), interior(1, 6)
    one = tc.AutoregressiveCopula(coefficients, 6, validate_args=False)
    two = tc.VectorAutoregressiveCopula(coefficients[..., None, None] * torch.eye(2), torch.eye(2), 3, False)
    assert one.log_prob(u).isnan().tolist() == two.log_prob(u).isnan().tolist() == [False, True]


def test_other_mistakes_are_named():
    half, identity = 0.5 * torch.eye(2)[None], torch.eye(2)
    for message, arguments in {"each lag": (0.5, 3), "length": ([0.5], 0), "finite": ([np.nan], 3)}.items():
        with pytest.raises(ValueError, match=message):
            tc.AutoregressiveCopula(*arguments)
    for message, arguments in {
        "order, series, series": (half[0], identity),
        "must end in": (half, torch.eye(3)),
        "positive definite": (half, -identity),
        "mirror": (half, [[1, 0.5], [0, 1]]),
    }.items():
        with pytest.raises(ValueError, match=message):
            tc.VectorAutoregressiveCopula(*arguments, 3)
