import math

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

from torchcop.special import find_root

with_and_without_slope = pytest.mark.parametrize("slope", [False, True])


def logarithm(a, slope, calls=None, **options):
    def function(x):
        if calls is not None:
            calls.append(x)
        return (x.exp() - a, x.exp()) if slope else x.exp() - a

    return find_root(function, a.new_full((), -10), 10, **options)


@with_and_without_slope
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_reaches_the_last_places_in_few_evaluations(slope, dtype):
    a, calls = torch.linspace(0.01, 20, 500, dtype=dtype), []
    eps = torch.finfo(dtype).eps
    torch.testing.assert_close(logarithm(a, slope, calls), a.log(), rtol=4 * eps, atol=4 * eps)
    assert len(calls) <= 16


def test_a_good_start_saves_evaluations():
    a, calls = torch.linspace(0.01, 20, 500, dtype=torch.float64), []
    torch.testing.assert_close(logarithm(a, True, calls, start=a.log() + 1e-3), a.log(), rtol=1e-15, atol=1e-15)
    assert len(calls) <= 3


@with_and_without_slope
def test_first_and_second_derivatives(slope):
    a = torch.tensor([0.3, 1.0, 7.0], dtype=torch.float64, requires_grad=True)
    assert gradcheck(lambda a: logarithm(a, slope), a)
    assert gradgradcheck(lambda a: logarithm(a, slope), a)


@with_and_without_slope
def test_no_graph_unless_the_closure_needs_one(slope):
    assert not logarithm(torch.ones(2), slope).requires_grad
    with torch.inference_mode():
        torch.testing.assert_close(logarithm(torch.tensor(math.e), slope), torch.tensor(1.0))


@with_and_without_slope
@pytest.mark.parametrize(
    ("function", "derivative"),
    [
        (lambda x: torch.tanh(50 * x), lambda x: 50 / torch.cosh(50 * x) ** 2),
        (torch.atan, lambda x: 1 / (1 + x * x)),
        (lambda x: torch.expm1(40 * x), lambda x: 40 * torch.exp(40 * x)),
        (lambda x: x.sign() * x.abs() ** (1 / 3), lambda x: x.abs() ** (-2 / 3) / 3),
        (torch.sign, torch.zeros_like),
    ],
    ids=["flat", "diverging", "overflowing", "vertical", "step"],
)
def test_functions_that_defeat_plain_newton(function, derivative, slope):
    roots = torch.linspace(-29, 39, 101, dtype=torch.float64)
    found = find_root(
        lambda x: (function(x - roots), derivative(x - roots)) if slope else function(x - roots), roots[0] - 1, 40
    )
    torch.testing.assert_close(found, roots, rtol=1e-13, atol=1e-13)


def test_roots_beyond_the_bracket_and_nan():
    found = logarithm(torch.tensor([1e-9, 1e9, math.nan, 1], dtype=torch.float64), True)
    torch.testing.assert_close(found, torch.tensor([-10, 10, math.nan, 0], dtype=torch.float64), equal_nan=True)


def test_needs_one_tensor():
    with pytest.raises(TypeError, match="as a tensor"):
        find_root(torch.atan, -1.0, 1.0)


@with_and_without_slope
def test_meta_device(slope):
    a = torch.empty(4, device="meta", requires_grad=True)
    logarithm(a, slope, max_iterations=3).sum().backward()
    assert a.grad.shape == (4,)
