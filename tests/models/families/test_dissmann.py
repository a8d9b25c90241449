import numpy as np
import pytest
import pyvinecopulib as pv
import torch
from scipy.optimize import minimize_scalar

import torchcop as tc
from torchcop.copulas.latent import Intervals
from torchcop.models._families import PAIR_NAMES, make_family
from torchcop.models._families.dissmann import fit_vine

PATH = tc.VineCopula.d_vine(
    [[tc.ClaytonCopula(2.0), tc.RotatedCopula(tc.GumbelCopula(2.0), 90), tc.FrankCopula(6.0)]], order=[2, 0, 3, 1]
)
CONTROLS = {
    "family_set": [
        getattr(pv.BicopFamily, name) for name in ["indep", "gaussian", "student", "clayton", "gumbel", "frank", "joe"]
    ],
    "selection_criterion": "aic",
}


def points(u):
    u = torch.tensor(np.asarray(u), dtype=torch.float64)
    return Intervals.of(u, u)


def coarsen(u, levels=None, missing=0.0):
    lower = u.double() if levels is None else (u.double() * levels).floor() / levels
    upper, gaps = lower if levels is None else lower + 1 / levels, torch.rand_like(lower) < missing
    return Intervals.of(lower.masked_fill(gaps, 0), upper.clamp(max=1).masked_fill(gaps, 1))


def aic(fit):
    return 2 * fit.family.size - 2 * fit.log_likelihood


def edges_of(fit):
    return {(*edge[:2], each.name) for edge, each in zip(fit.family.structure.edges, fit.family.families, strict=True)}


def test_the_structure_and_the_aic_are_those_of_pyvinecopulib():
    u = tc.StudentTCopula(5.0, torch.randn(6, 9).double().corrcoef()).sample((300,))
    fit = fit_vine(points(u))
    peer = pv.Vinecop.from_data(np.asfortranarray(u), controls=pv.FitControlsVinecop(**CONTROLS))
    theirs = tc.VineStructure.from_matrix(peer.matrix)
    for ours, other in zip(fit.family.structure.trees[:2], theirs.trees, strict=False):
        assert {frozenset(edge[:2]) for edge in ours} == {frozenset(edge[:2]) for edge in other}
    assert aic(fit) < peer.aic() + 2


def test_bic_recovers_a_truncated_vine():
    fit = fit_vine(points(PATH.sample((1500,))), pair=["independence", "clayton", "gumbel", "frank"], criterion="bic")
    assert edges_of(fit) == {(0, 2, "clayton"), (0, 3, "gumbel_90"), (1, 3, "frank")}


def test_a_tree_of_independence_does_not_hide_the_one_above_it():
    u = tc.VineCopula.d_vine([[tc.IndependenceCopula()] * 2, [tc.FrankCopula(5.0)]]).sample((400,))
    fit = fit_vine(points(u), pair=["independence", "frank"], structure=tc.VineStructure.d_vine(3), criterion="bic")
    assert fit.family.pairs == [["independence"] * 2, ["frank"]]


def test_one_name_is_used_as_it_is_up_to_the_truncation():
    fit = fit_vine(points(PATH.sample((200,))), pair="clayton", truncation=2)
    assert fit.family.pairs == [["clayton"] * 3, ["clayton"] * 2]
    assert fit.family.report(fit.free)["theta"].min() < 1e-3
    assert fit.covariance.diagonal().max() <= 4 + 1e-9


@pytest.mark.parametrize("name", [name for name in PAIR_NAMES if name != "independence" and name[-1] != "0"])
def test_the_estimate_is_a_maximum_with_the_curvature_that_autograd_finds(name):
    family = make_family(name, 2)
    u = family.copula(torch.full((family.size,), 0.4, dtype=torch.float64)).sample((800,))
    fit = fit_vine(points(u), pair=name)

    def total(free):
        return family.copula(free).log_prob(u).sum()

    slope, hessian = (getattr(torch.autograd.functional, each)(total, fit.free) for each in ("jacobian", "hessian"))
    assert slope @ fit.covariance @ slope < 1e-6
    torch.testing.assert_close(fit.covariance.inverse(), -hessian, rtol=2e-3, atol=2e-2)


