import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from scipy.optimize import minimize

import torchcop as tc
from torchcop.models._table import TableModel
from torchcop.models._table.nonparametric import _estimate

RANDOM, ROWS = np.random.default_rng(0), 400


def prepared(y, margins="auto", x=None, **options):
    model = TableModel(margins, True, options.get("censored"), False)
    model.prepare(y, x)
    return model


def margin_of(y, name="auto"):
    return prepared(y, name).fitted_margins.distributions({})[0]


def test_auto_picks_by_the_values():
    y = pd.DataFrame(
        {
            "kde": RANDOM.normal(size=ROWS),
            "kde far from zero": RANDOM.normal(170, 8, ROWS),
            "log_kde": RANDOM.lognormal(size=ROWS),
            "log_kde in whole units": RANDOM.lognormal(10, 1, ROWS).round(),
            "inflated_kde": RANDOM.gamma(2, size=ROWS) * (RANDOM.random(ROWS) < 0.6),
            "discrete counts": RANDOM.poisson(40, ROWS),
            "discrete halves": RANDOM.integers(0, 6, ROWS) / 2,
        }
    )
    assert prepared(y).choices()["margins"] == {name: name.split()[0] for name in y}


@pytest.mark.parametrize(
    ("name", "truth", "fixed"),
    [
        ("normal", stats.norm(3, 2), {}),
        ("student_t", stats.t(4, 1e6, 1e3), {"loc": 1e6, "scale": 1e3}),
        ("logistic", stats.logistic(-1, 0.01), {}),
        ("lognormal", stats.lognorm(0.7, scale=50), {"floc": 0}),
        ("exponential", stats.expon(scale=3), {"floc": 0}),
        ("gamma", stats.gamma(0.8, scale=4), {"floc": 0}),
        ("weibull", stats.weibull_min(1.7, scale=9), {"floc": 0}),
        ("beta", stats.beta(2, 5), {"floc": 0, "fscale": 1}),
    ],
)
def test_parametric_margins_reach_scipys_maximum(name, truth, fixed):
    y = truth.rvs(ROWS, random_state=1)
    best = truth.dist.fit(y, *truth.args[: truth.dist.numargs], **fixed)
    value = float(margin_of(y, name).log_prob(torch.tensor(y)).sum())
    assert value == pytest.approx(truth.dist.logpdf(y, *best).sum(), abs=0.01)


def test_a_censored_margin_matches_scipy_and_kaplan_meier():
    time, limit = RANDOM.weibull(1.5, ROWS), RANDOM.uniform(0.3, 2, ROWS)
    y = pd.DataFrame({"time": np.minimum(time, limit), "open": time > limit})
    model = prepared(y, "weibull", censored={"time": "open"})
    data = stats.CensoredData.right_censored(y["time"], y["open"])
    shape, _, scale = stats.weibull_min.fit(data, floc=0)
    fitted = model.fitted_margins.parameters(0, {})
    assert [float(fitted["concentration"]), float(fitted["scale"])] == pytest.approx([shape, scale], rel=1e-3)
    values, masses, *_ = _estimate(model.observed["lower"][:, 0], model.observed["upper"][:, 0])
    assert masses.cumsum(0)[:-1].numpy() == pytest.approx(stats.ecdf(data).cdf.evaluate(values[:-1]), abs=1e-5)


def test_a_zero_inflated_count_reaches_its_maximum():
    y = RANDOM.poisson(4, ROWS) * (RANDOM.random(ROWS) < 0.7)

    def loss(p):
        return -np.log(p[1] * (y == 0) + (1 - p[1]) * stats.poisson.pmf(y, p[0])).sum()

    fitted = prepared(y, "zero_inflated_poisson").fitted_margins.parameters(0, {})
    best = minimize(loss, [3, 0.2], bounds=[(1, 9), (0.01, 0.9)]).x
    assert [float(fitted["mean"]), float(fitted["gate"])] == pytest.approx(best, rel=1e-3)


def test_a_discrete_margin_scores_unseen_counts_but_draws_seen_ones():
    y = np.array([0] * 50 + [1] * 30 + [2] * 15 + [4] * 4 + [9])
    margin = margin_of(y)
    masses = margin.log_prob(torch.arange(-1.0, 300).double()).exp()
    assert float(masses.sum()) == pytest.approx(1, abs=1e-12)
    assert masses[0] == 0
    assert (masses[1:40] > 0).all()
    assert masses[1:4].tolist() == pytest.approx([0.5, 0.3, 0.15], abs=0.004)
    assert set(margin.sample((5000,)).tolist()) == set(y)


def test_an_inflated_margin_has_an_atom_and_a_density():
    y = RANDOM.gamma(1.2, size=ROWS) * (RANDOM.random(ROWS) < 0.6)
    margin, grid = margin_of(y), torch.linspace(1e-9, 60, 100_001).double()
    atom = float(margin.log_prob(torch.zeros(1).double()).exp())
    assert atom == pytest.approx((y == 0).mean())
    assert atom + float(torch.trapezoid(margin.log_prob(grid).exp(), grid)) == pytest.approx(1, abs=1e-4)
    torch.testing.assert_close(margin.quantile(margin.probability(grid[1:20_000])), grid[1:20_000])
    draws = margin.sample((20_000,))
    assert draws.min() == 0
    assert float((draws == 0).double().mean()) == pytest.approx(atom, abs=0.015)


def test_ranks_are_pseudo_observations():
    y = pd.DataFrame({"a": [1.0, 1.0, 3.0, np.nan]})
    batch = prepared(y, "rank").observed
    assert torch.special.ndtr(batch["score_lower"][:3, 0]).tolist() == pytest.approx([0.375, 0.375, 0.75])
    assert batch["missing"][:, 0].tolist() == [False, False, False, True]
    assert not batch["log_density"].any()


def test_a_regression_margin_is_least_squares_without_the_redundant_indicator():
    x = pd.DataFrame({"age": RANDOM.normal(50, 10, ROWS), "town": RANDOM.choice(["a", "b", "c"], ROWS)})
    y = 2 + 0.1 * x["age"] + (x["town"] == "a") + RANDOM.normal(size=ROWS)
    model = prepared(y, "normal", x)
    design = np.column_stack([np.ones(ROWS), x["age"], x["town"] == "a", x["town"] == "b"])
    fitted = model.fitted_margins.parameters(0, {})
    assert model.features == ["age", "town=a", "town=b"]
    assert [float(fitted["loc"]), *fitted["coefficients"]] == pytest.approx(np.linalg.lstsq(design, y)[0], abs=1e-3)


@pytest.mark.parametrize(
    ("margin", "value"),
    [("gamma", -1.0), ("poisson", 0.5), ("uniform", 1.2), ("log_kde", 0.0), (torch.distributions.Poisson(2.0), -1.0)],
)
def test_a_value_outside_its_margin_is_named(margin, value):
    y = pd.Series([1.0, 1.0, value, 1.0] if margin != "uniform" else [0.1, 0.3, value, 0.9], list("pqrs"), name="size")
    with pytest.raises(tc.DataError, match=rf"Column 'size' has {value:g} in row 'r'"):
        prepared(y, margin)
