import numpy as np
import pytest
import torch
from arch import arch_model
from arch.data import nasdaq, sp500
from scipy import stats

from torchcop.models._volatility import PanelMargins
from torchcop.special import Probability

KINDS = {"garch": "normal", "garch_t": "t"}


@pytest.fixture(scope="module")
def returns():
    return np.stack([100 * np.diff(np.log(each.load()["Adj Close"])) for each in (sp500, nasdaq)], -1)


@pytest.fixture(scope="module")
def gappy(returns):
    y = torch.tensor(returns[:300])
    y[:7, 0] = y[100:104, 1] = y[-1, 1] = torch.nan
    return PanelMargins.fit(["garch_t", "garch"], y, ["sp500", "nasdaq"])


@pytest.mark.parametrize("kind", KINDS)
def test_estimates_and_transforms_are_those_of_arch(returns, kind):
    margins = PanelMargins.fit(kind, torch.tensor(returns), ["sp500", "nasdaq"])
    cells, volatility = margins.cells(), margins.volatility()
    for at, name in enumerate(margins.names):
        ours, model = margins.estimates().loc[name], arch_model(returns[:, at], dist=KINDS[kind])
        peer = model.fit(disp="off", cov_type="classic")
        # The prior moves the mode, and arch lets alpha + beta reach 1.
        assert (np.abs(ours["estimate"].to_numpy() - peer.params) < 0.6 * peer.std_err).all()
        np.testing.assert_allclose(ours["sd"], peer.std_err, rtol=0.25)
        assert abs(cells.log_density[:, at].sum() - peer.loglikelihood) < 1

        # The two start their recursions a little differently.
        fixed, df = model.fix(ours["estimate"].to_numpy()), ours["estimate"].get("df")
        law = stats.norm() if df is None else stats.t(df, scale=np.sqrt(1 - 2 / df))
        errors, sd = fixed.std_resid[300:], fixed.conditional_volatility[300:]
        np.testing.assert_allclose(cells.probability.log[300:, at], law.logcdf(errors), atol=1e-9)
        np.testing.assert_allclose(cells.log_density[300:, at], law.logpdf(errors) - np.log(sd), atol=1e-9)
        assert ((volatility.mean[300:, at].numpy() - sd) / volatility.sd[300:, at].numpy()).std() < 0.5


def test_a_gap_carries_the_expected_variance_forward(gappy):
    own, y = gappy.estimates()["estimate"]["nasdaq"], gappy.values[:, 1].numpy()
    variances = ((y - own["mean"]) / gappy.cells().probability.normal_score[:, 1].numpy()) ** 2
    expected = own["omega"] + own["alpha"] * (y[99] - own["mean"]) ** 2 + own["beta"] * variances[99]
    for _ in range(4):
        expected = own["omega"] + (own["alpha"] + own["beta"]) * expected
    assert variances[104] == pytest.approx(expected)


def test_free_numbers_give_differentiable_cells_that_peak_at_the_mode(gappy):
    def log_posterior(free):
        return gappy.cells(free=free).log_density.sum((-2, -1)) + gappy.log_prior(free)

    slope = torch.autograd.functional.jacobian(log_posterior, gappy.free)
    assert slope @ gappy.covariance @ slope < 1e-3
    hessian = torch.autograd.functional.hessian(log_posterior, gappy.free)
    torch.testing.assert_close(-hessian.inverse(), gappy.covariance)
    free = (gappy.free + 0.1 * torch.randn(2, 9)).requires_grad_()
    assert torch.autograd.gradcheck(lambda free: gappy.cells(290, free).probability.normal_score, free, fast_mode=True)
    assert gappy.report(gappy.free)["sp500.df"] == gappy.estimates()["estimate"]["sp500", "df"]


def test_a_batch_of_free_numbers_runs_through_quantiles_and_paths(gappy):
    free, p = gappy.free + 0.3 * torch.randn(3, 9), Probability(torch.rand(3, 6, 2, dtype=torch.float64))
    paths = gappy.paths(p, free)
    for at in range(3):
        longer = gappy.extend(paths[at])
        torch.testing.assert_close(longer.cells(300, free[at]).probability.value, p.value[at])
        torch.testing.assert_close(longer.quantile(p, 300, free)[at], paths[at])


def test_a_training_step_reads_no_value(returns):
    margins = PanelMargins.fit(["garch_t", "rank"], torch.tensor(returns[:100]), ["a", "b"]).to("meta")
    free = margins.free.repeat(3, 1).requires_grad_()
    cells = margins.cells(free=free)
    (cells.log_density.sum() + cells.probability.log.sum() + margins.log_prior(free).sum()).backward()
    assert cells.log_density.shape == (3, 100, 2)
    assert free.grad.is_meta
