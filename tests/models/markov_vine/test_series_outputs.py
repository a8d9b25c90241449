"""Results under known parameters, against a grid filter, normal theory and published values."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import linalg, stats
from torch import distributions

import torchcop as tc
from torchcop.copulas import GumbelMixtureCopula

NORMAL = distributions.Normal(torch.tensor(0.0, dtype=torch.float64), 1.0)
MIXTURE = {"tau_a": 0.5, "delta_a": 0.7, "tau_b": 0.4, "delta_b": 0.2, "weight": 0.6}


def known(y, margins, order=1, pair="gaussian", **parameters):
    """A posterior whose draws are given: each parameter is ``(pairs,)`` or ``(draws, pairs)``."""
    model = tc.models.MarkovVine(order, pair, margins)
    model.prepare(y)
    samples = {name: torch.tensor(np.array(each, ndmin=2))[None] for name, each in parameters.items()}
    samples["kendall_tau"] = torch.zeros_like(next(iter(samples.values())))
    return tc.Posterior(model, samples, "mcmc", {"passed": True, "problems": []})


def autoregression(rho, length, seed=0):
    noise = np.random.default_rng(seed).normal(size=length)
    for time in range(1, length):
        noise[time] = rho * noise[time - 1] + np.sqrt(1 - rho**2) * noise[time]
    return noise


class Grid:
    """A Gaussian AR(1) seen through a discrete margin, as a hidden Markov chain on short pieces of the line."""

    def __init__(self, rho, margin):
        cuts = stats.norm.ppf(margin.cdf(np.arange(25)))
        ends = np.unique(np.concatenate([np.linspace(-7, 7, 1001), cuts[abs(cuts) < 7]]))
        middles = (ends[1:] + ends[:-1]) / 2
        self.start, self.values = np.diff(stats.norm.cdf(ends)), np.searchsorted(cuts, middles)
        self.moves = np.diff(stats.norm.cdf(ends, rho * middles[:, None], np.sqrt(1 - rho**2)))

    def allowed(self, value):
        return np.isnan(value) | (self.values == value)

    def filter(self, y):
        state, scores = self.start, []
        for value in y:
            scores.append(np.log(state @ self.allowed(value)))
            state = state * self.allowed(value) @ self.moves / np.exp(scores[-1])
        return np.array(scores), state


def discrete_case(kind, rho, length=140):
    theirs, ours = {
        "binary": (stats.bernoulli(0.6), distributions.Bernoulli(torch.tensor(0.6, dtype=torch.float64))),
        "counts": (stats.poisson(1.2), distributions.Poisson(torch.tensor(1.2, dtype=torch.float64))),
    }[kind]
    return theirs.ppf(stats.norm.cdf(autoregression(rho, length, seed=3))), theirs, ours


@pytest.mark.parametrize(("kind", "rho"), [("binary", 0.95), ("counts", 0.8), ("counts", -0.4)])
def test_log_scores_agree_with_a_grid_filter(kind, rho):
    y, theirs, ours = discrete_case(kind, rho)
    y[[98, 104, 105, 120]] = np.nan
    rhos = np.repeat([rho, rho - 0.1], 50)[:, None]
    expected = np.logaddexp(*(Grid(each, theirs).filter(y)[0][100:] for each in (rho, rho - 0.1))) - np.log(2)
    scores = known(y[:100], ours, rho=rhos).log_score(y[100:])
    np.testing.assert_allclose(scores, expected, atol=0.02)
    assert float(scores.mean()) == pytest.approx(expected.mean(), abs=0.002)


@pytest.mark.parametrize(
    ("pair", "copula"),
    [
        ("gumbel_mixture", GumbelMixtureCopula(*MIXTURE.values())),
        ("clayton_90", tc.RotatedCopula(tc.ClaytonCopula(3.0), 90)),
        ("gumbel_270", tc.RotatedCopula(tc.GumbelCopula(3.0), 270)),
        ("frank", tc.FrankCopula(3.0)),
    ],
)
def test_any_pair_scores_zero_inflated_counts_as_a_chain_on_its_cdf_does(pair, copula):
    """The first three pairs are not exchangeable, so this also shows which way time runs."""
    masses = np.array([0.45, 0.05, 0.2, 0.2, 0.1])
    y = np.array([0, 0, 3, 2, 0, 4, np.nan, 0, 1, 0, 4, 4, 0, 0, np.nan, np.nan, 2, 0])
    ends = torch.linspace(0, 1, 201, dtype=torch.float64)
    moves = 200 * copula.cdf(torch.cartesian_prod(ends, ends)).view(201, 201).diff(dim=0).diff(dim=1).numpy()
    grid = Grid(0.0, stats.bernoulli(0.5))
    grid.start, grid.moves, grid.values = (
        np.full(200, 0.005),
        moves,
        np.arange(5).repeat(np.rint(200 * masses).astype(int)),
    )
    parameters = {
        name: [[value]] * 4 for name, value in (MIXTURE if pair == "gumbel_mixture" else {"theta": 3.0}).items()
    }
    posterior = known(y[:6], distributions.Categorical(torch.tensor(masses)), pair=pair, **parameters)
    np.testing.assert_allclose(posterior.log_score(y[6:]), grid.filter(y)[0][6:], atol=0.01)


def test_the_whole_of_a_long_run_bears_on_its_end():
    (_, theirs, ours), y = discrete_case("binary", 0.0), np.array([0, 1, 0, 0] + [1] * 70 + [0.0])
    score = known(y[:-1], ours, rho=[0.997]).log_score(y[-1:])
    assert float(score) == pytest.approx(Grid(0.997, theirs).filter(y)[0][-1], abs=0.02)


def test_a_count_and_a_level_at_order_two_score_as_a_normal_vector_does():
    """The density of the levels, times the probability of the counts' box given them."""
    lags = np.array([[[1, 0.4], [0.4, 1]], [[0.5, 0.4], [0.1, 0.6]], [[0.45, 0.2], [0.2, 0.3]]])
    window = np.block([[lags[s - t] if s >= t else lags[t - s].T for s in range(3)] for t in range(3)])
    spans = [slice(i, 2 * lag + j + 1) for lag in range(3) for i in range(2) for j in range(2) if lag or i < j]
    rho = [-each[0, -1] / np.sqrt(each[0, 0] * each[-1, -1]) for each in (np.linalg.inv(window[s, s]) for s in spans)]
    slopes, matrix = np.linalg.solve(window[:4, :4], window[:4, 4:]), window
    for _ in range(4):
        across = matrix[:, -4:] @ slopes
        matrix = np.block([[matrix, across], [across.T, lags[0]]])
    y = np.array([[0, 2, 1, 0, 3, 1, 0], [-0.5, 0.3, 0.9, -0.2, 1.4, 0.6, -1.0]]).T

    def log_likelihood(rows):
        counts, levels = slice(0, 2 * rows, 2), slice(1, 2 * rows, 2)
        gain = np.linalg.solve(matrix[levels, levels], matrix[levels, counts]).T
        low, high = (stats.norm.ppf(stats.poisson(1.2).cdf(y[:rows, 0] - each)) for each in (1, 0))
        rest = matrix[counts, counts] - gain @ matrix[levels, counts]
        box = stats.multivariate_normal(gain @ y[:rows, 1], rest, seed=0, abseps=1e-8).cdf(high, lower_limit=low)
        return np.log(box) + stats.multivariate_normal(cov=matrix[levels, levels]).logpdf(y[:rows, 1])

    posterior = known(y[:5], [discrete_case("counts", 0.0)[2], NORMAL], 2, rho=rho)
    np.testing.assert_allclose(posterior.log_score(y[5:]), np.diff([log_likelihood(n) for n in (5, 6, 7)]), atol=0.005)


