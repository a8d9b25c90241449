import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import torchcop as tc
from torchcop.margins import KernelDensity
from torchcop.special import Probability


def draw(truth, rows, seed=0):
    return torch.tensor(truth.rvs(rows, random_state=seed))


@pytest.mark.parametrize("truth", [stats.norm(1e6, 3), stats.lognorm(1), stats.lognorm(3), stats.t(3), stats.cauchy()])
def test_close_to_the_truth_in_divergence(truth):
    margin, new = KernelDensity(draw(truth, 2000)), draw(truth, 50_000, seed=1)
    assert np.mean(truth.logpdf(new) - margin.log_prob(new).numpy()) < 0.025


def test_beats_a_fixed_bandwidth_on_skewed_data():
    sample, new = draw(stats.lognorm(1.5), 1000), draw(stats.lognorm(1.5), 2000, seed=1)
    assert KernelDensity(sample).log_prob(new).mean() > stats.gaussian_kde(sample).logpdf(new).mean() + 0.2


def test_density_integrates_to_the_cdf_and_to_the_moments():
    margin = KernelDensity(draw(stats.gamma(3), 300))
    grid = torch.sinh(torch.linspace(-6, 7, 400_001, dtype=torch.float64))
    density = margin.log_prob(grid).exp()
    torch.testing.assert_close(torch.cumulative_trapezoid(density, grid), margin.cdf(grid[1:]), atol=1e-6, rtol=0)
    mean = torch.trapezoid(grid * density, grid)
    assert float(margin.mean) == pytest.approx(float(mean), rel=1e-5)
    assert float(margin.variance) == pytest.approx(float(torch.trapezoid((grid - mean) ** 2 * density, grid)), rel=1e-4)
    assert stats.kstest(margin.sample((20_000,)), lambda y: margin.cdf(y).numpy()).pvalue > 0.001


def test_tails_are_finite_and_invertible_far_from_the_data():
    margin = KernelDensity(draw(stats.norm(), 200))
    y = torch.tensor([-1e12, -1e3, -8, 8, 1e3, 1e12], dtype=torch.float64)
    assert margin.log_prob(y).isfinite().all()
    torch.testing.assert_close(margin.quantile(margin.probability(y)), y)


def test_gradients():
    margin = KernelDensity(draw(stats.norm(), 50))
    y = torch.tensor([-30, -0.7, 0.1, 25], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(margin.log_prob, y)
    assert torch.autograd.gradcheck(lambda z: margin.quantile(Probability.from_normal_score(z / 4)), y)


def test_a_million_rows_need_no_larger_table():
    sample = draw(stats.gumbel_r(), 1_000_000)
    margin = KernelDensity(sample)
    assert len(margin.knots) < 1000
    assert np.abs(margin.cdf(sample).numpy() - stats.gumbel_r.cdf(sample)).max() < 0.004


def test_ties_make_no_spike():
    margin = KernelDensity(np.random.default_rng(0).integers(3, 9, 2000))
    on, between = margin.log_prob(torch.tensor([5.0, 5.5]))
    assert abs(on - between) < 0.2


def test_two_distant_modes_stay_apart():
    random = np.random.default_rng(0)
    margin = KernelDensity(random.normal(size=1000) + 100 * (np.arange(1000) % 2))
    assert 0 < margin.cdf(95.0) - margin.cdf(5.0) < 0.003


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(st.lists(st.floats(-1e9, 1e9).map(lambda value: round(value, 4)), min_size=2, max_size=30, unique=True))
def test_any_sample_gives_a_rising_cdf_and_a_finite_density(sample):
    margin, y = KernelDensity(sample), torch.tensor(sorted(sample), dtype=torch.float64)
    assert margin.log_prob(y).isfinite().all()
    assert (margin.cdf(y).diff() >= 0).all()


def test_keeps_float32_and_takes_pandas():
    assert KernelDensity(torch.randn(100) + 1e5).sample((3,)).dtype == torch.float32
    series = pd.Series([1.0, 2.5, 4.0], index=[7, 8, 9])
    assert KernelDensity(series).log_prob(series).shape == (3,)


@pytest.mark.parametrize("sample", [[1.0, 1.0], [1.0, np.nan], [1.0, np.inf], []])
def test_bad_samples(sample):
    with pytest.raises(tc.DataError):
        KernelDensity(sample)
