"""The samplers' densities against autograd, and their draws against quadrature and simulation-based calibration."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.stats import chisquare

import torchcop as tc
from tests.models.covariate_dependent.covariate_examples import covariates, garch, returns
from torchcop.inference.chains import ChainPlan
from torchcop.inference.diagnostics import bulk_ess
from torchcop.inference.spike_slab import Spikes
from torchcop.models.covariate_dependent._sampler import sample
from torchcop.models.covariate_dependent._sampler_density import Conditional, Folds, Section

pytestmark = pytest.mark.filterwarnings("ignore::torchcop.FitWarning")


def prepared(y, x, **keywords):
    model = tc.models.CovariateDependent(**keywords)
    return model.target(model.prepare(y, x).training), model.start.mode


def log_posterior(target, flat):
    mean, precision = target.prior()
    return target.log_likelihood(target.predictors(flat)).sum() - (flat - mean) @ precision @ (flat - mean) / 2


@pytest.mark.parametrize("margins", ["split_t", "garch"])
def test_differences_of_row_gradients_give_the_hessian(margins):
    y, x = returns(150)[:2] if margins == "split_t" else garch(150)
    target, mode = prepared(
        y,
        x,
        copula="clayton",
        margins=margins,
        covariates={"margins.df": [], "skewness": []} if margins == "split_t" else None,
    )
    position, section = mode[None, None] + 0.01, Section(Folds([target]), 0, len(target.blocks))
    state, information = Conditional(section, position).differentiate(position)

    def gradient(at):
        return torch.autograd.functional.jacobian(lambda flat: log_posterior(target, flat), at)

    torch.testing.assert_close(state.gradient[0, 0], gradient(mode + 0.01))
    for step in 1e-6 * torch.randn(3, len(mode), dtype=torch.float64):
        change = (gradient(mode + 0.01 - step) - gradient(mode + 0.01 + step)) / 2
        assert ((information[0, 0] + target.prior()[1]) @ step - change).norm() < 1e-3 * change.norm()


def test_stacked_folds_have_their_own_densities():
    y, x, _ = returns(120)
    y.iloc[5, 0] = math.nan
    fits = [prepared(y[at], x[at], copula="clayton", margins=["split_t", "rank"]) for at in (slice(70), slice(30, 120))]
    targets, position = [each[0] for each in fits], torch.stack([each[1] for each in fits])[None]
    folds = Folds(targets)
    for first, end in ((0, 5), (1, 2), (4, 5)):
        section, moved = Section(folds, first, end), position.clone()
        moved[..., section.columns] += 0.05
        density = Conditional(section, position)
        gain = density(moved[..., section.columns]) - density(position[..., section.columns])
        own = [log_posterior(one, moved[0, at]) - log_posterior(one, position[0, at]) for at, one in enumerate(targets)]
        torch.testing.assert_close(gain[0], torch.stack(own))


def test_folds_of_different_shapes_run_in_turn():
    y, x, _ = returns(60)
    fits = [prepared(y, x[names], copula="clayton", margins="rank") for names in (["stress"], ["stress", "news"])]
    runs = sample(*zip(*fits, strict=True), ChainPlan(2, 0, 3), "hamiltonian")
    assert [each.inclusion.shape for each in runs] == [(2, 3, 1), (2, 3, 2)]


def assert_near(draws, expected, sd):
    assert abs(float(draws.mean()) - expected) < 4 * sd / math.sqrt(float(bulk_ess(draws)))


@pytest.mark.parametrize("sampler", ["hamiltonian", "newton"])
def test_a_fit_agrees_with_quadrature(sampler):
    x, (stress,) = covariates(40, ["stress"], seed=1)
    u = tc.ClaytonCopula.from_kendall_tau((0.5 * stress).sigmoid()).sample()
    model = tc.models.CovariateDependent("clayton", "uniform", inclusion=0.3, standardize=False, sampler=sampler)
    samples = tc.fit(model, u, x, chains=60, warmup=20, draws=20, progress=False).samples

    axis = torch.arange(-3, 3.01, 0.04, dtype=torch.float64)
    grid = torch.cartesian_prod(axis, torch.cat([axis.new_zeros(1), axis + 0.02]))
    intercept, slope = grid.T
    copula = tc.ClaytonCopula.from_kendall_tau((intercept[:, None] + slope[:, None] * stress).sigmoid())
    # The intercept's prior is that of the paper's Table 3.
    log_prior = -((intercept + 2.548955) ** 2) / (2 * 6.911010) - slope**2 / 2
    weight = (copula.log_prob(u).sum(-1) + log_prior).exp() * torch.where(
        slope == 0, 0.7, 0.3 * 0.04 / math.sqrt(2 * math.pi)
    )
    weight /= weight.sum()
    assert 0.1 < float(weight @ (slope != 0).double()) < 0.9
    pairs = zip((*samples["tau"].unbind(-1), samples["inclusion"][..., 0]), (intercept, slope, slope != 0), strict=True)
    for draws, values in pairs:
        mean = float(weight @ values.double())
        assert_near(draws, mean, math.sqrt(weight @ (values.double() - mean) ** 2))


def test_two_stages_give_the_copula_each_draw_of_the_margins():
    """The reference fits the copula by quadrature under each draw of the margins, and averages."""
    y, _, _ = returns(40)
    target, mode = prepared(y, None, copula="clayton", two_stage=True)
    draws = sample([target], [mode], ChainPlan(30, 25, 20), "hamiltonian")[0].coefficients
    axis, margins = torch.linspace(-14, 2, 81, dtype=torch.float64), draws[:, ::2].flatten(0, 1)
    uniforms = target.all_margins(target.predictors(margins))[1]
    log_weights = target.copula({"tau": axis[:, None, None]}, uniforms).sum(-1).T - (axis + 2.548955) ** 2 / 13.82202
    weights = log_weights.softmax(-1)
    means = weights @ axis
    scores = ((margins[:, -1] - means) / (weights @ axis**2 - means**2).sqrt()).view(30, -1)
    assert_near(scores, 0.0, 1.0)
    assert_near(scores.square(), 1.0, float(scores.square().std()))
    # The margins' own score has mean zero, which it would not have if the copula pulled on them.
    flat = draws.clone().requires_grad_()
    mean, precision = target.prior()
    own = sum(target.margin_density(column, target.predictors(flat)).sum() for column in range(2))
    gradients = torch.autograd.grad(own, flat)[0] - (draws - mean) @ precision
    for each in gradients[..., :-1].unbind(-1):
        assert_near(each, 0.0, float(each.std()))


@pytest.mark.parametrize("sampler", ["hamiltonian", "newton"])
def test_garch_margins_move_with_the_copula(sampler):
    target, mode = prepared(*garch(200), copula="gaussian", margins="garch")
    draws = sample([target], [mode], ChainPlan(8, 0, 3), sampler)[0].coefficients
    for piece in target.split(draws).values():
        assert (piece[:, -1, 0] != piece[:, 0, 0]).any()
    # A normal posterior's draws lie half a unit a coefficient under its mode.
    drops = torch.stack([log_posterior(target, mode) - log_posterior(target, each) for each in draws[:, -1]])
    assert 0.2 < drops.mean() / len(mode) < 1


class Calibration:
    """Coefficients from the prior, and a small table from each. The tables are fitted as the folds of one batch."""

    def __init__(self, count):
        y, x, _ = returns(25)
        reads = {"margins": [], "oil.loc": ["news"], "oil.df": ["news"], "gas.scale": ["stress"], "copula": None}
        beliefs = {"lower": (0.4, 0.02), "upper": (0.4, 0.02), "margins.df": (8, 6), "skewness": (1, 0.1)}
        target, _ = prepared(y, x, covariates=reads, beliefs=beliefs, slope_scale=0.5, inclusion="uniform")
        zeros = torch.zeros(2, dtype=torch.float64)
        self.target, pieces = replace(target, margins=replace(target.margins, centre=zeros, unit=zeros + 1)), []
        for block in target.blocks:
            piece = block.mean + torch.randn(count, block.size).double() * block.precision.diagonal().rsqrt()
            piece[:, 1:] *= torch.rand(count, block.size - 1) < torch.rand(count, 1)
            pieces.append(piece)
        self.truth = torch.cat(pieces, -1)
        self.y = self.law(self.truth).sample()

    def law(self, flat):
        at = {
            block.name: piece @ block.design.T
            for block, piece in zip(self.target.blocks, self.target.split(flat).values(), strict=True)
        }
        margins = [
            tc.margins.SplitT(at[f"{name}.loc"], *(at[f"{name}.{each}"].exp() for each in ("scale", "skewness", "df")))
            for name in ("oil", "gas")
        ]
        return tc.JointDistribution(
            tc.JoeClaytonCopula.from_tail_dependence(at["lower"].sigmoid(), at["upper"].sigmoid()), margins
        )

    def draw(self, sampler, start, warmup, draws):
        """Of shape ``(draw, table, size)``."""
        targets = [replace(self.target, y=each) for each in self.y]
        runs = sample(targets, start, ChainPlan(1, warmup, draws), sampler, start[None])
        return torch.stack([each.coefficients[0] for each in runs], 1)

    def figures(self, flat):
        """The coefficients, their spread, the number that are in, and the log likelihood."""
        extras = (flat != 0).sum(-1), self.law(flat).log_prob(self.y).sum(-1)
        return torch.cat([flat, (flat - self.target.prior()[0]).abs(), torch.stack(extras, -1)], -1)

    def least_p_value(self, warmup, thinning):
        """Of the truth's rank among four draws being uniform, with Bonferroni's factor. Ties are broken at random."""
        draws = self.draw("hamiltonian", self.target.prior()[0].expand_as(self.truth), warmup, 4 * thinning)
        figures = self.figures(torch.cat([self.truth[None], draws[thinning - 1 :: thinning]]))
        figures = figures + 1e-9 * torch.randn_like(figures)
        ranks = (figures[1:] < figures[0]).sum(0).T
        return min(chisquare(np.bincount(each, minlength=5)).pvalue for each in ranks) * len(ranks)

    def largest_drift(self, sweeps):
        """In standard errors. A kernel that starts at the truth must keep the joint law (Geweke 2004)."""
        changes = self.figures(self.draw("newton", self.truth, 0, sweeps)[-1]) - self.figures(self.truth)
        return float((changes.mean(0) / changes.std(0)).abs().max()) * math.sqrt(len(changes))


@pytest.fixture
def no_slab_constant(monkeypatch):
    """The commonest slip in such a sampler: the slab's factor of the root of two pi is lost."""
    right = Spikes.__init__
    monkeypatch.setattr(Spikes, "__init__", lambda self, *given: right(self, *given[:-1], given[-1] + 0.919))


@pytest.mark.slow
def test_the_default_sampler_is_calibrated():
    assert Calibration(300).least_p_value(warmup=40, thinning=8) > 0.01


@pytest.mark.slow
def test_calibration_sees_a_lost_constant(no_slab_constant):
    assert Calibration(150).least_p_value(warmup=40, thinning=8) < 1e-3


@pytest.mark.slow
def test_the_papers_sampler_keeps_the_joint_law():
    assert Calibration(300).largest_drift(sweeps=4) < 3.7


@pytest.mark.slow
def test_the_joint_law_shows_a_lost_constant(no_slab_constant):
    assert Calibration(200).largest_drift(sweeps=2) > 4.5
