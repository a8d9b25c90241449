import numpy as np
import pandas as pd
import pyro
import pytest
import torch
from scipy import special, stats
from torch import nn

import torchcop as tc
from torchcop.inference.diagnostics import bulk_ess
from torchcop.models import Regression
from torchcop.models.regression._holdout import hold_out
from torchcop.models.regression._response import Response, choose_margin

LEVELS = ["poor", "fair", "good", "great"]
ignore_checks = pytest.mark.filterwarnings("ignore::torchcop.FitWarning")


def responses(rows=300, seed=0):
    random = np.random.default_rng(seed)
    x = pd.DataFrame(random.normal(size=(rows, 2)), columns=["a", "b"])
    z = (x["a"] - x["b"] / 2 + random.normal(size=rows)) / 1.5
    return x, {
        "ordinal": pd.Series(pd.Categorical.from_codes(np.digitize(z, [-1, 0, 1.2]), LEVELS, ordered=True)),
        "boolean": z > 0.5,
        "count": pd.Series(stats.nbinom.ppf(special.ndtr(z), 1.5, 0.15).astype(int)),
        "inflated": np.expm1((z + 0.3).clip(lower=0)),
    }


X, Y = responses()
NEW_X, NEW_Y = responses(600, 1)


@pytest.fixture(scope="module", params=list(Y))
def fitted(request):
    y = Y[request.param].rename("outcome")
    return request.param, tc.fit(Regression("linear", prior="ridge"), y, X, method="mle")


@pytest.mark.parametrize(
    ("make", "expected"),
    [
        (lambda r: r.poisson(3, 200), "discrete"),
        (lambda r: r.poisson(400, 1000), "discrete"),
        (lambda r: r.integers(2, 11, 300) / 2, "discrete"),
        (lambda r: r.random(50) < 0.5, "discrete"),
        (lambda r: r.lognormal(size=400) * (r.random(400) < 0.5), "inflated_kde"),
        (lambda r: r.normal(size=400) * (r.random(400) < 0.95), "inflated_kde"),
        (lambda r: r.normal(size=400).clip(max=1), "inflated_kde"),
        (lambda r: r.lognormal(size=400), "kde"),
        (lambda r: r.normal(size=400).round(1), "kde"),
        (lambda r: (r.standard_t(3, size=400) * 2).round() / 2, "kde"),
        (lambda r: r.lognormal(11, 0.4, 600).round(-3), "kde"),
        (lambda r: (1e9 * r.normal(size=100)).astype(np.float32), "kde"),
    ],
)
def test_what_auto_picks(make, expected):
    y, model = make(np.random.default_rng(0)), Regression(nn.Linear(1, 1))
    model.prepare(y, np.linspace(0, 1, len(y)))
    assert model.choices()["margin"] == expected


@pytest.mark.parametrize("name", ["concrete.csv", "energy.csv", "kin8nm.csv.gz", "power_plant.csv", "yacht.csv"])
def test_rounded_continuous_targets_stay_continuous(data_folder, name):
    y = pd.read_csv(data_folder / f"uci_{name}", usecols=["y"])["y"]
    for some in (y, y.sample(60, random_state=0)):
        response = Response.infer(some)
        assert choose_margin(response, response.encode(some)) == "kde"


@pytest.mark.filterwarnings("error::torchcop.DataWarning")
@pytest.mark.parametrize("kind", ["count", "rare", "inflated"])
def test_a_wild_value_warns_under_masses_too(kind):
    y = (Y["count"] > 25 if kind == "rare" else Y[kind]).to_numpy(float, copy=True)
    Regression(nn.Linear(2, 1)).prepare(y, X)
    for wild in ([1e6], [1e6, 2e6] if kind != "rare" else [-1e6]):
        y[: len(wild)] = wild
        with pytest.warns(tc.DataWarning, match="e\\+06, far from the rest"):
            Regression(nn.Linear(2, 1)).prepare(y, X)


@pytest.mark.filterwarnings("error::torchcop.DataWarning")
def test_a_price_list_gets_masses_and_amounts_stay_positive():
    raw = np.exp(4 + 0.5 * X["a"] + 0.25 * np.random.default_rng(0).normal(size=300))
    listed = (raw / 25).round() * 25 + 9.99
    for y in (listed, raw.round(2).where(X.index > 0, 0.0)):
        posterior = tc.fit(Regression("linear"), y, X, method="mle")
        assert posterior.summary().attrs["margin"] == "inflated_kde"
        assert (posterior.predict(NEW_X).cdf(-1e-9) == 0).all()
        assert posterior.log_score([1009.99], X[:1]).isfinite().all()
        if y is listed:
            assert posterior.simulate(900, X).iloc[:, 0].isin(listed).mean() > 0.95
            assert "masses" in posterior.plot(y, X).axes[0].get_title()


def test_the_legend_of_point_masses_is_beside_the_curves():
    figure = tc.fit(Regression("linear"), Y["inflated"], X, method="mle").plot(Y["inflated"][:20], X[:20])
    figure.draw_without_rendering()
    assert figure.axes[0].get_legend().get_window_extent().x0 >= figure.axes[0].get_window_extent().x1


