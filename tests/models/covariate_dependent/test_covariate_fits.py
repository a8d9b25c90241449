"""Each way of fitting a covariate-dependent copula, against the truth or against an independent calculation."""

import copy
import itertools
import math

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import optimize

import torchcop as tc
from tests.models.covariate_dependent.covariate_examples import covariates, fit, garch, returns
from torchcop.inference.diagnostics import bulk_ess
from torchcop.inference.elbo import DeviceELBO
from torchcop.models.covariate_dependent import _curvature
from torchcop.training._isolation import local_pyro

SPARSE = {"margins": [], "oil.loc": ["news"], "gas.scale": ["stress"], "lower": ["stress"], "upper": []}


def test_maximum_likelihood_finds_the_truth_with_gaps_in_any_units():
    y, x, _ = returns(1200)
    y.iloc[::9, 0] = y.iloc[::13, 1] = np.nan
    posterior = fit(y, x, covariates=SPARSE, standardize=False)
    table = posterior.summary()
    truth = [100, 5, *np.log([10, 6, 1.5]), 0, 0, 0.5, math.log(5), 0, -0.3, 1, math.log(0.4 / 0.6)]
    assert posterior.diagnostics["passed"]
    assert ((table["mean"] - truth) / table["sd"]).abs().max() < 3.3
    assert posterior.diagnostics["log_likelihood"] == pytest.approx(posterior.log_score(y, x).sum().item())
    rescaled = fit(y * 1e-9 + [0, 1e-5], x, covariates=SPARSE, standardize=False)
    torch.testing.assert_close(rescaled.samples["lower"], posterior.samples["lower"], rtol=0, atol=1e-3)


def test_two_stages_fit_each_margin_alone():
    y, _, _ = returns(400)
    values = torch.tensor(y["gas"].to_numpy())

    def loss(free):
        return -tc.margins.SplitT(float(free[0]), *map(math.exp, free[1:])).log_prob(values).sum().item()

    alone = optimize.minimize(loss, [0, 0, 0, 1.5]).x
    names = [f"gas.{each}" for each in ("loc", "scale", "skewness", "df")]
    staged, joint = (fit(y, copula="clayton", two_stage=flag) for flag in (True, False))
    assert [staged.samples[name].item() for name in names] == pytest.approx(alone, abs=2e-3)
    assert joint.diagnostics["log_likelihood"] > staged.diagnostics["log_likelihood"]
    assert [joint.samples[name].item() for name in names] != pytest.approx(alone, abs=2e-2)
    variational = fit(y, copula="clayton", two_stage=True, method="svi", steps=5, draws=2000).summary()
    gaps = (variational["mean"] - staged.summary()["mean"]) / variational["sd"]
    assert gaps.abs().max() < 0.6
    assert variational.loc["tau[intercept]", "sd"] == pytest.approx(staged.summary()["sd"].iloc[-1], rel=0.25)


@pytest.mark.parametrize("keywords", [{}, {"two_stage": True}, {"margins": ["garch", "split_t"]}])
def test_the_information_is_the_jacobian_of_the_gradient(keywords):
    model = tc.models.CovariateDependent("gumbel", covariates={"margins": [], "gas.scale": None}, **keywords)
    model.prepare(*garch(60))
    target, flat = model.target(), model.start.mode
    exact = torch.autograd.functional.hessian(lambda at: target.log_likelihood(target.predictors(at)).sum(), flat)
    if target.two_stage:
        # The copula's gradient does move with the margins, although theirs ignores it.
        exact[-2:] = torch.autograd.functional.hessian(
            lambda at: target.copula(target.predictors(at), target.all_margins(target.predictors(at))[1]).sum(), flat
        )[-2:]
    torch.testing.assert_close(_curvature.expand_at(target, flat).information, -exact, rtol=1e-3, atol=1e-2)


@pytest.fixture(scope="module")
def collinear():
    """Kendall's tau follows the first of three covariates, and the second nearly repeats it."""
    x, (first, second, third) = covariates(300, ["first", "second", "third"], seed=1)
    x["second"] = (0.97 * first + 0.25 * second).numpy()
    u = tc.ClaytonCopula.from_kendall_tau((-0.5 + 0.6 * first + 0.2 * third).sigmoid()).sample()
    return u, (x - x.mean()) / x.std(ddof=0)


