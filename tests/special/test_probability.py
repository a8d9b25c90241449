import math

import mpmath
import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

from torchcop.special import Probability

VIEWS = ["value", "log", "log_complement", "normal_score"]
BUILDERS = {
    "value": Probability,
    "log": Probability.from_log,
    "log_complement": Probability.from_log_complement,
    "normal_score": Probability.from_normal_score,
}


def double(values):
    return torch.tensor(values, dtype=torch.float64)


def exact_views(z):
    with mpmath.workdps(40):
        tail = mpmath.ncdf(-abs(z))
        small, large = mpmath.log(tail), mpmath.log1p(-tail)
        views = (mpmath.ncdf(z), *((small, large) if z < 0 else (large, small)), z)
    return dict(zip(VIEWS, map(float, views), strict=True))


@pytest.mark.parametrize(
    ("source", "scores"),
    [
        ("value", [-37, -10, -1, 0.3, 2]),
        ("log", [-1e6, -141, -38, -37, -1, 0.3, 9, 37]),
        ("log_complement", [-37, -9, 0.3, 38, 141, 1e6]),
        ("normal_score", [-1e6, -141, -10, 0.3, 10, 141]),
    ],
)
def test_views_match_mpmath(source, scores):
    for z in scores:
        exact = exact_views(z)
        p = BUILDERS[source](double(exact[source]))
        for view, mirrored in exact_views(-z).items():
            assert getattr(p, view).item() == pytest.approx(exact[view], rel=1e-12, abs=1e-310)
            assert getattr(p.complement(), view).item() == pytest.approx(mirrored, rel=1e-12, abs=1e-310)


def test_float32_tails():
    assert Probability.from_normal_score(torch.tensor(-6.0)).value.item() == pytest.approx(9.86588e-10, 1e-5, 0)
    for z in [-13.0, -14.0, -141.0, -1e6]:
        score = Probability.from_log(torch.tensor(exact_views(z)["log"])).normal_score
        torch.testing.assert_close(score, torch.tensor(z), rtol=3e-7, atol=0)


@pytest.mark.parametrize("source", VIEWS)
def test_first_and_second_derivatives(source):
    given = double([exact_views(z)[source] for z in [-1.5, 0.0, 0.4, 1.5]]).requires_grad_()

    def views(x):
        return tuple(getattr(BUILDERS[source](x), view) for view in VIEWS if view != source)

    assert gradcheck(views, given)
    assert gradgradcheck(views, given)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_round_trip_has_unit_slope_far_out(dtype):
    z = torch.tensor([-1e5, -141, -14, 0, 14, 141, 1e5], dtype=dtype, requires_grad=True)
    p = Probability.from_normal_score(z)
    (slope,) = torch.autograd.grad(Probability.from_logs(p.log, p.log_complement).normal_score.sum(), z)
    torch.testing.assert_close(slope, torch.ones_like(z))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_only_zero_and_one_move(dtype):
    ends = torch.tensor([0.0, 1.0], dtype=dtype, requires_grad=True)
    p, neighbours = Probability(ends), Probability(ends.detach().nextafter(torch.tensor(0.5, dtype=dtype)))
    assert p.value is ends
    for view in VIEWS[1:]:
        assert torch.equal(getattr(p, view), getattr(neighbours, view))
        assert torch.autograd.grad(getattr(p, view).sum(), ends, retain_graph=True)[0].tolist() == [0, 0]
    assert Probability(torch.tensor(1.2, dtype=dtype)).normal_score.isnan()


@pytest.mark.parametrize(("source", "ends"), [("log", [-math.inf, 0]), ("normal_score", [-math.inf, math.inf])])
def test_infinite_ends(source, ends):
    given = double(ends).requires_grad_()
    p = BUILDERS[source](given)
    assert p.normal_score.tolist() == [-math.inf, math.inf]
    assert torch.autograd.grad(p.log_complement.sum(), given, retain_graph=True)[0].isfinite().all()
    for view in VIEWS:
        torch.testing.assert_close(getattr(p.finite(), view), getattr(Probability(double([0, 1])), view))
    assert p.finite().complement().value.tolist() == [1, 0]


def test_complement_and_indexing_lose_nothing():
    p = Probability(double([[1e-30, 0.5]]))
    assert p.complement()[0, :1].complement().value.tolist() == [1e-30]
    assert p.complement()[..., None].shape == (1, 2, 1)
    assert p.complement().log is p.log_complement


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_reading_a_view_without_a_graph_does_not_cut_later_gradients(mode):
    value = double(0.25).requires_grad_()
    p = Probability(value)
    with mode():
        assert not p.log.requires_grad
    assert torch.autograd.grad(p.log, value)[0] == 4


def test_function_transforms():
    log = double([-2000.0, -1.0])
    slope = torch.func.vmap(torch.func.grad(lambda x: Probability.from_log(x).normal_score))(log)
    z = Probability.from_log(log).normal_score
    torch.testing.assert_close(slope, (log + z * z / 2).exp() * math.sqrt(2 * math.pi))


@pytest.mark.parametrize("source", VIEWS)
def test_meta_device(source):
    given = torch.empty(3, device="meta", requires_grad=True)
    p = BUILDERS[source](given).finite()
    sum(getattr(p, view) for view in VIEWS).sum().backward()
    assert (p.device.type, p.dtype, given.grad.shape) == ("meta", torch.float32, (3,))


def test_many_normal_scores_at_once_are_as_exact_as_few():
    from scipy.special import ndtri

    p = torch.cat([torch.rand(20_000, dtype=torch.float64) ** power for power in (0.001, 1, 50)]).view(3, -1).T
    torch.testing.assert_close(Probability(p).normal_score, torch.from_numpy(ndtri(p.numpy())), rtol=2e-15, atol=5e-16)
