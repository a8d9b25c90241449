"""DynamicFactor as its users meet it."""

import copy
import math

import numpy as np
import pandas as pd
import pyro
import pytest
import torch
from scipy import stats

import torchcop as tc
from torchcop.inference.approximation import Approximation
from torchcop.models import DynamicFactor
from torchcop.models.base import Data
from torchcop.training._isolation import local_pyro

NAMES, SECTORS = list("abcde"), ["x", "x", "x", "y", "y"]
pytestmark = pytest.mark.filterwarnings("ignore::torchcop.FitWarning")


def panel(rows=60, columns=5, loading=1.0):
    """Uniforms with a Gaussian factor copula."""
    normal = (loading * torch.randn(rows, 1) + torch.randn(rows, columns)).double() / math.hypot(1, loading)
    names = NAMES if columns == 5 else None
    return pd.DataFrame(tc.special.ndtr(normal).numpy(), pd.bdate_range("2020-01-01", periods=rows), names)


def known(y, x=None, **keywords):
    """A posterior that is sure of its parameters."""
    values = {name: keywords.pop(name) for name in ("df", "skewness", "loading_mean", "tempering") if name in keywords}
    model = DynamicFactor(margins="uniform", dynamics="constant", **keywords)
    model.prepare(y, x)
    p = model.start | {name: torch.tensor(each).double().expand_as(model.start[name]) for name, each in values.items()}
    return tc.Posterior(model, {name: each[None, None] for name, each in p.items()}, "svi", {"passed": True})


def from_prior(series, rows, **keywords):
    """Uniforms, their parameters and their loadings. The levels are as in a stock market."""
    model = DynamicFactor(margins="uniform", **keywords)
    model.prepare(panel(20, series))
    structure = model.structure
    p = {name: prior.constrain(prior.sample(model.start[name])) for name, prior in structure.priors.items()}
    p["loading_mean"] = 0.5 + 0.6 * torch.rand_like(p["loading_mean"])
    loadings = structure.loadings(p, structure.dynamics.draw(p, rows)).expand(-1, -1, rows)
    return tc.special.ndtr(structure.draw(p, loadings)).T, p, loadings.movedim(-1, 0)


@pytest.fixture(scope="module")
def gappy():
    torch.manual_seed(1)
    y = panel()
    y.iloc[:15, 1] = y.iloc[30] = y.iloc[-1, 3] = math.nan
    return y


@pytest.fixture(scope="module")
def fitted(gappy):
    model = DynamicFactor(factors=2, groups=dict(zip(NAMES, SECTORS, strict=True)), margins="rank")
    model.check = lambda *_: {"passed": True, "problems": []}
    return tc.fit(model, gappy, method="svi", steps=15, draws=20, progress=False)


def test_results_have_the_datas_labels(fitted, gappy):
    assert fitted.samples["persistence"].shape == (1, 20, 5, 2)
    summary = fitted.summary()
    assert {"loading_mean[b, 1]", "df[y]"} <= set(summary.index)
    assert len(summary) == fitted.model.structure.parameter_count == 3 * 9 + 2
    loadings = fitted.states["loadings"]
    assert loadings.mean.shape == loadings.sd.shape == loadings.quantile(0.1).shape == (60, 5, 2)
    assert (loadings.draws[:, :, 0, 1] == 0).all()
    assert (loadings.draws[:, :, [0, 1], [0, 1]] > 0).all()
    assert list(fitted.simulate(7).columns) == NAMES
    assert fitted.copula().dim == 5
    filled = fitted.impute(draws=2)
    assert filled.notna().all(axis=None)
    pd.testing.assert_frame_equal(
        filled.loc[1].where(gappy.notna().to_numpy()), gappy, check_names=False, check_freq=False
    )
    assert len(fitted.plot().axes) == 4


def test_a_saved_fit_gives_the_same_results(fitted, tmp_path):
    fitted.save(tmp_path)
    loaded = tc.load(tmp_path)
    for results in (tc.Posterior.summary, lambda each: each.dependence(measures="correlation")):
        pd.testing.assert_frame_equal(results(loaded), results(fitted))


def test_means_over_groups_are_those_of_the_matrix(fitted, gappy):
    day = gappy.index[20]
    matrix, table = fitted.dependence(matrix=True, at=day), fitted.dependence(at=day)["mean"]
    pairs = [(first, second) for first in "abc" for second in "de"]
    singles = fitted.dependence(pairs=pairs, at=[day])["mean"]
    assert singles["correlation", "b", "e", day] == pytest.approx(matrix.loc["b", "e"])
    assert table["correlation", "all", "all", day] == pytest.approx((matrix.to_numpy().sum() - 5) / 20)
    assert table["correlation", "y", "y", day] == pytest.approx(matrix.loc["d", "e"])
    for measure in ("correlation", "kendall_tau"):
        assert table[measure, "x", "y", day] == pytest.approx(singles[measure].mean())