def enumerate_models(u, x, precision, log_prior):
    """Each pattern of indicators with its probability, and its coefficients' mean and sd, by Gauss-Hermite rules."""
    design = torch.tensor(np.c_[np.ones(len(x)), x])
    nodes, weights = map(torch.tensor, np.polynomial.hermite_e.hermegauss(5))
    patterns, evidence, moments = list(itertools.product([0, 1], repeat=3)), [], []
    for pattern in patterns:
        kept = torch.tensor([1, *pattern]).bool()
        whole = torch.block_diag(torch.tensor([[1 / 6.911010]]).double(), precision)
        centre = torch.tensor([-2.548955, 0, 0, 0]).double()[kept]
        prior = torch.distributions.MultivariateNormal(centre, precision_matrix=whole[kept][:, kept])

        def log_joint(beta, prior=prior, kept=kept):
            return tc.ClaytonCopula(2 * (beta @ design[:, kept].T).exp()).log_prob(u).sum(-1) + prior.log_prob(beta)

        mode = 0 * centre
        for _ in range(5):
            curvature = -torch.autograd.functional.hessian(log_joint, mode)
            mode = mode + torch.linalg.solve(curvature, torch.autograd.functional.jacobian(log_joint, mode))
        root = torch.linalg.cholesky(curvature.inverse())
        index = torch.tensor(list(itertools.product(range(5), repeat=len(mode))))
        points = torch.zeros(len(index), 4).double()
        points[:, kept] = mode + nodes[index] @ root.T
        logs = log_joint(points[:, kept]) + (weights.log() + nodes**2 / 2)[index].sum(-1) + root.logdet()
        evidence.append(logs.logsumexp(0) + log_prior(sum(pattern)))
        moments.append(logs.softmax(0) @ torch.stack([points, points**2]))
    return torch.tensor(patterns).double(), torch.stack(evidence).softmax(0), torch.stack(moments, -1)


BIASED = pytest.mark.xfail(reason="The Gaussian stand-in puts the third covariate's probability 0.02 to 0.05 too high.")


@pytest.mark.parametrize("inclusion", ["uniform", pytest.param(0.3, marks=[pytest.mark.slow, BIASED])])
def test_variational_inclusion_probabilities_are_those_of_enumeration(collinear, inclusion):
    u, x = collinear
    precision = torch.tensor([[1, 0.6, 0], [0.6, 1, 0.2], [0, 0.2, 2]]).double()
    log_prior = (lambda k: k * math.log(3 / 7)) if inclusion == 0.3 else (lambda k: -math.log(math.comb(3, k)))
    patterns, probabilities, moments = enumerate_models(u, x, precision / 0.5**2, log_prior)
    keywords = {"inclusion": inclusion, "slope_scale": 0.5, "slope_precision": precision}
    posterior = fit(u, x, copula="clayton", margins="uniform", method="svi", steps=5, draws=4000, **keywords)
    draws, exact = posterior.samples["inclusion"], probabilities @ patterns
    assert posterior.diagnostics["passed"]
    assert 0.1 < exact.min() < exact.max() < 0.95
    error = (exact * (1 - exact) / bulk_ess(draws)).sqrt()
    assert ((draws[0].mean(0) - exact).abs() < 0.02 + 3 * error).all()
    # Either of the two collinear covariates will do, which independent indicators could not say.
    both_out = probabilities[:2].sum()
    assert both_out < (1 - exact[:2]).prod() / 4
    assert (draws[0, :, :2].sum(-1) == 0).double().mean().item() == pytest.approx(both_out.item(), abs=0.01)
    torch.testing.assert_close(posterior.samples["tau"][0].mean(0), moments[0] @ probabilities, rtol=0, atol=0.015)


def test_without_selection_the_guide_matches_quadrature(collinear):
    mean, square = enumerate_models(*collinear, torch.eye(3).double(), lambda k: 0)[2][..., -1]
    posterior = fit(*collinear, copula="clayton", margins="uniform", select=False, method="auto", draws=4000, steps=100)
    draws, sd = posterior.samples["tau"][0], (square - mean**2).sqrt()
    assert (posterior.method, list(posterior.samples)) == ("svi", ["tau"])
    assert ((draws.mean(0) - mean).abs() < 0.1 * sd).all()
    torch.testing.assert_close(draws.std(0), sd, rtol=0.08, atol=0)


