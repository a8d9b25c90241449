"""The grid and the windows, against the normal distribution's own box probabilities and moments."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

import torchcop as tc
from torchcop.copulas.latent import Intervals
from torchcop.copulas.markov_vine import LatentSeries, MarkovProcess
from torchcop.inference.vbda.choice import choose_family
from torchcop.inference.vbda.grid import GridFilter
from torchcop.inference.vbda.windows import WindowWalk, window_starts

INF = math.inf
CELLS = [(0.0, INF), (0.0, INF), (-INF, INF), (-1.0, 0.0), (0.3, 0.3), (0.0, INF), (-INF, -1.0)]


def site_of(rho, cells, series=1):
    lower, upper = torch.as_tensor(cells, dtype=rho.dtype, device=rho.device).view(-1, series, 2).unbind(-1)
    intervals = Intervals(lower, upper, lower == upper, lower.isinf() & upper.isinf())
    return LatentSeries(MarkovProcess([tc.GaussianCopula(rho=rho, validate_args=False)], series), intervals)


def log_box(rho, cells):
    """The probability of the intervals given the points, times the points' copula density, for an AR(1)."""
    lower, upper = np.array(cells).T
    whole, point = rho ** abs(np.subtract.outer(*[np.arange(len(cells))] * 2)), lower == upper
    slopes = np.linalg.solve(whole[point][:, point], whole[point][:, ~point]).T
    rest = stats.multivariate_normal(slopes @ lower[point], whole[~point][:, ~point] - slopes @ whole[point][:, ~point])
    density = stats.multivariate_normal(cov=whole[point][:, point]).logpdf(lower[point]) if point.any() else 0
    box = rest.cdf(upper[~point], lower_limit=lower[~point], rng=0)
    return math.log(box) + density - stats.norm.logpdf(lower[point]).sum()


@pytest.mark.parametrize("cells", [CELLS, CELLS[:4], CELLS[4:], [(0.5, 0.5), (0.1, 0.1), (0.0, INF), (-1.0, -1.0)]])
@pytest.mark.parametrize("kernel", [GridFilter, lambda site: WindowWalk(site, 4000, 4)])
def test_the_likelihood_and_its_gradient(kernel, cells):
    torch.manual_seed(0)
    rho = torch.tensor([[-0.4], [0.7]], dtype=torch.float64, requires_grad=True)
    site = site_of(rho, cells)
    shares, estimate = kernel(site)(site, False)
    assert shares.shape == (2, len(cells), 1)
    assert site.log_prob(shares).isfinite().all()
    (gradient,) = torch.autograd.grad(estimate.sum(), rho)
    for at, value in enumerate((-0.4, 0.7)):
        below, above = (log_box(value + step, cells) for step in (-0.02, 0.02))
        assert estimate[at].item() == pytest.approx((below + above) / 2, abs=0.03)
        assert gradient[at].item() == pytest.approx((above - below) / 0.04, abs=0.05, rel=0.03)


@pytest.mark.parametrize("kernel", [GridFilter, lambda site: WindowWalk(site, 64, 3)])
def test_latent_values_have_the_conditional_moments(kernel):
    torch.manual_seed(0)
    cells = [(0.0, INF), (-INF, 0.0), (-INF, INF), (0.0, INF), (-INF, 0.0)]
    site = site_of(torch.tensor([0.6], dtype=torch.float64), cells).expand((2000,))
    scores = site.intervals.place(kernel(site)(site, False)[0])[0][..., 0].numpy()
    free = stats.multivariate_normal(cov=0.6 ** abs(np.subtract.outer(*[np.arange(5)] * 2))).rvs(1_000_000, 0)
    kept = free[((free > np.array(cells)[:, 0]) & (free < np.array(cells)[:, 1])).all(1)]
    np.testing.assert_allclose(scores.mean(0), kept.mean(0), atol=4 * 0.75 / 2000**0.5)
    np.testing.assert_allclose(np.corrcoef(scores.T), np.corrcoef(kept.T), atol=4 / 2000**0.5)


def test_windows_of_a_long_series_add_up_to_the_grid():
    torch.manual_seed(0)
    cells = [(0.0, INF) if each else (-INF, 0.0) for each in np.random.default_rng(0).random(101).cumsum() % 3 > 1]
    site = site_of(torch.tensor([0.5], dtype=torch.float64), cells).expand((20,))
    estimates = WindowWalk(site, None, None)(site, False)[1]
    assert (estimates - GridFilter(site)(site, False)[1]).mean().abs() < 0.03 + 4 * estimates.std() / 20**0.5


def test_windows_of_several_series_estimate_the_mean_weight_of_uniform_draws():
    torch.manual_seed(0)
    cells = [(0.0, INF), (0.2, 0.2), (-INF, 0.0), (-INF, INF), (0.0, 1.0), (-0.4, -0.4)] * 2
    site = site_of(torch.tensor([0.3, 0.3, -0.1, 0.2, 0.1], dtype=torch.float64), cells, series=2)
    scores, log_width = site.intervals.place(site.rsample((50_000,)))
    plain = site.log_copula(scores).logsumexp(0) - math.log(50_000) + log_width.sum()
    assert WindowWalk(site, 2000, 2)(site, False)[1].item() == pytest.approx(plain.item(), abs=0.03)


@pytest.mark.parametrize("length", range(3, 20))
def test_windows_cover_the_series_and_overlap_by_the_memory(length):
    for _ in range(12):
        starts = window_starts(length, min(6, length), 3, torch.device("cpu"))
        assert (starts[0], starts[-1] + min(6, length)) == (0, length)
        assert ((starts.diff() >= 0) & (starts.diff() <= 3)).all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("kernel", [GridFilter, lambda site: WindowWalk(site, None, None)])
def test_a_series_that_the_parameters_all_but_rule_out(kernel, dtype):
    rho = torch.tensor([0.999], dtype=dtype, requires_grad=True)
    site = site_of(rho, [(2.0, INF), (-1.5, 1.5), (-INF, -2.0), (2.0, INF)] * 5)
    estimate = kernel(site)(site, False)[1]
    assert -INF < estimate < -100
    assert -INF < torch.autograd.grad(estimate, rho)[0] < 0


@pytest.mark.parametrize("kernel", [GridFilter, lambda site: WindowWalk(site, 2, 2)])
def test_a_step_reads_nothing_on_the_host(kernel):
    rho = torch.tensor([[0.5]], dtype=torch.float64)
    walk, elsewhere = kernel(site_of(rho, CELLS)), rho.to("meta").requires_grad_()
    shares, estimate = walk(site_of(elsewhere, CELLS), False)
    assert shares.is_meta
    assert torch.autograd.grad(estimate.sum(), elsewhere)[0].is_meta


def test_the_choice_of_family():
    def family(order, step, missing=0.0):
        scores = np.random.default_rng(0).normal(size=300)
        lower = np.floor(scores / step) * step if step else scores
        cells = np.stack([lower, lower + step], -1)
        cells[: int(300 * missing)] = (-INF, INF)
        return choose_family(site_of(torch.full((order,), 0.1, dtype=torch.float64), cells))

    assert [family(1, 0.3), family(1, 5.0), family(1, 0.0, 0.05), family(1, 0.0, 0.4)] == ["grid"] * 2 + ["va2", "grid"]
    assert [family(2, 0.3), family(2, 5.0), family(2, 0.0, 0.4)] == ["va2", "sequential", "sequential"]


def test_the_grid_refuses_a_higher_order():
    with pytest.raises(ValueError, match="one time series of order 1"):
        GridFilter(site_of(torch.zeros(2, dtype=torch.float64), CELLS))