def test_heaped_prices_make_no_spike():
    random = np.random.default_rng(0)
    prices = random.lognormal(3, 0.5, 5000)
    prices = np.where(random.random(5000) < 0.6, 5 * np.ceil(prices / 5) - 0.01, prices.round(2))
    model = Regression(nn.Linear(1, 1), margin="kde")
    model.prepare(prices, random.normal(size=5000))
    on, between = model.margin.log_prob(torch.tensor([[14.99, 19.99, 24.99], [12.5, 17.5, 22.5]]).double())
    assert (on - between).max() < 0.5


def test_the_predictive_is_one_distribution(fitted):
    kind, posterior = fitted
    prediction, levels = posterior.predict(NEW_X[:3]), torch.tensor([[0.03], [0.5], [0.999]], dtype=torch.float64)
    assert posterior.summary().attrs["margin"] == ("inflated_kde" if kind == "inflated" else "discrete")
    if kind == "inflated":
        edges = torch.cat([torch.zeros(1), torch.logspace(-7, 4, 8000)]).double()[:, None]
        grid = torch.cat([edges[:1], (edges[1:] + edges[:-1]) / 2])
        masses = prediction.log_prob(grid).exp() * torch.cat([edges[:1] + 1, edges.diff(dim=0)])
    else:
        edges = grid = torch.arange(3000.0, dtype=torch.float64)[:, None]
        masses = prediction.log_prob(grid).exp()
        likely = (masses > 1e-5) & (prediction.cdf(grid) < 1)
        assert (prediction.icdf(prediction.cdf(grid[:99])) == grid[:99])[likely[:99]].all()
        assert prediction.log_prob(torch.tensor([[-1.0], [0.5]])).isneginf().all()
    torch.testing.assert_close(masses.cumsum(0), prediction.cdf(edges), atol=1e-5, rtol=0)
    torch.testing.assert_close(masses.sum(0), torch.ones(3).double(), atol=1e-5, rtol=0)
    mean = (grid * masses).sum(0)
    torch.testing.assert_close(prediction.mean, mean, rtol=2e-3, atol=0)
    torch.testing.assert_close(prediction.variance, ((grid - mean) ** 2 * masses).sum(0), rtol=5e-3, atol=0)
    quantiles = prediction.icdf(levels)
    assert (prediction.cdf(quantiles) >= levels - 1e-8).all()
    assert (prediction.cdf(quantiles - 1e-6) < levels).all()
    draws = prediction.sample((4000,))
    assert ((draws.mean(0) - mean).abs() < 4 * prediction.stddev / 4000**0.5).all()
    assert ((draws == 0).double().mean(0) - masses[0]).abs().max() < 4 * 0.5 / 4000**0.5
    outcome = draws[0]
    pairs = (draws - outcome).abs() - (draws - draws.roll(1, 0)).abs() / 2
    assert ((tc.evaluation.crps(prediction, outcome) - pairs.mean(0)).abs() < 5 * pairs.std(0) / 4000**0.5).all()


def test_scores_labels_pictures_and_saving(fitted, tmp_path):
    kind, posterior = fitted
    y, prediction = NEW_Y[kind], posterior.predict(NEW_X)
    scores = posterior.log_score(y, NEW_X)
    torch.testing.assert_close(prediction.log_prob(y), scores)
    assert scores.mean() > posterior.margins()["outcome"].log_prob(posterior.model.response.encode(y)).mean() + 0.1
    for level in (0.5, 0.9):
        assert float(tc.evaluation.interval_coverage(prediction, y, level)) == pytest.approx(level, abs=0.07)
    posterior.save(tmp_path / "fit")
    loaded = tc.load(tmp_path / "fit")
    assert torch.equal(loaded.log_score(y, NEW_X), scores)
    assert loaded.simulate(600, NEW_X)["outcome"].dtype == y.dtype
    assert loaded.summary().attrs == posterior.summary().attrs
    title = loaded.plot(y[:40], NEW_X[:40]).axes[0].get_title()
    assert ("densities" if kind == "inflated" else "masses") in title


@pytest.mark.parametrize("kind", ["ordinal", "inflated"])
def test_mcmc_agrees_with_quadrature_of_the_extended_likelihood(kind):
    y, x = Y[kind][:30], X["a"][:30].to_numpy()
    model = Regression("linear", prior="ridge", standardize=False)
    posterior = tc.fit(model, y, x, method="mcmc", chains=32, draws=50, warmup=40, progress=False)
    batch = posterior.model.encode(y, x)
    lower, upper = batch["lower"].numpy(), batch["upper"].numpy()
    if kind == "ordinal":
        np.testing.assert_allclose(special.ndtr(upper), np.cumsum(np.bincount(y.cat.codes))[y.cat.codes] / 30)
    log_tau, white = np.meshgrid(np.linspace(-7, 4, 120), np.linspace(-5, 5, 160))
    tau = np.exp(log_tau)
    sd = (1 + (tau[..., None] * x) ** 2) ** -0.5
    rows = stats.norm(sd * (tau * white)[..., None] * x, sd)
    likelihood = np.where(lower == upper, rows.pdf(lower), rows.cdf(upper) - rows.cdf(lower)).prod(-1)
    weights = likelihood * stats.halfcauchy.pdf(tau) * tau * stats.norm.pdf(white)
    for draws, values in ((posterior.samples["global_scale"].log(), log_tau), (posterior.samples["beta"], tau * white)):
        error = 4 * float(draws.std() / bulk_ess(draws).sqrt())
        assert float(draws.mean()) == pytest.approx(np.average(values, weights=weights), abs=error)