@pytest.mark.slow
@pytest.mark.parametrize("two_stage", [False, True])
def test_variational_inclusion_probabilities_are_those_of_mcmc(two_stage):
    y, x, _ = returns(500)
    x["echo"] = x["stress"] + 0.3 * np.random.default_rng(0).normal(size=len(x))
    model = tc.models.CovariateDependent(two_stage=two_stage)
    exact = tc.fit(model, y, x, draws=500, warmup=150, progress=False)
    variational = fit(y, x, two_stage=two_stage, method="svi", draws=2000)
    assert exact.method == "mcmc"
    ours, theirs = (each.samples["inclusion"].mean((0, 1)) for each in (variational, exact))
    error = (theirs * (1 - theirs) / bulk_ess(exact.samples["inclusion"])).sqrt().nan_to_num(0.0)
    assert ((ours - theirs).abs() < 0.1 + 3 * error).all()
    assert (ours - theirs).abs().mean() < 0.03


@pytest.mark.slow
def test_a_hundred_rows_for_ninety_coefficients_are_not_fitted_exactly():
    y, x, truth = returns(400)
    x = x.join(covariates(400, "abcdef", seed=1)[0])
    posterior = fit(y[:100], x[:100], method="svi")
    constant, best = fit(y[:100]).log_score(y[100:]).mean(), truth.log_prob(torch.tensor(y.to_numpy()))[100:].mean()
    assert constant < posterior.log_score(y[100:], x[100:]).mean() < best
    assert posterior.samples["inclusion"].mean() < 0.35


def test_beliefs_are_in_the_units_of_the_data():
    y, _, _ = returns(50)
    beliefs = {"oil.loc": (80, 1e-4), "oil.scale": (30, 1e-4), "lower": (0.3, 1e-6), "tau": (0.6, 1e-6)}
    states = fit(y, features=("lower", "tau"), beliefs=beliefs, method="svi", steps=1, draws=400).states
    for name, key in {
        "oil.loc": "oil.loc",
        "oil.scale": "oil.scale",
        "lower_tail": "lower",
        "kendall_tau": "tau",
    }.items():
        assert states[name].mean[0].item() == pytest.approx(beliefs[key][0], rel=2e-3)
        assert states[name].sd[0].item() == pytest.approx(beliefs[key][1] ** 0.5, rel=0.25)


def test_a_spline_follows_a_curve_and_is_selected_whole(tmp_path):
    x, (curve, _) = covariates(900, ["curve", "noise"])
    x["town"] = np.resize(["Oslo", "Bergen", "Molde"], len(x))
    tau = 0.5 * (1.5 * curve).cos()
    u = tc.GaussianCopula.from_kendall_tau(tau).sample()
    posterior = fit(u, x, copula="gaussian", margins="uniform", basis="spline", method="svi", steps=5)
    assert (posterior.states["kendall_tau"].mean - tau).abs().mean() < 0.2 * (tau - tau.mean()).abs().mean()
    assert (posterior.samples["inclusion"][0].mean(0) > 0.5).tolist() == [True, False, False]
    posterior.save(tmp_path / "fit")
    torch.testing.assert_close(tc.load(tmp_path / "fit").log_score(u, x), posterior.log_score(u, x))


def test_a_rotation_fits_negative_dependence():
    x, (stress,) = covariates(600, ["stress"])
    u = tc.RotatedCopula(tc.GumbelCopula.from_kendall_tau((stress / 2).sigmoid()), 270).sample()
    posterior = fit(u, x, copula="gumbel", margins="uniform", rotation=270)
    assert (posterior.states["kendall_tau"].mean + (stress / 2).sigmoid()).abs().mean() < 0.03


def factor_rows(rows, series, seed):
    """Every loading grows with the size of a covariate, which no linear term can follow."""
    x, (stress, _) = covariates(rows, ["stress", "noise"], seed)
    truth = tc.FactorStudentTCopula(
        6.0, (0.2 + stress.abs())[:, None, None] * torch.linspace(0.7, 1.3, series)[:, None]
    )
    return truth.sample(), x, truth


