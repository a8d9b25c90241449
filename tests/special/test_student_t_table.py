import math

import mpmath
import pytest
import torch

from torchcop.special import Probability, student_t, student_t_cdf, student_t_quantile
from torchcop.special._odd_table import tabulated
from torchcop.special.hyperbolic import log_cosh, scaled_asinh, split_sinh

EXACT = [student_t._exact_arc, student_t._exact_log_odds]


def double(values):
    return torch.tensor(values, dtype=torch.float64)


def with_slopes(function, df, x):
    df, x = df.clone().requires_grad_(), x.clone().requires_grad_()
    result = function(df, x)
    return result.detach(), *torch.autograd.grad(result.asinh().sum(), [df, x])


@pytest.mark.parametrize("exact", EXACT)
@pytest.mark.parametrize("df", [0.25, 1.0, 17.0, 1e6, "each its own"])
def test_table_agrees_with_the_incomplete_beta_function(exact, df):
    x = torch.linspace(-7.99, 7.99, 4201, dtype=torch.float64).sinh()
    df = (4 * torch.rand_like(x) - 1).exp() if isinstance(df, str) else double(df)
    value, by_df, by_x = with_slopes(lambda df, x: tabulated(exact, df, x), df, x)
    expected = with_slopes(exact, df, x)
    torch.testing.assert_close(value, expected[0], rtol=2e-13, atol=1e-16)
    torch.testing.assert_close(by_df * df, expected[1] * df, rtol=1e-8, atol=1e-8)
    torch.testing.assert_close(by_x, expected[2], rtol=1e-8, atol=0)


@pytest.mark.parametrize("exact", EXACT)
def test_a_batch_of_shapes_with_many_points_each_agrees_too(exact):
    df, x = double([[0.3], [1.0], [4.0], [4.1], [900.0]]), 5 * torch.randn(2, 1, 300, dtype=torch.float64)
    actual = with_slopes(lambda df, x: tabulated(exact, df, x), df, x)
    torch.testing.assert_close(actual, with_slopes(exact, df, x), rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("exact", EXACT)
def test_what_the_table_misses_is_worked_out(exact):
    df, x = double([[0.01], [3], [1e7]]), double([-5000, -2, 0, 1489, 1e-9])
    torch.testing.assert_close(with_slopes(lambda df, x: tabulated(exact, df, x), df, x), with_slopes(exact, df, x))


def test_nan_stays_in_its_place():
    result = student_t_quantile(double([2, 2, math.nan]), Probability(double([0.9, math.nan, 0.9])))
    assert result.isnan().tolist() == [False, True, True]


def test_a_table_first_used_in_inference_mode_gives_gradients_later():
    def exact(shape, x):
        return shape * x

    with torch.inference_mode():
        tabulated(exact, double(2), double(3))
    assert [float(each) for each in with_slopes(lambda a, x: tabulated(exact, a, x), double(2), double(0))] == (
        pytest.approx([0, 0, 2])
    )


def test_works_under_function_transforms():
    def cdf(df, t):
        return student_t_cdf(df, t).value

    df, t = double([3.5, 0.5]), double([-2, -1e6])
    torch.testing.assert_close(torch.vmap(cdf)(df, t), double([0.0630692612879568, 3.20700975414199e-4]))
    assert float(torch.func.jacrev(cdf)(df, t)[0, 0]) == pytest.approx(-0.0113938153402387, rel=1e-10)


@pytest.mark.parametrize("values", [[0, -1e-200, 0.3, -25], [0, 1e-9, -20, 1e5]])
def test_hyperbolic_functions(values):
    y = double(values)
    torch.testing.assert_close(scaled_asinh(*split_sinh(y)), y, rtol=1e-15, atol=0)
    with mpmath.workdps(50):
        expected = double([float(mpmath.log(mpmath.cosh(each))) for each in values])
    torch.testing.assert_close(log_cosh(y), expected, rtol=1e-15, atol=0)
    slope = torch.autograd.grad(scaled_asinh(*split_sinh(y.requires_grad_())).sum(), y)[0]
    torch.testing.assert_close(slope, torch.ones_like(y))
