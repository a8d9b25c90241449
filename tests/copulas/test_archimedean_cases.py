"""Reference values, independence, measures, fast paths and mistakes, for the Archimedean copulas."""

import math

import mpmath as mp
import numpy as np
import pyro
import pytest
import torch
from scipy import stats

from tests.copulas.archimedean import Exact
from tests.copulas.contract import interior, tensor
from torchcop.copulas.bb1 import BB1Copula
from torchcop.copulas.clayton import ClaytonCopula
from torchcop.copulas.frank import FrankCopula
from torchcop.copulas.gumbel import GumbelCopula
from torchcop.copulas.joe import JoeCopula
from torchcop.copulas.joe_clayton import JoeClaytonCopula
from torchcop.copulas.point import Point
from torchcop.special import Probability

INDEPENDENT = {ClaytonCopula: 0.0, FrankCopula: 0.0, GumbelCopula: 1.0, JoeCopula: 1.0}
TYPICAL = {
    "clayton": (ClaytonCopula, [2.0]),
    "gumbel": (GumbelCopula, [2.5]),
    "frank": (FrankCopula, [-5.0]),
    "joe": (JoeCopula, [2.5]),
    "bb1": (BB1Copula, [0.7, 1.5]),
    "bb7": (JoeClaytonCopula, [1.5, 0.8]),
}
WITH_KERNELS = ["clayton", "gumbel", "frank", "bb7"]


def close(found, expected, rel=1e-9):
    assert torch.as_tensor(found, dtype=torch.float64).tolist() == pytest.approx(expected, rel=rel, abs=1e-15)


def test_strong_dependence():
    close(FrankCopula(40.0).log_prob(tensor([0.95, 0.97])), 2.34273723215437)
    close(FrankCopula(40.0).cdf(tensor([0.95, 0.97])), 0.943173222225505)
    close(FrankCopula(30.0).log_prob(torch.tensor([0.95, 0.97])).exp(), 9.368416492, rel=1e-5)
    close(ClaytonCopula(50.0).log_prob(tensor([1e-8, 2e-8])), -12.9979998318805)
    close(GumbelCopula(30.0).log_prob(tensor([0.001, 0.999])), -254.707785265688)


def test_a_million_draws_under_strong_dependence():
    copula = FrankCopula(tensor(98.0))
    draws = copula.sample((1_000_000,))
    assert ((draws > 0) & (draws < 1)).all()
    assert stats.kendalltau(*draws[:100_000].T)[0] == pytest.approx(float(copula.kendall_tau()), abs=5e-4)


@pytest.mark.parametrize(
    ("copula", "scores", "expected"),
    [(ClaytonCopula(2.0), [-40.0, -39.0], -875.206679112116), (GumbelCopula(2.0), [9.0, 10.0], -58.3128639970953)],
)
def test_data_far_in_a_tail_of_normal_margins(copula, scores, expected):
    u = Point(Probability.from_normal_score(tensor(scores)))
    close(copula._meet(u)._log_prob(u) + stats.norm.logpdf(scores).sum(), expected)


@pytest.mark.parametrize(
    ("copula", "expected"),
    [
        (FrankCopula(5.0), [0.271891079, 0.8479865127, 0.1516369178, 0.4567009582]),
        (ClaytonCopula(2.0), [0.2785430073, 0.8625117892, 0.1000513676, 0.5]),
        (GumbelCopula(2.0), [0.2703985494, 0.953121498, 0.176021245, 0.5]),
    ],
)
def test_cdf_density_conditional_cdf_and_tau_at_one_point(copula, expected):
    u, tau = tensor([0.6, 0.3]), type(copula)(copula.theta).kendall_tau()
    close([copula.cdf(u), copula.log_prob(u).exp(), copula.rosenblatt(u)[1], tau], expected, rel=2e-9)


def test_edges_and_more_dimensions():
    assert GumbelCopula(2.0).cdf(tensor([1.0, 1.0])) == 1
    close(ClaytonCopula(1.0, dim=3).cdf(tensor([0.5] * 3)), 0.25, rel=1e-14)
    corners = tensor([[stats.poisson.cdf(1 - i, 2), stats.poisson.cdf(2 - j, 3)] for i in (0, 1) for j in (0, 1)])
    close((ClaytonCopula(2.0).cdf(corners) @ tensor([1, -1, -1, 1])).log(), -2.23165860343069)


