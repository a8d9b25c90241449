import numpy as np
import pandas as pd
import pyro
import pytest
import torch
from scipy import interpolate, stats

import torchcop as tc
from torchcop.inference.chains import ChainPlan
from torchcop.models import Regression
from torchcop.models.regression import _sampler

STANDARD = torch.distributions.Normal(*torch.tensor([0.0, 1.0], dtype=torch.float64))
RANDOM = np.random.default_rng(0)
X = pd.DataFrame({"curve": RANDOM.uniform(-2, 2, 900), "size": RANDOM.lognormal(size=900)})
X["town"], X["noise"] = RANDOM.choice(["Oslo", "Bergen", "Bodø"], 900), RANDOM.random(900) < 0.3
PARTS = {"curve": np.sin(3 * X["curve"]), "size": np.log1p(X["size"]) - 0.8, "town": 0.6 * (X["town"] == "Oslo") - 0.2}
Y = sum(PARTS.values()) + 0.3 * RANDOM.normal(size=900)


@pytest.fixture(scope="module")
def spline():
    return tc.fit(Regression("spline", margin=STANDARD), Y[:400], X[:400], method="mle")


def test_an_additive_truth_is_recovered_term_by_term(spline):
    assert (
        spline.log_score(Y[400:], X[400:]).mean()
        > stats.norm(0, 0.3).logpdf(Y - sum(PARTS.values()))[400:].mean() - 0.08
    )
    effects = spline.effects(X[:400])["mean"]
    for name, part in (PARTS | {"noise": 0 * Y}).items():
        assert (effects[name] - (part - part[:400].mean())[:400]).std() < 0.08
    assert (spline.predict(X[:400]).mean.numpy() - effects.groupby(level="row").sum()).std() < 0.005
    curves = spline.effects()
    curve = curves.loc["curve"]
    assert (curve["mean"] - np.sin(3 * curve["value"].astype(float))).std() < 0.1
    assert curves.loc["town"].set_index("value")["mean"].idxmax() == "Oslo"
    assert [axes.get_xlabel() for axes in spline.plot().axes] == list(X)
    assert spline.summary().loc["length_scale[curve]", "mean"] < spline.summary().loc["length_scale[size]", "mean"]


def test_the_features_are_b_splines_under_a_stationary_ar2_prior(spline):
    term = spline.model.basis.terms[0]
    segments, size = int(term.segments), len(term.modes)
    place = np.linspace(0, 1, 50)
    x = term.centre + term.width * torch.lerp(term.warp(term.low), term.warp(term.high), torch.tensor(place)).sinh()
    design = interpolate.BSpline.design_matrix(place * segments, np.arange(-3.0, segments + 4), 3).toarray()
    np.testing.assert_allclose(term(x[:, None]), design @ term.modes[: segments + 3].numpy(), atol=1e-12)
    difference = np.eye(size) - np.roll(np.eye(size), 1, 1)
    root = np.eye(size) + (0.3 * segments) ** 2 * difference.T @ difference
    expected, ours = np.linalg.inv(root @ root) - 1 / size, (term.modes @ term.modes.T).numpy()
    np.testing.assert_allclose(ours / ours[0, 0], expected / expected[0, 0], atol=1e-4)


@pytest.mark.parametrize("basis", ["spline", "radial"])
def test_sound_far_outside_the_range_and_after_saving(basis, spline, tmp_path):
    posterior = spline if basis == "spline" else tc.fit(Regression(basis, knots=24), Y[:200], X[:200], method="mle")
    far = X[:4].assign(curve=[-1e12, -2.1, 3, 1e9], size=[1e6, -5, 0, 1e30])
    prediction = posterior.predict(far)
    assert Y.min() < prediction.mean.min() < prediction.mean.max() < Y.max()
    torch.testing.assert_close(prediction.stddev, posterior.predict(X[:4]).stddev, rtol=0.5, atol=0)
    posterior.save(tmp_path / "fit")
    loaded = tc.load(tmp_path / "fit")
    assert torch.equal(loaded.predict(far).mean, prediction.mean)
    pd.testing.assert_frame_equal(loaded.effects(), posterior.effects())
    assert loaded.copula(X[:5]).event_shape == (5,)


def test_the_radial_basis_finds_an_interaction():
    x = np.random.default_rng(1).uniform(-2, 2, (700, 2))
    y = np.sin(x[:, 0] * x[:, 1]) + 0.2 * np.random.default_rng(2).normal(size=700)
    posterior = tc.fit(Regression("radial", margin="normal"), y[:400], x[:400], method="mle")
    assert (posterior.predict(x[400:]).mean.numpy() - np.sin(x[400:].prod(1))).std() < 0.1