def test_forecasts_agree_with_a_grid_filter():
    y, theirs, ours = discrete_case("counts", 0.8, 60)
    grid, posterior = Grid(0.8, theirs), known(y, ours, rho=[0.8])
    states = np.stack([grid.filter([*y, *[np.nan] * ahead])[1] for ahead in range(3)])
    masses = states @ (grid.values[:, None] == np.arange(26))
    forecast, next_row = posterior.forecast(3), posterior.predict()
    assert (forecast.event_shape, next_row.event_shape, forecast.sample((2, 5)).shape) == ((3,), (), (2, 5, 3))
    np.testing.assert_allclose(forecast.mean, masses @ np.arange(26), atol=0.005)
    np.testing.assert_allclose(forecast.sample((20_000,)).mean(0), masses @ np.arange(26), atol=0.03)
    np.testing.assert_array_equal(forecast.quantile([0.1, 0.9]), [(masses.cumsum(1) < q).sum(1) for q in (0.1, 0.9)])
    np.testing.assert_allclose(next_row.log_prob(torch.arange(5)).exp(), masses[0, :5], atol=1e-3)
    np.testing.assert_allclose(next_row.cdf(torch.arange(5)), masses[0].cumsum()[:5], atol=1e-3)
    assert next_row.log_prob(torch.tensor([-1, 0.5])).tolist() == [-np.inf] * 2
    paths = np.array([[1, 0, 2], [1, np.nan, 2], [0, 0, 0]])
    expected = [grid.filter([*y, *path])[0][-3:].sum() for path in paths]
    np.testing.assert_allclose(forecast.log_prob(paths), expected, atol=0.01)