@pytest.mark.slow
def test_the_race_finds_what_fitting_every_candidate_finds():
    names = ["independence", "gaussian", "student_t", "frank"]
    names += [name + turn for name in ("clayton", "gumbel", "joe") for turn in ("", "_90", "_180", "_270")]
    for name in names * 3:
        family = make_family(name, 2)
        cells = points(family.copula(torch.randn(family.size).double() * 1.5 - 1).sample((300,)))
        assert aic(fit_vine(cells)) < min(aic(fit_vine(cells, pair=each)) for each in names) + 0.01


@pytest.mark.slow
def test_standard_errors_match_the_spread_of_the_estimates():
    pairs = [[tc.GumbelCopula(2.0), tc.ClaytonCopula(1.5)], [tc.FrankCopula(3.0)]]
    samples, names = tc.VineCopula.d_vine(pairs).sample((300, 500)), [["gumbel", "clayton"], ["frank"]]
    fits = [fit_vine(points(u), pair=names, structure=tc.VineStructure.d_vine(3)) for u in samples]
    errors = torch.stack([fit.covariance.diagonal().sqrt() for fit in fits]).mean(0)
    ratio = errors / torch.stack([fit.free for fit in fits]).std(0)
    assert ratio.tolist() == pytest.approx([1, 1, 1], abs=0.15)


def test_binary_cells_give_the_exact_estimate_and_error():
    """With both margins cut in half, Clayton's likelihood is binomial in the share of rows that agree."""
    u = tc.ClaytonCopula(3.0).sample((400,))
    agree = float(((u[:, 0] < 0.5) == (u[:, 1] < 0.5)).sum())

    def loss(free):
        chance = 2 * (2 ** (2 * np.exp(free) + 1) - 1) ** (-0.5 / np.exp(free))
        return -agree * np.log(chance / 2) - (400 - agree) * np.log((1 - chance) / 2)

    best, fit = minimize_scalar(loss, (-1, 1)), fit_vine(coarsen(u, 2), pair="clayton")
    error = 0.01 / np.sqrt(loss(best.x + 0.01) + loss(best.x - 0.01) - 2 * best.fun)
    assert float(fit.free) == pytest.approx(best.x, abs=error / 2)
    assert float(fit.covariance.sqrt()) == pytest.approx(error, rel=0.15)
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=0.2)


@pytest.mark.slow
@pytest.mark.parametrize(("levels", "missing"), [(None, 0.25), (6, 0.1)])
def test_a_vine_is_recovered_from_coarse_and_missing_cells(levels, missing):
    cells = coarsen(PATH.sample((1500,)), levels, missing)
    fit = fit_vine(cells, pair=["independence", "gaussian", "clayton", "gumbel", "frank"], criterion="bic")
    assert edges_of(fit) == {(0, 2, "clayton"), (0, 3, "gumbel_90"), (1, 3, "frank")}
    truth = torch.tensor([0, 0, np.arcsinh(1.5)])
    assert ((fit.free - truth).abs() < 3.5 * fit.covariance.diagonal().sqrt()).all()


@pytest.mark.parametrize(
    "trouble", ["duplicates", "constant", "few rows", "one row", "few rows with gaps", "far tails"]
)
def test_awkward_data_give_a_finite_fit(trouble):
    scores = torch.randn({"few rows": 3, "few rows with gaps": 3, "one row": 1}.get(trouble, 40), 4)
    scores[:, 0] = {"duplicates": scores[:, 1], "constant": 0, "far tails": 30 * scores[:, 1]}.get(
        trouble, scores[:, 0]
    )
    cells = Intervals.of(*[tc.special.Probability.from_normal_score(scores)] * 2)
    fit = fit_vine(coarsen(torch.rand(3, 4), 3, 0.2) if "gaps" in trouble else cells)
    assert all(torch.as_tensor(each).isfinite().all() for each in fit[1:])
    assert fit.free.dtype == (torch.float64 if "gaps" in trouble else torch.float32)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"pair": "normal"}, "no pair copula 'normal'"),
        ({"pair": []}, "need a list for each"),
        ({"pair": [["frank", "joe"]]}, "give the structure too"),
        ({"criterion": "dic"}, "criterion must be"),
        ({"truncation": 0}, "truncation must be"),
        ({"structure": tc.VineStructure.d_vine(4)}, "joins 4 columns"),
    ],
)
def test_bad_choices_are_named(keywords, message):
    with pytest.raises(ValueError, match=message):
        fit_vine(points(torch.rand(9, 3)), **keywords)