def test_negative_clayton():
    copula, u = ClaytonCopula(tensor(-0.5)), tensor([[0.1, 0.2], [0.3, 0.6]])
    close(copula.cdf(u), [0, 0.1038896839])
    close(copula.log_prob(u).exp(), [0, 1.178511302])
    close([copula.kendall_tau(), *copula.tail_dependence()], [-1 / 3, 0, 0])
    assert copula.rosenblatt(u)[0, 1] == 0


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("theta", [-0.5, -0.9, -0.995])
def test_draws_of_a_negative_clayton_are_not_rounded_out_of_its_support(theta, dtype):
    copula = ClaytonCopula(torch.tensor(theta, dtype=dtype))
    draws = copula.sample((20_000,))
    assert copula.log_prob(draws).isfinite().all()
    assert stats.kendalltau(*draws.T)[0] == pytest.approx(theta / (theta + 2), abs=0.02)


def test_frank_fits_negatively_related_columns_from_independence():
    u, theta = FrankCopula(tensor(-4.0)).sample((2000,)), tensor(0.0, requires_grad=True)
    for _ in range(6):
        (slope,) = torch.autograd.grad(FrankCopula(theta).log_prob(u).sum(), theta, create_graph=True)
        theta = (theta - slope / torch.autograd.grad(slope, theta)[0]).detach().requires_grad_()
    assert theta.item() == pytest.approx(-4, abs=0.6)


def test_nuts_finds_claytons_parameter():
    u = ClaytonCopula(tensor(2.0)).sample((300,))

    def model():
        theta = pyro.sample("theta", pyro.distributions.LogNormal(tensor(0.0), tensor(1.0)))
        with pyro.plate("rows", len(u)):
            pyro.sample("u", ClaytonCopula(theta), obs=u)

    chain = pyro.infer.MCMC(pyro.infer.NUTS(model), 40, 40, disable_progbar=True)
    chain.run()
    assert float(chain.get_samples()["theta"].mean()) == pytest.approx(2, abs=0.6)


@pytest.mark.parametrize("dim", [2, 4])
@pytest.mark.parametrize("family", INDEPENDENT)
def test_independence_has_the_right_gradients(family, dim):
    """Beside other parameters in one batch, of both signs where the family has them."""
    start = INDEPENDENT[family]
    theta = tensor([start, start + 2, -0.2 if dim == 2 and not start else start + 0.2], requires_grad=True)
    copula, point = family(theta, dim), [0.3, 0.6, 0.8, 0.45][:dim]
    u = tensor(point)
    results = [copula.log_prob(u), copula.cdf(u), copula.rosenblatt(u)[:, -1], copula.inverse_rosenblatt(u)[:, -1]]
    at_independence = [0, math.prod(point), point[-1], point[-1]]
    close([each[0].item() for each in results], at_independence, rel=1e-14)
    with mp.workdps(200):
        exact = Exact(family, [start + mp.mpf(10) ** -15])
        moved = [mp.log(exact.density(*point)), exact.cdf(*point), exact.conditional_cdf(point[-1], *point[:-1])]
        starts = [0, mp.fprod(point), point[-1]]
        slopes = [float((each - value) * 10**15) for each, value in zip(moved, starts, strict=True)]
    close([torch.autograd.grad(each[0], theta, retain_graph=True)[0][0] for each in results], [*slopes, -slopes[2]])
    for row in range(3):
        alone = family(theta[row], dim)
        torch.testing.assert_close(alone.log_prob(u), results[0][row], atol=1e-13, rtol=0)
        slopes = [torch.autograd.grad(each, theta)[0] for each in (alone.log_prob(u), copula.log_prob(u)[row])]
        torch.testing.assert_close(*slopes, atol=1e-12, rtol=0)