def test_awkward_covariates():
    x = pd.DataFrame({"same": 1.0, "gaps": X["curve"].where(X["noise"]), "three": X["size"].round().clip(0, 2)})[:80]
    x["day"], x["rare"] = pd.date_range("2020-01-01", periods=80), np.r_[np.zeros(77), 1, 2, 3]
    for basis in ("spline", "radial"):
        posterior = tc.fit(Regression(basis, knots=5, standardize=False), Y[:80], x, method="mle")
        effects = posterior.effects()
        assert set(effects.index) == {"gaps", "three", "day", "rare", "gaps missing"}
        assert effects["mean"].notna().all()
        assert effects.loc["day", "value"].iloc[50].year == 2020


@pytest.mark.parametrize("prior", ["horseshoe", "ridge", "spike_slab"])
def test_the_guide_has_the_exact_conditional_and_the_sampler_the_programs_target(prior):
    """The importance ratio of a whole draw is then that of its scales and indicators alone, up to a constant."""
    model = Regression("spline", prior=prior, heteroscedastic=True, knots=4)
    batch = model.prepare(Y[:40], X[:40]).training
    guide, differences = model.default_guide(), []
    for _ in range(4):
        with torch.no_grad():
            proposal = pyro.poutine.trace(guide).get_trace(batch)
            joint = pyro.poutine.trace(pyro.poutine.replay(model, proposal)).get_trace(batch)
        values, source = proposal.nodes["_RETURN"]["value"], proposal.nodes["_scales"]
        theta, inclusion = guide.target.pack(values), values.get("inclusion")
        log_guide = source["fn"].log_prob(source["value"]) - guide.log_scale.sum()
        if inclusion is not None:
            log_guide += torch.distributions.Bernoulli(logits=guide.log_odds).log_prob(inclusion).sum()
        whole = joint.log_prob_sum() - proposal.log_prob_sum()
        differences.append((whole - guide.target.log_posterior(theta, inclusion) + log_guide).item())
    assert np.ptp(differences) < 1e-7

    def flat(at):
        return torch.hstack([guide.target.unpack(at, inclusion)[name] for name in guide.target.sizes])

    numerical = torch.autograd.functional.jacobian(flat, theta).slogdet()[1]
    assert float(guide.target.log_jacobian(values)) == pytest.approx(float(numerical))


@pytest.mark.slow
def test_simulation_based_calibration_of_a_spline():
    """Each member of the batch is a data set of its own, drawn from the Pyro program's prior."""
    problems, model = 300, Regression("spline", margin=STANDARD, knots=3)
    batch = model.prepare(Y[:15], X[["curve", "noise"]][:15]).training
    with pyro.plate("problem", problems):
        truth = model.shrinkage.program(pyro.sample, torch.ones(()).double())
    whole, features = model.shrinkage.resolve(truth), batch["x"]
    unscaled = whole["beta"] @ features.T + torch.randn(problems, 15)
    scores = unscaled / (1 + whole["local_scale"] ** 2 @ features.T**2).sqrt()
    target = model._collapsed(batch | {"score": scores})
    start = _sampler.Point(target.neutral().expand(1, problems, -1))
    for name, draws in _sampler.sample(target, start, ChainPlan(1, 120, 190), most_steps=12).samples.items():
        ranks = (draws[0, ::10] < truth[name]).sum(0).reshape(problems, -1)[:, 0]
        assert stats.chisquare(np.bincount(ranks // 2, minlength=10)).pvalue > 0.001, name


@pytest.mark.parametrize(
    ("options", "message"),
    [({"basis": "spline", "knots": 1}, "knots"), ({"knots": 5}, "knots"), ({"prior": "spike_slab"}, "is learnt")],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        Regression(**options)


@pytest.mark.filterwarnings("error::FutureWarning")
def test_an_estimate_over_dates_is_drawn_legibly_and_claims_no_intervals():
    x = pd.DataFrame({"day": pd.date_range("2000", periods=100)})
    y = np.sin(np.arange(100) / 15) + np.random.default_rng(0).normal(size=100) / 3
    posterior = tc.fit(Regression("spline", knots=5), y, x, method="mle")
    assert posterior.effects()[["sd", "5%", "95%"]].isna().all(axis=None)
    figure = posterior.plot()
    figure.draw_without_rendering()
    assert "intervals" not in figure.get_suptitle()
    boxes = [label.get_window_extent() for label in figure.axes[0].get_xticklabels()]
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)


def test_knots_under_a_basis_that_has_none():
    with pytest.raises(ValueError, match="'linear' basis has no knots"):
        Regression("linear", knots=5)
