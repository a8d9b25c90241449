import math

import mpmath
import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

from torchcop import special
from torchcop.special import Probability

SCORES = torch.tensor([-35, -8, -2, -0.6, -1e-5, 0, 3e-4, 0.3, 0.9, 1.4, 2, 8, 35], dtype=torch.float64)
TARGET = Probability.from_normal_score(SCORES)


@pytest.fixture(autouse=True)
def high_precision():
    with mpmath.workdps(40):
        yield


def double(values):
    return torch.tensor(values, dtype=torch.float64)


def assert_tails(p, points, lower, upper, tolerance):
    """The smaller tail of ``p`` at each point is mpmath's, and is the one that the point was solved for."""
    exact = [(lower if z < 0 else upper)(mpmath.mpf(x)) for x, z in zip(points.tolist(), SCORES, strict=True)]
    exact = double([float(mpmath.log(tail)) for tail in exact])
    for candidate in (p, TARGET):
        log_tail = torch.where(SCORES < 0, candidate.log, candidate.log_complement)
        torch.testing.assert_close(log_tail, exact, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("a", [0.01, 0.5, 1, 2.5, 40, 3000])
def test_gamma_matches_mpmath(a):
    log_x = special.inverse_incomplete_gamma(double(a), TARGET)
    assert_tails(
        special.incomplete_gamma(double(a), log_x),
        log_x,
        lambda y: mpmath.gammainc(a, 0, mpmath.exp(y), regularized=True),
        lambda y: mpmath.gammainc(a, mpmath.exp(y), mpmath.inf, regularized=True),
        tolerance=2e-11,
    )


def test_gamma_with_a_huge_shape():
    a, x = 10**6, 10**6 - 5000
    exact = a * mpmath.log(x) - x - mpmath.loggamma(a + 1) + mpmath.log(mpmath.hyp1f1(1, a + 1, x, maxterms=10**5))
    assert special.incomplete_gamma(double(a), double(x).log()).log.item() == pytest.approx(float(exact), abs=1e-8)


@pytest.mark.parametrize(("a", "b"), [(0.02, 0.05), (0.5, 0.5), (1, 3), (40, 0.3), (2, 900), (300, 200)])
def test_beta_matches_mpmath(a, b):
    def lower(a, b, y):
        if y > 20:
            return 1 - lower(b, a, -y)
        return mpmath.betainc(a, b, 0, 1 / (1 + mpmath.exp(-y)), regularized=True)

    logit = special.inverse_incomplete_beta(double(a), double(b), TARGET)
    p = special.incomplete_beta(double(a), double(b), logit)
    assert_tails(p, logit, lambda y: lower(a, b, y), lambda y: lower(b, a, -y), tolerance=2e-11)


@pytest.mark.parametrize("df", [0.9, 2, 3.5, 30, 2000])
def test_student_t_matches_mpmath(df):
    def tail(t):
        return mpmath.betainc(df / 2, 0.5, 0, df / (df + t * t), regularized=True) / 2

    t = special.student_t_quantile(double(df), TARGET)
    assert_tails(special.student_t_cdf(double(df), t), t, tail, tail, tolerance=1e-12)
    assert (t * SCORES >= 0).all()


def test_student_t_tends_to_the_normal():
    torch.testing.assert_close(special.student_t_quantile(double(1e15), TARGET), SCORES, rtol=1e-11, atol=1e-15)


@pytest.mark.parametrize(("a", "b"), [(0.1, 3), (29.9, 30.1), (0.5, 1e12)])
def test_log_beta(a, b):
    exact = float(mpmath.log(mpmath.beta(a, b)))
    assert special.log_beta(double(a), double(b)).item() == pytest.approx(exact, rel=1e-14)


def from_score(inverse):
    return lambda *arguments: inverse(*arguments[:-1], Probability.from_normal_score(arguments[-1]))


FUNCTIONS = {
    "gamma": (lambda a, x: special.incomplete_gamma(a, x).normal_score, 1),
    "beta": (lambda a, b, x: special.incomplete_beta(a, b, x).normal_score, 2),
    "t": (lambda df, x: special.student_t_cdf(df, x).normal_score, 1),
    "inverse gamma": (from_score(special.inverse_incomplete_gamma), 1),
    "inverse beta": (from_score(special.inverse_incomplete_beta), 2),
    "inverse t": (from_score(special.student_t_quantile), 1),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_first_and_second_derivatives(name):
    function, shapes = FUNCTIONS[name]
    inputs = [*[[0.7, 2, 70, 3], [4, 2, 0.6, 35]][:shapes], [-2, 0, 3, 1.7]]
    inputs = [double(values).requires_grad_() for values in inputs]
    assert gradcheck(function, inputs)
    assert gradgradcheck(function, inputs, [double([1, -0.5, 0.3, 2]).requires_grad_()])


@pytest.mark.parametrize("name", FUNCTIONS)
def test_float32_rounds_only_the_result(name):
    function, shapes = FUNCTIONS[name]
    inputs = [torch.tensor([[0.5], [5000.0]])] * shapes + [torch.tensor([-3.0, 0.25, 2.0])]
    expected = function(*(item.double() for item in inputs)).float()
    torch.testing.assert_close(function(*inputs), expected, rtol=1e-5, atol=1e-6)


def test_inverses_at_exactly_zero_and_one():
    ends, a = Probability.from_normal_score(double([-math.inf, math.inf])), double(2)
    assert special.inverse_incomplete_gamma(a, ends).tolist() == [-math.inf, math.inf]
    assert special.inverse_incomplete_beta(a, a, ends).tolist() == [-math.inf, math.inf]
    assert special.student_t_quantile(a, ends).tolist() == [-math.inf, math.inf]


@pytest.mark.parametrize("size", [0, 5000])
def test_empty_input_and_several_blocks(size):
    x = torch.linspace(0.1, 9, size, dtype=torch.float64)
    torch.testing.assert_close(special.incomplete_gamma(double(1), x.log()).log_complement, -x)