@pytest.mark.parametrize("family", [ClaytonCopula, FrankCopula])
def test_gradients_of_draws_in_a_batch_of_both_signs(family):
    def draw(theta):
        torch.manual_seed(0)
        return family(theta).rsample((4,))

    assert torch.autograd.gradcheck(draw, tensor([-0.6, 0.0, 1e-4, 3.0], requires_grad=True))


@pytest.mark.parametrize(
    ("wide", "narrow"),
    [
        (BB1Copula(0.0, 2.0), GumbelCopula(2.0)),
        (BB1Copula(2.0, 1.0), ClaytonCopula(2.0)),
        (JoeClaytonCopula(1.0, 2.0), ClaytonCopula(2.0)),
        (JoeClaytonCopula(2.0, 0.0), JoeCopula(2.0)),
    ],
)
def test_two_parameter_families_hold_their_limits(wide, narrow):
    u = interior(5, 2)
    for method in ("log_prob", "cdf", "rosenblatt", "inverse_rosenblatt"):
        torch.testing.assert_close(getattr(wide, method)(u), getattr(narrow, method)(u), atol=1e-13, rtol=0)


@pytest.mark.parametrize("name", TYPICAL)
def test_agrees_with_pyvinecopulib(name):
    pv, (family, values) = pytest.importorskip("pyvinecopulib"), TYPICAL[name]
    peer = pv.Bicop(family=getattr(pv.BicopFamily, name), parameters=np.array(values)[:, None])
    copula, u = family(*tensor(values)), interior(20, 2)
    found = [copula.log_prob(u).exp(), copula.cdf(u), copula.rosenblatt(u)[:, 1], copula.inverse_rosenblatt(u)[:, 1]]
    for ours, theirs in zip(found, (peer.pdf, peer.cdf, peer.hfunc1, peer.hinv1), strict=True):
        np.testing.assert_allclose(ours, theirs(np.asfortranarray(u.numpy())), atol=1e-7)
    close(copula.kendall_tau(), peer.tau, rel=1e-6)


@pytest.mark.parametrize("name", TYPICAL)
def test_tail_dependence_is_the_limit_on_the_diagonal(name):
    family, values = TYPICAL[name]
    with mp.workdps(200):
        exact, near = Exact(family, values), mp.mpf(10) ** -40
        expected = [exact.cdf(near, near) / near, 2 - (1 - exact.cdf(1 - near, 1 - near)) / near]
    assert torch.stack(family(*tensor(values)).tail_dependence()).tolist() == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("theta", [1e-6, 1.999, -2.001, 30.0, 398.0])
def test_franks_measures(theta):
    with mp.workdps(40):
        x = mp.mpf(abs(theta))
        first, second = (n / x**n * mp.quad(lambda t, n=n: t**n / mp.expm1(t), [0, x / 8, x]) for n in (1, 2))
        expected = [math.copysign(each, theta) for each in (1 - 4 * (1 - first) / x, 1 - 12 * (first - second) / x)]
    copula = FrankCopula(tensor(theta))
    close([copula.kendall_tau(), copula.spearman_rho()], expected, rel=1e-14)


@pytest.mark.parametrize("theta", [1.0, 1.3, 2 - 1e-8, 2.0, 2.001, 7.0, 200.0])
@pytest.mark.parametrize("delta", [0.0, 1e-7, 0.8, 300.0])
def test_kendalls_tau_of_joe_clayton(theta, delta):
    with mp.workdps(90):
        a, b = theta + mp.mpf(10) ** -30, delta + mp.mpf(10) ** -30
        expected = float(1 - 2 * (1 - mp.gammaprod([b + 2, 1 + 2 / a], [b + 1 + 2 / a])) / (b * (2 - a)))
    assert float(JoeClaytonCopula(tensor(theta), delta).kendall_tau()) == pytest.approx(expected, abs=1e-14)
    assert float(JoeClaytonCopula(torch.tensor(theta), delta).kendall_tau()) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("family", INDEPENDENT)
