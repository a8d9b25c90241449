import numpy as np
import pytest
import torch
from scipy import integrate, stats

from tests.models.volatility.volatility_reference import (
    CREDIT,
    EQUITY,
    GAUSSIAN,
    grid_filter,
    particle_filter,
    simulate,
    uniformity,
)
from torchcop.models._volatility import PanelMargins
from torchcop.models._volatility._errors import SkewTErrors
from torchcop.special import Probability

MODELS = {"equity": ("sv", EQUITY), "credit": ("sv", CREDIT), "gaussian": ("gaussian_sv", GAUSSIAN)}


@pytest.fixture(scope="module")
def margins():
    y = np.hstack([simulate(own, 250, 1, seed)[0] for seed, (_, own) in enumerate(MODELS.values())])
    y[:3, 0] = y[60:80, 0] = y[90, 1] = y[120:123, 2] = np.nan
    return PanelMargins.fit([kind for kind, _ in MODELS.values()], torch.tensor(y), list(MODELS))


@pytest.mark.parametrize(("df", "skewness", "x"), [(10, 0.5, 0.375), (4, -0.3, -25.0), (6, -0.8, 9.0), (25, 0.0, 3.0)])
def test_the_errors_are_a_mixture_of_normals(df, skewness, x):
    def expect(function):
        def integrand(log_delta):
            delta = np.exp(log_delta)
            shock = (x - skewness * (delta - df / (df - 2))) / np.sqrt(delta)
            return function(shock, delta) * (df / 2 / delta) * stats.gamma.pdf(df / 2 / delta, df / 2)

        grid = np.linspace(-6, 25, 4001)
        return integrate.trapezoid(integrand(grid), grid)

    errors = SkewTErrors(*torch.tensor([[df], [skewness]], dtype=torch.float64))
    point = torch.tensor([x], dtype=torch.float64)
    density, first, second = (expect(lambda e, d, k=k: e**k * stats.norm.pdf(e) / np.sqrt(d)) for k in range(3))
    assert errors.log_prob(point) == pytest.approx(np.log(density), abs=1e-8)
    assert errors.probability(point).log == pytest.approx(np.log(expect(lambda e, _: stats.norm.cdf(e))), abs=1e-6)
    above = expect(lambda e, _: stats.norm.sf(e))
    assert errors.probability(point).log_complement == pytest.approx(np.log(above), abs=1e-6)
    moments = [first / density, second / density - (first / density) ** 2]
    np.testing.assert_allclose(torch.cat(errors.shock(point)), moments, atol=1e-6)


@pytest.mark.parametrize("name", MODELS)
def test_the_filter_follows_a_particle_filter(margins, name):
    at, cells = margins.names.index(name), margins.cells()
    own, y = margins.estimates()["estimate"][name].to_dict(), margins.values[:, at].numpy()
    p, log_density = particle_filter(own, y, 30_000)
    # The documented accuracy, and the particles' noise, which is about 0.001 and 0.01.
    assert np.nanmean((cells.probability.value[:, at].numpy() - p) ** 2) < 0.002**2 + 0.001**2
    assert np.nanmean((cells.log_density[:, at].numpy() - log_density) ** 2) < 0.015**2 + 0.01**2


def test_the_filter_keeps_up_with_an_exact_one_when_the_volatility_jumps_fivefold():
    y = torch.tensor(simulate(GAUSSIAN, 600, 1)[0])
    margins = PanelMargins.fit("gaussian_sv", y[:500], ["a"]).extend(5 * y[500:])
    exact = grid_filter(margins.estimates()["estimate"]["a"], margins.values[:, 0].numpy())
    assert np.abs(margins.cells(510).log_density[:, 0].numpy() - exact[510:]).mean() < 0.03


def test_the_density_is_the_slope_of_the_cdf_in_both_tails(margins):
    for value in (-40.0, -1.0, 0.3, 25.0):
        below, middle, above = (
            margins.extend(torch.full((1, 3), value + step, dtype=torch.float64)).cells(250)
            for step in (-1e-4, 0, 1e-4)
        )
        tail = "log" if value < 0 else "log_complement"
        slope = (getattr(above.probability, tail) - getattr(below.probability, tail)).abs() / 2e-4
        torch.testing.assert_close(
            slope.log() + getattr(middle.probability, tail), middle.log_density, rtol=0, atol=1e-4
        )


@pytest.mark.filterwarnings("ignore:In the new rows")
def test_tabulated_quantiles_invert_the_cdf_within_the_table_and_beyond(margins):
    scores = 2.5 * torch.randn(400, 1, 3, dtype=torch.float64)
    scores[0, 0, 0], scores[1, 0, 1], scores[2], scores[3] = -12.0, 9.0, 20.0, -8.0
    p = Probability.from_normal_score(scores)
    solved = torch.cat([margins.paths(p[:200]), margins.paths(p[200:])])
    torch.testing.assert_close(margins.paths(p), solved, rtol=2e-3, atol=1e-3)
    for at in range(4):
        torch.testing.assert_close(margins.extend(solved[at]).cells(250).probability.normal_score, scores[at])


@pytest.mark.parametrize("name", ["equity", "gaussian"])
def test_paths_have_the_law_of_the_model(margins, name):
    paths = margins.paths(Probability(torch.rand(2000, 12, 3, dtype=torch.float64)), fresh=True)
    ours = paths[..., margins.names.index(name)].numpy().T
    plain = simulate(margins.estimates()["estimate"][name].to_dict(), 12, 20_000)[0]
    # A last value, a sum, the clustering of sizes, and the leverage.
    for statistic in (lambda y: y[-1], sum, lambda y: np.abs(y).sum(0), lambda y: np.sign(y[:4].sum(0)) * y[4:].std(0)):
        assert stats.ks_2samp(statistic(ours), statistic(plain)).pvalue > 1e-3


@pytest.mark.parametrize(
    ("name", "rows", "series"),
    [("equity", 600, 24), *(pytest.param(name, 1300, 60, marks=pytest.mark.slow) for name in MODELS)],
)
def test_simulated_series_are_recovered(name, rows, series):
    kind, own = MODELS[name]
    y, h = simulate(own, rows + 200, series, seed=5)
    margins = PanelMargins.fit(kind, torch.tensor(y[:rows]), range(series))
    table = margins.estimates()
    errors = (table["estimate"].unstack()[list(own)] - list(own.values())) / table["sd"].unstack()
    assert (errors.abs() < 1.96).mean().min() > 0.95 - 4 * np.sqrt(0.95 * 0.05 / series)
    assert errors.median().abs().max() < 0.5 + 3 * 1.25 / np.sqrt(series)
    assert uniformity(margins.extend(torch.tensor(y[rows:])).cells(rows).probability.value) > 1e-3

    path, truth = margins.volatility(), np.exp(h[:rows] / 2) / np.sqrt(1 - 2 / own.get("df", np.inf))
    low, high = path.quantile([0.05, 0.95]).numpy()
    assert ((low < truth) & (truth < high)).mean() == pytest.approx(0.9, abs=0.05)
    assert ((path.draws - path.mean) / path.sd).std() == pytest.approx(1, abs=0.02)