def test_imputed_counts_agree_with_a_grid_smoother():
    y, theirs, ours = discrete_case("counts", 0.85, 50)
    gaps = [0, 20, 21, 22, 49]
    y[gaps] = np.nan
    grid, draws = Grid(0.85, theirs), known(y, ours, rho=[0.85]).impute(draws=500).iloc[:, 0].unstack()
    assert (draws.drop(columns=gaps) == np.delete(y, gaps)).all(axis=None)
    for gap in gaps:
        logs = [grid.filter(np.where(np.arange(50) == gap, count, y))[0].sum() for count in range(9)]
        masses = np.exp(logs - np.logaddexp.reduce(logs))
        assert draws[gap].mean() == pytest.approx(masses @ np.arange(9), abs=4 * draws[gap].std() / 500**0.5 + 0.01)


class TestTwoNormalSeries:
    """A VAR(1) with standard normal margins, whose pairs are its partial correlations."""

    slopes, noise = np.array([[0.5, 0.3], [-0.2, 0.4]]), np.array([[1, 0.3], [0.3, 1]])

    def matrix(self, length):
        steady = linalg.solve_discrete_lyapunov(self.slopes, self.noise)
        lagged = [np.linalg.matrix_power(self.slopes, lag) @ steady for lag in range(length)]
        whole = np.block([[lagged[s - t] if s >= t else lagged[t - s].T for t in range(length)] for s in range(length)])
        return whole / np.sqrt(np.outer(whole.diagonal(), whole.diagonal()))

    def posterior(self, y):
        spans = [slice(0, 2), slice(0, 3), slice(0, 4), slice(1, 3), slice(1, 4)]
        inverses = [np.linalg.inv(self.matrix(2)[span, span]) for span in spans]
        rho = [-each[0, -1] / np.sqrt(each[0, 0] * each[-1, -1]) for each in inverses]
        return known(pd.DataFrame(y, columns=["a", "b"]), NORMAL, rho=rho)

    def series(self, length):
        return np.random.default_rng(1).multivariate_normal(np.zeros(2 * length), self.matrix(length)).reshape(-1, 2)

    def log_density(self, y):
        seen = ~np.isnan(y.ravel())
        return stats.multivariate_normal(cov=self.matrix(len(y))[seen][:, seen]).logpdf(y.ravel()[seen])

    def given_the_rest(self, y):
        matrix, seen = self.matrix(len(y)), ~np.isnan(y.ravel())
        gain = np.linalg.solve(matrix[seen][:, seen], matrix[seen][:, ~seen]).T
        return gain @ y.ravel()[seen], matrix[~seen][:, ~seen] - gain @ matrix[seen][:, ~seen]

    @pytest.mark.parametrize("gaps", [[], [18, 23, 26, 27]])
    def test_log_scores_and_extending(self, gaps):
        y = self.series(18)
        y.ravel()[gaps] = np.nan
        posterior, new = self.posterior(y[:10]), pd.DataFrame(y[10:], columns=["a", "b"])
        expected, error = np.diff([self.log_density(y[:end]) for end in range(10, 19)]), 5e-3 if gaps else 1e-9
        np.testing.assert_allclose(posterior.log_score(new), expected, atol=error)
        longer = posterior.extend(new[:4])
        np.testing.assert_allclose(longer.log_score(new[4:]), expected[4:], atol=error)
        assert float(longer.predict().log_prob(y[14])) == pytest.approx(expected[4], abs=error)
        assert (posterior.model.rows, longer.model.index.tolist()) == (10, list(range(14)))

    def test_forecast_and_conditioning(self):
        y = self.series(8)
        posterior = self.posterior(y)
        mean, covariance = self.given_the_rest(np.vstack([y, np.full((3, 2), np.nan)]))
        forecast = posterior.forecast(3)
        np.testing.assert_allclose(forecast.mean, mean.reshape(3, 2), atol=2e-3)
        upper = stats.norm.ppf(0.95, mean, np.sqrt(covariance.diagonal()))
        np.testing.assert_allclose(forecast.quantile(0.95).flatten(), upper, atol=0.02)
        np.testing.assert_allclose(forecast.sample((20_000,)).flatten(1).T.cov(), covariance, atol=0.04)
        ((mean,), ((variance,),)) = self.given_the_rest(np.vstack([y, [np.nan, 1.5]]))
        other = posterior.predict().condition({"b": 1.5})
        assert (other.columns, float(other.mean)) == (["a"], pytest.approx(mean, abs=0.03))
        assert float(other.log_prob([0.2])) == pytest.approx(stats.norm.logpdf(0.2, mean, variance**0.5), abs=5e-3)

    def test_imputation(self):
        y = self.series(14)
        y.ravel()[[1, 10, 12, 13, 15, 26]] = np.nan
        mean, covariance = self.given_the_rest(y)
        draws = self.posterior(y).impute(draws=2000).to_numpy().reshape(2000, -1)[:, np.isnan(y.ravel())]
        np.testing.assert_allclose(draws.mean(0), mean, atol=0.08)
        np.testing.assert_allclose(np.cov(draws.T), covariance, atol=0.09)

    def test_dependence_and_simulation(self):
        posterior, matrix = self.posterior(self.series(8)), self.matrix(3)
        table = posterior.dependence(lags=2)
        assert (table.index.names, len(table)) == (["measure", "lag", "first", "second"], 18)
        series = posterior.simulate(20_000)
        for (_, lag, first, second), value in table["mean"].items():
            rho = matrix["ab".index(first), 2 * lag + "ab".index(second)]
            assert value == pytest.approx(6 / np.pi * np.arcsin(rho / 2), abs=1e-3)
            assert series[first].shift(lag).corr(series[second]) == pytest.approx(rho, abs=0.035)