def test_from_kendall_tau(family):
    tau = tensor([0, 1e-6, 0.2, 0.5, 0.99, 0.9999] + ([] if INDEPENDENT[family] else [-0.3, -0.99]), requires_grad=True)
    copula = family.from_kendall_tau(tau)
    assert copula.theta[0] == INDEPENDENT[family]
    torch.testing.assert_close(copula.kendall_tau(), tau, atol=1e-14, rtol=0)
    close(torch.autograd.grad(copula.kendall_tau().sum(), tau)[0], [1.0] * len(tau))
    number = family.from_kendall_tau(0.2, dim=3)
    assert (number.dim, number.sample().dtype) == (3, torch.float32)
    close(number.theta, copula.theta[2].item(), rel=1e-14)
    assert family.from_kendall_tau(torch.tensor([0.2])).theta.dtype == torch.float32


def test_joe_clayton_at_one_point():
    parameters, u = tensor([1.5, 0.8], requires_grad=True), tensor([0.3, 0.6], requires_grad=True)
    copula = JoeClaytonCopula(*parameters)
    found = torch.stack([copula.cdf(u), copula.log_prob(u).exp(), copula.kendall_tau(), *copula.tail_dependence()])
    close(found, [0.254013403, 1.024221092, 0.3973183212, 0.4204482076, 0.412598948], rel=2e-9)
    close(torch.autograd.grad(copula.kendall_tau(), parameters)[0], [0.1867351959, 0.1659997188])
    close(torch.autograd.grad(copula.log_prob(u), parameters)[0], [0.05499305277, -0.0509569581])
    close(torch.autograd.grad(copula.log_prob(u), u)[0][0], 1.682830415)
    close(JoeClaytonCopula(tensor([2.0, 3.0]), 0.8).kendall_tau(), [0.4777966828, 0.5870669793])
    tau, lower, upper = found[2:].detach()
    lower.requires_grad_()
    at_fixed_tau = JoeClaytonCopula.from_kendall_tau(tau, lower=lower).log_prob(u)
    at_fixed_upper = JoeClaytonCopula.from_tail_dependence(lower, upper).log_prob(u)
    close(torch.autograd.grad(at_fixed_tau, lower)[0], -0.2192611303)
    close(torch.autograd.grad(at_fixed_upper, lower)[0], -0.1119039721)


def test_joe_clayton_from_tau_and_the_lower_tail():
    copula = JoeClaytonCopula.from_kendall_tau(tensor([0.6, 0.5, 1 / 3]), lower=tensor([0.5, 0.3, 0.5]))
    close(copula.theta, [3, 2.354453228, 1])
    close(copula.delta[0], 1)
    with pytest.raises(ValueError, match=r"at least 0\.2235171 .* 0\.3, but got 0\.22"):
        JoeClaytonCopula.from_kendall_tau(0.22, lower=0.3)
    assert JoeClaytonCopula.from_kendall_tau(0.22, lower=0.3, validate_args=False).theta.isnan()


def test_joe_clayton_takes_the_larger_root_where_tau_first_falls():
    copula = JoeClaytonCopula.from_kendall_tau(0.76, lower=0.9)
    close(copula.theta, 3.177967, rel=1e-6)
    close(JoeClaytonCopula(tensor([1, 1.152011]), copula.delta).kendall_tau(), [0.7668675, 0.76], rel=1e-6)
    with pytest.raises(ValueError, match=r"at least 0\.7465"):
        JoeClaytonCopula.from_kendall_tau(0.746, lower=0.9)


def test_joe_clayton_is_recovered_from_its_measures():
    theta, delta = torch.cartesian_prod(tensor([1.0, 2.0, 5.0, 40.0]), tensor([0.0, 0.05, 3.0, 60.0])).T
    copula = JoeClaytonCopula(theta, delta)
    tau, (lower, upper) = copula.kendall_tau(), copula.tail_dependence()
    for again in (
        JoeClaytonCopula.from_tail_dependence(lower, upper),
        JoeClaytonCopula.from_kendall_tau(tau, upper=upper),
    ):
        torch.testing.assert_close((again.theta, again.delta), (theta, delta), atol=1e-10, rtol=1e-9)
    torch.testing.assert_close(JoeClaytonCopula.from_kendall_tau(tau, lower=lower).kendall_tau(), tau)
    assert torch.autograd.gradcheck(
        lambda tau, upper: JoeClaytonCopula.from_kendall_tau(tau, upper=upper).delta,
        [tensor(0.6, requires_grad=True), tensor(0.4, requires_grad=True)],
    )


