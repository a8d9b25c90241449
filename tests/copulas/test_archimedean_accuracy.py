"""The Archimedean copulas against mpmath, from the middle of the cube to its far corners."""

import itertools
import math

import mpmath as mp
import pytest
import torch

from tests.copulas.archimedean import Exact
from tests.copulas.contract import tensor
from torchcop.copulas.bb1 import BB1Copula
from torchcop.copulas.clayton import ClaytonCopula
from torchcop.copulas.frank import FrankCopula
from torchcop.copulas.gumbel import GumbelCopula
from torchcop.copulas.joe import JoeCopula
from torchcop.copulas.joe_clayton import JoeClaytonCopula
from torchcop.copulas.point import Point
from torchcop.special import Probability

# From next to independence up to a Kendall's tau of 0.99.
FAMILIES = {
    ClaytonCopula: [(1e-9,), (2e-3,), (2.0,), (198.0,), (-1e-7,), (-0.5,), (-0.995,)],
    GumbelCopula: [(1 + 1e-9,), (2.0,), (100.0,)],
    FrankCopula: [(1e-9,), (2e-3,), (5.0,), (270.0,), (398.0,), (-0.5,), (-398.0,)],
    JoeCopula: [(1 + 1e-9,), (2.0,), (199.0,)],
    BB1Copula: [(1e-8, 1 + 1e-8), (0.7, 1.5), (190.0, 1.04), (8.0, 20.0), (0.01, 99.0)],
    JoeClaytonCopula: [(1 + 1e-8, 1e-8), (1.5, 0.8), (3.0, 2e-3), (1.1, 210.0), (198.0, 0.5), (30.0, 40.0)],
}
PAIRS = [(family, parameters) for family, choices in FAMILIES.items() for parameters in choices]
# Hundreds of digits are slow, so the costliest checks leave all but two members of each family to the long run.
COSTLY = [
    pytest.param(family, each, marks=() if index in (1, len(choices) // 2 + 1) else pytest.mark.slow)
    for family, choices in FAMILIES.items()
    for index, each in enumerate(choices)
]
MANY = [(family, each) for family, each in PAIRS if len(each) == 1 and each[0] > 0 and each[0] not in (2e-3, 270)]
LEVELS = [1e-300, 1e-12, 0.3, 0.31, 1 - 1e-6, 1 - 1e-15]
SCORES = [-40.0, -39.0, 0.5, 39.0, 40.0]


def name(value):
    return getattr(value, "__name__", None) or ",".join(f"{each:.10g}" for each in value)


def error(found, exact):
    """Relative to the larger of 1 and the exact value."""
    return 0.0 if float(found) == exact else float(abs(float(found) - exact) / max(1, abs(exact)))


def assert_small(errors, bound, record):
    assert not [where for where, each in errors.items() if math.isnan(each)]
    worst = max(errors, key=errors.get)
    record("error", errors[worst])
    assert errors[worst] <= bound, worst


def check_upper_tail(errors, where, found, expected):
    if 1 - expected > mp.mpf(10) ** -330:
        errors["upper", where] = error(found.log_complement, mp.log(1 - expected))
    else:  # Beyond the digits of the reference.
        assert -math.inf < found.log_complement < -750


def normal_cdf(score):
    return mp.ncdf(score) if score < 0 else 1 - mp.ncdf(-score)


@pytest.mark.parametrize(("family", "parameters"), PAIRS, ids=name)
def test_log_density_and_cdf_of_a_pair(family, parameters, record_property):
    copula, points = family(*tensor(parameters)), list(itertools.combinations_with_replacement(LEVELS, 2))
    # A batch takes the careful formula for its worst row, and a row alone takes the plain one if it can.
    together, log_cdf = copula.log_prob(tensor(points)), copula._log_cdf(Point(Probability(tensor(points))))
    errors = {}
    with mp.workdps(420):
        exact = Exact(family, parameters)
        for row, point in enumerate(points):
            expected = mp.log(exact.density(*point))
            errors["together", point] = error(together[row], expected)
            errors["alone", point] = error(copula.log_prob(tensor(point[::-1])), expected)
            errors["cdf", point] = error(log_cdf[row], mp.log(exact.cdf(*point)))
    assert_small(errors, 1e-9, record_property)


@pytest.mark.parametrize(("family", "parameters"), COSTLY, ids=name)
def test_log_density_at_normal_scores_of_forty(family, parameters, record_property):
    copula, errors = family(*tensor(parameters)), {}
    with mp.workdps(620 if family is FrankCopula else 440):
        exact, levels = Exact(family, parameters), {score: normal_cdf(score) for score in SCORES}
        for point in itertools.combinations_with_replacement(SCORES, 2):
            found = copula._log_prob(Point(Probability.from_normal_score(tensor(point))))
            errors[point] = error(found, mp.log(exact.density(*(levels[score] for score in point))))
    assert_small(errors, 1e-9, record_property)


@pytest.mark.parametrize(("family", "parameters"), COSTLY, ids=name)
def test_slopes_of_the_log_density_in_the_tails(family, parameters, record_property):
    points, errors = [(1e-12, 3e-12), (0.3, 1 - 1e-12), (1 - 1e-9, 1 - 1e-10), (1e-12, 1 - 1e-15), (0.6, 0.7)], {}
    with mp.workdps(300 if family is FrankCopula else 130):
        step, exact = mp.mpf(10) ** -18, Exact(family, parameters)
        moved = [
            Exact(family, [each + step * (i == j) for j, each in enumerate(parameters)]) for i in range(len(parameters))
        ]
        for point in filter(lambda point: exact.density(*point) > 0, points):
            expected = [mp.log(each.density(*point) / exact.density(*point)) / step for each in moved]
            for label, rows in ("alone", [point]), ("together", [point, (1e-300, 0.5), (0.0, 1.0)]):
                leaves = tensor(parameters, requires_grad=True)
                (found,) = torch.autograd.grad(family(*leaves).log_prob(tensor(rows))[0], leaves)
                errors[label, point] = max(map(error, found, expected))
    assert_small(errors, 1e-8, record_property)


@pytest.mark.parametrize(("family", "parameters"), MANY, ids=name)
def test_five_dimensions(family, parameters, record_property):
    copula, errors = family(*tensor(parameters), dim=5), {}
    points = [(0.3, 0.31, 0.33, 0.29, 0.32), (1e-300, 0.3, 1 - 1e-15, 0.9, 1e-12), (1e-300,) * 5, (1 - 1e-15,) * 5]
    with mp.workdps(560):
        exact = Exact(family, parameters)
        for point in points:
            u = Point(Probability(tensor(point)))
            errors["density", point] = error(copula._log_prob(u), mp.log(exact.density(*point)))
            errors["cdf", point] = error(copula._log_cdf(u), mp.log(exact.cdf(*point)))
            w, expected = copula._rosenblatt(u), exact.conditional_cdf(point[-1], *point[:-1])
            errors["lower", point] = error(w[4].log, mp.log(expected))
            check_upper_tail(errors, point, w[4], expected)
            back = copula._inverse_rosenblatt(w)
            for view in ("log", "log_complement"):
                errors["inverse", view, point] = float((getattr(back, view) - getattr(u, view)).abs().max())
    assert_small(errors, 1e-9, record_property)


@pytest.mark.parametrize(("family", "parameters"), COSTLY, ids=name)
def test_both_tails_of_the_conditional_cdf(family, parameters, record_property):
    copula, errors = family(*tensor(parameters)), {}
    with mp.workdps(420):
        exact = Exact(family, parameters)
        for u, known in itertools.product(LEVELS, [1e-300, 0.3, 1 - 1e-15]):
            found = copula._h(Probability(tensor(u)), Probability(tensor(known)), 0)
            expected = exact.conditional_cdf(u, known)
            errors["lower", u, known] = error(found.log, mp.log(expected))
            check_upper_tail(errors, (u, known), found, expected)
    assert_small(errors, 1e-9, record_property)


@pytest.mark.parametrize(("family", "parameters"), PAIRS, ids=name)
def test_conditional_quantile_is_right_to_the_last_places(family, parameters, record_property):
    """Near 1, in units of the last place. Elsewhere the rounding of a logarithm is worth its size in such units."""
    copula, errors = family(*tensor(parameters)), {}
    points = list(itertools.product([1e-12, 0.02, 0.6, 1 - 1e-12], [1e-12, 0.3, 0.9, 1 - 1e-12]))
    w, known = tensor(points).T
    # The last row sends the batch down the careful path.
    extended = (Probability(torch.cat([each, tensor([1e-300])])) for each in (w, known))
    together = copula._h_inverse(*extended, 0).value
    with mp.workdps(300 if family is FrankCopula else 120):
        exact = Exact(family, parameters)
        for row, point in enumerate(points):
            alone = copula._h_inverse(Probability(w[row]), Probability(known[row]), 0)
            u = mp.exp(float(alone.log)) if alone.log < -1 else -mp.expm1(float(alone.log_complement))
            if family is not ClaytonCopula or parameters[0] > -0.9:
                u -= (exact.conditional_cdf(u, point[1]) - point[0]) / exact.density(u, point[1])
            else:
                # The quantile is within rounding of the edge of the support, where Newton's step is no guide.
                a = mp.mpf(parameters[0])
                u = (1 + mp.mpf(point[1]) ** -a * (mp.mpf(point[0]) ** (-a / (1 + a)) - 1)) ** (-1 / a)
            for label, found in ("alone", alone.value), ("together", together[row]):
                size = 1 if u > 0.99 else -mp.log(min(u, *point, 1 - point[0], 1 - point[1]))
                errors[label, point] = float(abs(float(found) - u) / math.ulp(u) / size)
            assert error(alone.log_complement, mp.log(1 - u)) < 1e-12
    assert_small(errors, 8, record_property)


@pytest.mark.parametrize(("family", "parameters"), PAIRS, ids=name)
def test_conditional_quantile_undoes_the_cdf_at_normal_scores_of_forty(family, parameters):
    copula = family(*tensor(parameters))
    u, known = (Probability.from_normal_score(each) for each in torch.cartesian_prod(*[tensor(SCORES)] * 2).T)
    w = copula._h(u, known, 0)
    inside = w.log > -math.inf
    assert inside.all() or (family is ClaytonCopula and parameters[0] < 0)
    found = copula._h_inverse(w, known, 0).normal_score
    torch.testing.assert_close(found[inside], u.normal_score[inside], rtol=0, atol=1e-9)


@pytest.mark.parametrize(("family", "parameters"), PAIRS, ids=name)
def test_float32_is_finite_and_close(family, parameters, record_property):
    leaves = [torch.tensor(each, requires_grad=True) for each in parameters]
    copula, levels = family(*leaves), torch.tensor([1e-45, 1e-30, 1e-6, 0.3, 0.31, 0.999, 1 - 6e-8])
    u = torch.cartesian_prod(levels, levels)
    found, expected = copula.log_prob(u), copula.log_prob(u.double())
    inside = expected > -math.inf
    assert found[inside].isfinite().all()
    errors = ((found - expected).abs() / expected.abs().clamp(min=1))[inside].detach()
    assert_small(dict(zip(map(tuple, u[inside].tolist()), errors.tolist(), strict=True)), 1e-2, record_property)
    results = [found[inside], copula.cdf(u), copula.rosenblatt(u), copula.inverse_rosenblatt(u), copula.rsample((99,))]
    for result in results:
        assert result.isfinite().all()
        assert not any(each.isnan() for each in torch.autograd.grad(result.sum(), leaves))