def test_spearman_correlations_with_ties_match_their_reference_values():
    margin = distributions.Categorical(torch.tensor([0.2, 0.5, 0.3], dtype=torch.float64))
    draws = {name: [[value]] * 200 for name, value in MIXTURE.items()}
    posterior = known(np.array([0, 1, 2, 1, 1]), margin, pair="gumbel_mixture", **draws)
    table = posterior.dependence()
    assert table["mean"].tolist() == pytest.approx([0.13279197, 0.13279197 / 0.84], abs=0.003)
    # The draws are all the same, so this is the simulation's noise alone.
    assert table["sd"].max() < 0.02
    assert posterior.dependence(latent=True, draws=1)["mean"].tolist() == pytest.approx([0.18428675] * 2, abs=1e-3)
    y, draw = np.array([[0, 0.3], [1, -1.2], [2, 0.5], [1, 0.1]]), {name: [each] for name, each in MIXTURE.items()}
    mixed = known(y, [margin, NORMAL], pair=["gumbel_mixture", "frank"], **draw, theta=[1.0] * 4)
    mixed.samples["kendall_tau"] = mixed.samples["kendall_tau"].expand(1, 1, 5)
    assert mixed.dependence(lags=[0])["mean"].iloc[0] == pytest.approx(0.155383, abs=1e-3)