@pytest.mark.parametrize("name", WITH_KERNELS)
def test_kernels_have_every_kind_of_derivative(name):
    family, values = TYPICAL[name]

    def function(u, *parameters):
        return family(*parameters).log_prob(u)

    u = tensor([[0.3, 0.6], [0.9, 0.2], [0.4, 0.4]], requires_grad=True)
    for scale in (tensor(1.0), tensor([[1.0], [1.1]])):
        inputs = [u, *((value * scale).requires_grad_() for value in values)]
        assert torch.autograd.gradcheck(function, inputs, check_forward_ad=True)
    expected = torch.autograd.grad(function(*inputs).sum(), u)[0]
    torch.testing.assert_close(torch.func.grad(lambda u: function(u, *inputs[1:]).sum())(u), expected)
    assert torch.autograd.gradgradcheck(function, [u, *(tensor(value, requires_grad=True) for value in values)])


@pytest.mark.parametrize("name", WITH_KERNELS)
@pytest.mark.parametrize("per_row", [False, True])
def test_many_rows_agree_with_the_careful_formula(name, per_row):
    (family, values), rows = TYPICAL[name], 140_000
    scale = 1 + torch.rand(rows, dtype=torch.float64) if per_row else tensor(1.0)
    first = (values[0] * scale).requires_grad_()
    copula = family(first, *values[1:])
    u = copula.sample((rows // scale.numel(),)).view(rows, 2)
    u[:3] = tensor([[1e-9, 0.5], [1 - 1e-9, 1 - 1e-10], [0.5, 1 - 1e-12]])
    u[-1] = tensor([0.0, 1.0])
    expected = copula._log_density(Probability(u))
    with torch.no_grad():
        torch.testing.assert_close(copula.log_prob(u), expected, atol=1e-11, rtol=1e-14)
    slopes = [torch.autograd.grad(each.sum(), first)[0] for each in (copula.log_prob(u), expected)]
    torch.testing.assert_close(*slopes, atol=1e-10, rtol=1e-10)


@pytest.mark.parametrize("family", INDEPENDENT)
def test_many_columns(family):
    copula = family.from_kendall_tau(tensor(0.5), dim=25)
    u = copula.sample((3,)).requires_grad_()
    w = copula.rosenblatt(u)
    diagonal = [torch.autograd.grad(w[:, j].sum(), u, retain_graph=True)[0][:, j] for j in range(copula.dim)]
    torch.testing.assert_close(sum(each.log() for each in diagonal), copula.log_prob(u), atol=1e-9, rtol=0)
    assert family(copula.theta.float(), dim=200).log_prob(torch.rand(3, 200)).isfinite().all()


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: ClaytonCopula(-1.0), "theta.*-1"),
        (lambda: ClaytonCopula(-0.2, dim=3), "theta.*-0.2"),
        (lambda: FrankCopula(-2.0, dim=3), "theta.*-2"),
        (lambda: FrankCopula(math.inf), "finite theta"),
        (lambda: GumbelCopula(0.9), "theta.*0.9"),
        (lambda: JoeCopula(math.nan), "theta.*nan"),
        (lambda: JoeCopula(2.0, dim=1), "dim of at least 2"),
        (lambda: BB1Copula(1.0, 0.5), "delta.*0.5"),
        (lambda: GumbelCopula.from_kendall_tau(-0.1), r"tau in \[0, 1\), but got -0.1"),
        (lambda: FrankCopula.from_kendall_tau(-0.1, dim=3), r"tau in \[0, 1\)"),
        (lambda: ClaytonCopula.from_kendall_tau(1.0), r"tau in \(-1, 1\)"),
        (lambda: JoeClaytonCopula.from_tail_dependence(1.0, 0.5), "lower tail dependence in"),
        (lambda: JoeClaytonCopula.from_kendall_tau(0.5), "exactly one of lower and upper"),
        (lambda: JoeClaytonCopula.from_kendall_tau(0.1, upper=0.6), "tau from 0.36"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()
