import torch
from torch.distributions import MultivariateNormal, Normal

from tests.copulas.contract import CopulaContract
from torchcop.copulas.implicit import ImplicitCopula


def normal_pair(loc, slope):
    one = torch.ones_like(slope)
    factor = torch.stack([one, 0 * one, slope, one], -1).unflatten(-1, (2, 2))
    return ImplicitCopula(MultivariateNormal(loc, scale_tril=factor), Normal(loc, factor.norm(dim=-1)))


class TestNormalPair(CopulaContract):
    parameters = {"loc": [1.0, -30.0], "slope": 0.8}
    build = staticmethod(normal_pair)
    draws = 2000