def test_lags_are_a_number_or_any_collection():
    posterior = known(autoregression(0.5, 20), NORMAL, rho=[0.5])
    for lags in ({3, 1}, torch.tensor([1, 3]), (each for each in (1, 3))):
        table = posterior.dependence(lags=lags).loc["spearman_rho", "mean"]
        assert table.tolist() == pytest.approx(6 / np.pi * np.arcsin(np.array([0.5, 0.125]) / 2), abs=1e-3)
    for lags in (0, 1.5, [-1, 2], [], "2"):
        with pytest.raises(ValueError, match="lags must be"):
            posterior.dependence(lags=lags)


def test_the_picture_shows_the_forecast_the_correlations_and_a_pair(tmp_path):
    y = pd.Series(autoregression(0.6, 60), pd.period_range("2001Q1", periods=60, freq="Q"), name="$ a_b_c $")
    figure = known(y[:50], NORMAL, rho=[0.6]).plot(y[50:])
    figure.savefig(tmp_path / "picture.png", dpi=30)
    (_, median, held_out), (_, fitted, sample) = (axes.lines for axes in figure.axes[:2])
    np.testing.assert_array_equal(held_out.get_xdata(), y.index[50:].to_timestamp())
    np.testing.assert_array_equal(held_out.get_ydata(), y[50:])
    np.testing.assert_allclose(median.get_ydata(), y.iloc[49] * 0.6 ** np.arange(1, 11), atol=0.03)
    np.testing.assert_allclose(fitted.get_ydata(), 6 / np.pi * np.arcsin(0.6 ** np.arange(1, 5) / 2), atol=2e-3)
    assert sample.get_ydata()[1] == pytest.approx(stats.spearmanr(y[:48], y[2:50]).statistic)
    assert figure.axes[2].images[0].get_array()[30, 30] == pytest.approx(-np.log(0.8), abs=1e-3)


def test_results_repeat_and_leave_the_generator_alone_but_draws_differ():
    y, _, margin = discrete_case("counts", 0.5, 20)
    y[10] = np.nan
    posterior = known(y, margin, 2, rho=[[0.5, 0.1], [0.4, 0.2]])

    def results():
        tables = posterior.dependence(), posterior.impute(quantile=0.5, draws=20)
        values = posterior.log_score(y[:4]), posterior.forecast(2).mean, posterior.predict().cdf(1.0)
        return np.concatenate([np.ravel(each) for each in (*tables, *values)])

    state, first = torch.get_rng_state(), results()
    assert torch.equal(state, torch.get_rng_state())
    torch.manual_seed(1)
    np.testing.assert_array_equal(results(), first)
    forecast = posterior.forecast(30)
    assert not torch.equal(forecast.sample(), forecast.sample())
    assert not posterior.simulate(30).equals(posterior.simulate(30))