@pytest.mark.parametrize(("rows", "steps"), [(600, 100), pytest.param(2000, None, marks=pytest.mark.slow)])
def test_a_network_gives_each_row_a_factor_copula(rows, steps, tmp_path):
    (u, x, _), (new_u, new_x, truth) = factor_rows(rows, 5, 0), factor_rows(500, 5, 1)
    u[::10, 2] = math.nan
    network = torch.nn.Sequential(torch.nn.Linear(2, 12), torch.nn.SiLU(), torch.nn.Linear(12, 2))
    keywords = {"copula": "factor_student_t", "margins": "uniform"}
    posterior = fit(u, x, basis=network, method="svi", steps=steps, draws=50, covariates={"df": []}, **keywords)
    constant, best = fit(u, **keywords).log_score(new_u).mean(), truth.log_prob(new_u).mean()
    assert posterior.log_score(new_u, new_x).mean() > constant + 0.7 * (best - constant)
    posterior.save(tmp_path / "fit")
    loaded = tc.load(tmp_path / "fit", modules={"basis": network})
    torch.testing.assert_close(loaded.log_score(new_u, new_x), posterior.log_score(new_u, new_x))
    assert loaded.states["loadings"].mean.shape == (rows, 5, 1)
    assert loaded.dependence(pairs=[(0, 4)]).index.names == ["measure", "first", "second", "row"]
    assert loaded.impute(draws=2).notna().all(axis=None)
    assert loaded.predict(new_x[:3]).condition({1: 0.99, 3: 0.99}).sample((300,)).mean() > 0.6


def test_many_features_share_their_differences(monkeypatch):
    u, x, _ = factor_rows(1500, 6, 0)
    model = tc.models.CovariateDependent("gaussian", "uniform", covariates=["stress"])
    model.prepare(u, x)
    exact = _curvature.expand_at(model.target(), model.start.mode).information
    monkeypatch.setattr(_curvature, "_MOST_PROBES", 3)
    shared = _curvature.expand_at(model.target(), model.start.mode).information
    assert 0 < (shared - exact).norm() < 0.15 * exact.norm()


def test_garch_margins_are_estimated_with_the_copula():
    y, x = garch(1000)
    joint, staged = (fit(y, x, copula="gaussian", margins="garch", two_stage=flag) for flag in (False, True))
    table = joint.summary()
    truth = pd.Series({"oil.alpha": 0.15, "gas.beta": 0.75, "gas.omega": 0.1, "tau[intercept]": 1, "tau[stress]": 0.5})
    assert ((table["mean"] - truth) / table["sd"]).abs().max() < 3
    assert len(table) == 10
    assert joint.diagnostics["log_likelihood"] > staged.diagnostics["log_likelihood"]
    alone = staged.model.fitted_margins.panel.estimates()
    assert table.loc["oil.alpha", "sd"] < alone.loc[("oil", "alpha"), "sd"]


@pytest.mark.parametrize(
    "keywords",
    [
        {"copula": "factor_student_t", "basis": "mlp", "margins": ["garch", "rank"]},
        pytest.param({"features": ("upper", "tau")}, marks=pytest.mark.slow),
    ],
)
def test_a_training_step_reads_nothing_on_the_host(keywords):
    y, x = garch(40)
    y.iloc[3, 0] = np.nan
    model = tc.models.CovariateDependent(**keywords)
    batch, guide = model.prepare(y, x).training, model.default_guide()
    with local_pyro():
        guide(batch)
        model, guide = (each.to("meta") for each in copy.deepcopy((model, guide)))
        elbo = DeviceELBO(2, 0, vectorize_particles=True)
        elbo.differentiable_loss(model, guide, {name: each.to("meta") for name, each in batch.items()}).backward()
    assert all(each.grad.is_meta for each in (*guide.parameters(), *model.parameters()))


@pytest.mark.parametrize(
    "code",
    [
        lambda flag: flag,
        lambda flag: flag.astype("boolean"),
        lambda flag: flag.astype("category"),
        lambda flag: flag.astype(int),
        lambda flag: flag.map({False: "calm", True: "crisis"}),
        lambda flag: flag.to_numpy(),
        lambda flag: torch.tensor(flag.to_numpy()),
    ],
)
def test_a_covariate_of_two_values_gives_each_its_own_fit_however_it_is_coded(code):
    x, (stress,) = covariates(200, ["stress"])
    u, flag = tc.ClaytonCopula(torch.where(stress > 0, 4.0, 1.0).double()).sample(), x["stress"] > 0
    options = {"copula": "clayton", "margins": "uniform"}
    tau = fit(u, code(flag), **options).states["kendall_tau"].mean
    for rows in (stress > 0, stress <= 0):
        alone = fit(u[rows], **options).states["kendall_tau"].mean
        torch.testing.assert_close(tau[rows], alone, atol=1e-3, rtol=0)
