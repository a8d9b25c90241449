import pyro.distributions as pyro_dist
import pytest
import torch
import torch.distributions as dist
from torch.distributions import transforms

from torchcop.margins import AsymmetricLaplace, margin_to


class Custom(dist.Distribution):
    arg_constraints = {}

    def __init__(self, a):
        self.parts = {"inner": (dist.Normal(a, a), self), "index": torch.tensor(0)}
        self.layer = torch.nn.PReLU(dtype=a.dtype)
        super().__init__()

    def log_prob(self, value):
        return self.parts["inner"][0].log_prob(self.layer(value))


def transformed(a):
    steps = [transforms.AffineTransform(a, a).inv, transforms.ComposeTransform([transforms.AffineTransform(a, 2 * a)])]
    return dist.TransformedDistribution(dist.Normal(a, a), steps)


BUILDERS = [
    lambda a: dist.StudentT(a, a, a),
    lambda a: dist.Weibull(a, a),
    lambda a: pyro_dist.Gumbel(a, a),
    lambda a: pyro_dist.Uniform(-a, a),
    lambda a: dist.Beta(a, a),
    lambda a: AsymmetricLaplace(0, 1, a),
    lambda a: dist.MixtureSameFamily(dist.Categorical(a.expand(2)), dist.Normal(a.expand(2), 1)),
    transformed,
    Custom,
]


@pytest.mark.parametrize("build", BUILDERS)
def test_cast_margin_is_the_one_built_in_that_dtype(build):
    a, x = torch.tensor(3.0, requires_grad=True), torch.tensor([0.3, 0.7], dtype=torch.float64)
    margin = build(a)
    before = margin.log_prob(x.float())
    moved = margin_to(margin, dtype=torch.float64)
    actual, expected = moved.log_prob(x), build(a.double()).log_prob(x)
    assert type(moved) is type(margin)
    torch.testing.assert_close(actual, expected, rtol=1e-14, atol=0)
    torch.testing.assert_close(*(torch.autograd.grad(result.sum(), a) for result in (actual, expected)))
    torch.testing.assert_close(margin.log_prob(x.float()), before, rtol=0, atol=0)


@pytest.mark.parametrize("build", BUILDERS)
def test_same_object_when_nothing_changes(build):
    margin = build(torch.tensor(3.0))
    assert margin_to(margin, "cpu", torch.float32) is margin


def test_integer_tensors_move_but_are_not_cast():
    index = margin_to(Custom(torch.tensor(3.0)), "meta", torch.float64).parts["index"]
    assert (index.device.type, index.dtype) == ("meta", torch.int64)


def test_numbers_keep_their_precision_through_a_cast():
    assert margin_to(AsymmetricLaplace(0.1, 1, 1), dtype=torch.float64).mean.item() == 0.1