@pytest.mark.parametrize("kind", ["count", "inflated"])
def test_the_pyro_program_has_the_samplers_target(kind):
    model = Regression("linear", heteroscedastic=True)
    batch = model.prepare(Y[kind], X).training
    target, differences = model._collapsed(batch), []
    for theta in torch.randn(3, 6).double() / 2:
        values, noise = target.unpack(theta), torch.randn(2).double()
        conditional = target.conditional(values)
        trace = pyro.poutine.trace(pyro.condition(model, values | {"beta": conditional.beta(noise)})).get_trace(batch)
        jacobian = torch.autograd.functional.jacobian(conditional.beta, noise).slogdet()[1] + target.log_jacobian(
            values
        )
        differences.append(float(trace.log_prob_sum() + jacobian - target.log_posterior(theta, None, noise)))
    assert np.ptp(differences) < 1e-7


def test_a_given_discrete_margin_and_values_that_were_not_seen():
    margin = torch.distributions.NegativeBinomial(1.5, 0.85)
    posterior = tc.fit(Regression("linear", margin=margin, standardize=False), Y["count"], X, method="mle")
    # At the origin the prediction is the margin.
    at_origin = posterior.predict(np.zeros((1, 2)))
    np.testing.assert_allclose(at_origin.log_prob(np.arange(40)), stats.nbinom.logpmf(range(40), 1.5, 0.15), atol=1e-5)
    assert float(at_origin.mean) == pytest.approx(8.5, rel=1e-3)
    learnt = tc.fit(Regression("linear"), Y["count"], X, method="mle")
    assert learnt.log_score([Y["count"].max() + 1, 10**6], X[:2]).isfinite().all()
    unused = Y["ordinal"].cat.add_categories("perfect")
    assert tc.fit(Regression("linear"), unused, X, method="mle").log_score(["perfect"], X[:1]).isfinite().all()


def test_smoothed_counts_score_nearly_as_the_truth():
    truth, model = stats.nbinom(5, 0.1), Regression(nn.Linear(2, 1))
    model.prepare(truth.rvs(300, random_state=0), X)
    values = np.arange(400.0)
    assert truth.pmf(values) @ (truth.logpmf(values) - model.margin.log_prob(torch.tensor(values)).numpy()) < 0.03


@pytest.mark.parametrize(
    ("y", "margin", "message"),
    [
        (Y["ordinal"].astype(str), "auto", "ordered=True"),
        (Y["ordinal"].where(X.index != 7), "auto", "missing value in row 7"),
        (Y["ordinal"], "kde", "holds labels"),
        (Y["inflated"], "log_kde", "no logarithm"),
        (X["a"], "inflated_kde", "value that repeats"),
        (Y["inflated"], torch.distributions.Poisson(2.0), "no probability"),
    ],
)
def test_bad_responses(y, margin, message):
    with pytest.raises(tc.DataError, match=message):
        Regression("linear", margin=margin).prepare(y, X)


def test_an_impossible_outcome_is_named(fitted):
    _, posterior = fitted
    with pytest.raises(tc.DataError, match="row 0"):
        posterior.log_score([-1.0], X[:1])


def test_repeated_units_are_held_out_together():
    units = torch.arange(200.0).repeat(3)
    training, validation = hold_out({"score": units, "lower": units, "x": units[:, None]}, 0.12, 1)
    assert not set(training["score"].tolist()) & set(validation["score"].tolist())


@ignore_checks
@pytest.mark.slow
@pytest.mark.parametrize(
    ("basis", "method", "kind", "options"),
    [
        ("mlp", "auto", "ordinal", {"members": 4}),
        ("mlp", "mcmc", "inflated", {"members": 2}),
        ("mlp", "mle", "boolean", {"members": 2}),
        ("linear", "svi", "count", {}),
        ("linear", "auto", "boolean", {"prior": "spike_slab"}),
        ("spline", "svi", "ordinal", {"prior": "spike_slab", "knots": 6}),
        ("spline", "mcmc", "count", {"knots": 6, "heteroscedastic": True}),
        ("radial", "svi", "inflated", {"knots": 12, "members": 2}),
    ],
)
def test_every_basis_and_method_scores_near_the_linear_truth(basis, method, kind, options):
    sizes = {"steps": 80, "chains": 2, "draws": 30, "warmup": 30, "progress": False}
    posterior = tc.fit(Regression(basis, **options), Y[kind], X, method=method, **sizes)
    plain = tc.fit(Regression("linear"), Y[kind], X, method="mle")
    assert posterior.log_score(NEW_Y[kind], NEW_X).mean() > plain.log_score(NEW_Y[kind], NEW_X).mean() - 0.06