def test_a_mean_tau_from_a_sample_of_pairs_is_near_that_of_all():
    posterior = known(panel(5, 80), loading_mean=(0.3 + 1.5 * torch.rand(80, 1)).tolist(), copula="gaussian")
    every = np.arcsin(posterior.dependence(matrix=True).to_numpy()[np.triu_indices(80, 1)]) * 2 / math.pi
    assert posterior.dependence(measures="kendall_tau")["mean"].iloc[0] == pytest.approx(every.mean(), abs=1e-3)


@pytest.mark.parametrize(
    "keywords",
    [
        {"groups": SECTORS, "df": [3.0, 5.0]},
        {"groups": SECTORS, "df": [2.5, 30.0], "mixing": "comonotone"},
        {"copula": "skew_t", "df": 5.0, "skewness": [0.8, 0.0, 0.0, 0.0, -0.6]},
        {"copula": "generalized_hyperbolic", "groups": SECTORS, "df": 2.0, "tempering": 0.5, "skewness": 0.5},
    ],
)
def test_tau_is_that_of_simulated_rows(keywords):
    posterior = known(panel(5), loading_mean=[[0.7], [1.0], [1.0], [1.0], [2.0]], **keywords)
    rows = posterior.simulate(20_000)
    found = posterior.dependence(pairs=[("a", "e")], measures="kendall_tau")["mean"].iloc[0]
    assert found == pytest.approx(stats.kendalltau(rows["a"], rows["e"]).statistic, abs=3.5 * (4 / 9 / 20_000) ** 0.5)


def test_imputations_follow_the_copulas_conditional():
    y = panel(3)
    y.iloc[1] = [0.002, 0.01, math.nan, 0.6, 0.3]
    posterior = known(y, groups=SECTORS, df=[3.0, 8.0], loading_mean=0.8)
    draws = posterior.impute(draws=600)["c"].to_numpy()[1::3]
    grid = torch.special.ndtr(torch.linspace(-5, 5, 201).double())
    points = torch.tensor(y.iloc[1].to_numpy()).repeat(201, 1).index_copy(1, torch.tensor([2]), grid[:, None])
    mass = torch.cumulative_trapezoid(posterior.copula().log_prob(points).exp(), grid)
    assert stats.kstest(draws, lambda u: np.interp(u, grid[1:], mass / mass[-1])).pvalue > 1e-3


@pytest.mark.parametrize(
    "keywords", [{"copula": "gaussian"}, {"groups": SECTORS, "factors": 2}, {"blocks": SECTORS, "copula": "skew_t"}]
)
def test_a_step_reads_no_value_on_the_host(keywords):
    module = tc.training.CopulaModule(DynamicFactor(margins="uniform", **keywords))
    batch = next(iter(module.dataloaders(panel(10), torch.randn(10, 5, 1))[0]))
    module._logs = False
    loss = module.to("meta").training_step({name: each.to("meta") for name, each in batch.items()})
    loss.backward()
    assert all(each.grad.is_meta for each in module.parameters())


def test_the_guide_gives_plain_pyro_the_same_bound():
    model, y = DynamicFactor(margins="uniform"), panel(10)
    guide = model.default_guide()
    with local_pyro():
        guide(y)
        torch.manual_seed(0)
        plain = pyro.infer.Trace_ELBO().loss(model, guide, y)
        approximation = Approximation(model, guide, model.observed, False)
        torch.manual_seed(0)
        assert -approximation.weighted_sample(model.observed, 1, 1)[1].item() == pytest.approx(plain)


def test_the_check_passes_a_good_fit_and_fails_a_moved_or_narrow_one():
    made = []
    model = DynamicFactor("gaussian", margins="uniform", dynamics="constant")
    y = panel(200, 8)
    posterior = tc.fit(model, y, guide=lambda m: made.append(m.default_guide()) or made[0], progress=False, steps=100)
    assert (posterior.method, posterior.diagnostics["passed"]) == ("svi", True)
    assert (posterior.states["loadings"].mean[0] - 1).abs().max() < 4 * posterior.states["loadings"].sd.max()
    for name, change, words in (
        ("loc", 0.5, "the mean of loading_mean"),
        ("log_scale", -1.0, "the sd of loading_mean"),
    ):
        guide = copy.deepcopy(made[0])
        getattr(guide.shared, name).data += change
        with local_pyro():
            approximation = Approximation(guide._model[0], guide, posterior.model.observed, True)
            assert words in posterior.model.check(approximation, Data(posterior.model.observed))["problems"][0]


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"copula": "clayton"}, "copula must be one of"),
        ({"copula": "grouped_t"}, "needs groups"),
        ({"mixing": "comonotone"}, "needs groups"),
        ({"factors": 0}, "factors must be"),
        ({"factors": 2, "equicorrelation": True}, "Leave factors out"),
        ({"groups": "sector"}, "groups must be a list"),
        ({"margins": "kde"}, "margin is one of"),
    ],
)
def test_bad_keywords_are_named(keywords, words):
    with pytest.raises(ValueError, match=words):
        DynamicFactor(**keywords)


def test_bad_data_are_named(fitted):
    y = panel(10)
    for words, keywords, *data in [
        ("2 or more series", {}, y[["a"]]),
        ("too few for 5 factors", {"factors": 5}, y),
        ("groups has 2 labels", {"groups": [0, 1]}, y),
        ("'e' has no entry in blocks", {"blocks": dict.fromkeys("abcd", 0)}, y),
        ("'c' holds labels", {}, y.assign(c=pd.Categorical(list("uvw") * 3 + ["u"], ordered=True))),
        ("'e' duplicates column 'b'", {}, y.assign(e=1 - y["b"])),
        ("out of order", {}, y[::-1]),
        ("'x0' never changes", {}, y, np.ones((10, 1))),
        (r"\(rows, 5, covariates\)", {}, y, torch.randn(10, 4, 1)),
        ("other rows", {"margins": fitted.model.fitted_margins}, y),
    ]:
        with pytest.raises(tc.DataError, match=words):
            DynamicFactor(**{"margins": "uniform"} | keywords).prepare(*data)
    with pytest.raises(tc.DataError, match="not among the fitted rows"):
        fitted.dependence(at="1999-01-01")
    with pytest.raises(tc.DataError, match="no column 'z'"):
        fitted.dependence(pairs=[("a", "z")])


@pytest.mark.slow
def test_svi_recovers_paths_and_parameters_with_honest_intervals():
    u, truth, loadings = from_prior(30, 500, groups=[0, 1] * 15)
    u[torch.rand_like(u) < 0.05] = math.nan
    posterior = tc.fit(DynamicFactor(groups=[0, 1] * 15, margins="uniform"), u, method="svi", progress=False)
    assert posterior.diagnostics["passed"]
    low, high = posterior.states["loadings"].quantile([0.05, 0.95])
    # The paths hold about a thousand independent stretches.
    assert ((low < loadings) & (loadings < high)).double().mean().item() == pytest.approx(0.9, abs=0.035)
    for name in ("persistence", "innovation_variance", "df"):
        errors = (posterior.samples[name].mean((0, 1)) - truth[name]) / posterior.samples[name].std((0, 1))
        assert errors.square().sum() < stats.chi2.isf(1e-3, errors.numel())


@pytest.mark.slow
def test_svi_recovers_the_coefficients_of_a_covariate_and_the_skewness():
    x, y = torch.randn(600, 1).double().exp(), panel(600, 8)
    keywords = {"copula": "skew_t", "df": 8.0, "skewness": -0.4, "loading_mean": 0.6}
    source = known(y, x, **keywords)
    source.samples["coefficients"] = torch.tensor([0.5, -0.5] * 4).double().view(1, 1, 8, 1)
    model = DynamicFactor("skew_t", margins="uniform", dynamics="constant")
    model.check = lambda *_: {"passed": True, "problems": []}
    posterior = tc.fit(model, source.simulate(600, x), x, method="svi", progress=False)
    for name, draws in posterior.samples.items():
        draws = draws * draws[:, :, :1].sign() if name == "coefficients" else draws
        assert ((draws.mean((0, 1)) - source.samples[name]) / draws.std((0, 1))).abs().max() < 3.5, name


@pytest.mark.parametrize("options", [{"method": "svi", "steps": 5}, {"method": "mcmc", "warmup": 3, "chains": 2}])
def test_the_units_of_the_covariates_change_only_their_coefficients(options):
    # Powers of two, so that rounding cannot part the two chains.
    y, x, units = panel(20), torch.randn(20, 2).double(), torch.tensor([2.0**-7, 2.0**20])
    model = DynamicFactor("gaussian", margins="uniform")
    model.check = lambda *_: {"passed": True, "problems": []}
    plain, scaled = (tc.fit(model, y, each, draws=4, progress=False, **options).samples for each in (x, x * units))
    torch.testing.assert_close(scaled | {"coefficients": scaled["coefficients"] * units}, plain)


def test_opposed_series_in_one_block_are_pointed_out():
    y = panel(100, loading=2.0).eval("b = 1 - b")[["a", "b", "c"]]
    with pytest.warns(tc.DataWarning, match="different blocks"):
        DynamicFactor(margins="uniform", blocks=[0, 0, 1]).prepare(y)
    assert DynamicFactor(margins="uniform", blocks=[0, 1, 0]).prepare(y)


def test_a_grouped_skew_t_warns_of_a_score_beyond_its_reach():
    u = torch.rand(30, 4, dtype=torch.float64)
    u[7, 2] = 1e-9
    with pytest.warns(tc.DataWarning, match=r"normal score -6\.0 in row 7"):
        tc.models.DynamicFactor("skew_t", groups=[0, 0, 1, 1], margins="uniform").prepare(u)
