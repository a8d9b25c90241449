"""Parameters and inputs in the forms that users give them."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch.distributions import Beta, Gamma, Normal

import torchcop as tc
from tests.copulas.contract import tensor

MATRIX = np.array([[1, 0.3], [0.3, 1]])


@pytest.mark.parametrize(
    "build",
    [
        lambda free: tc.StudentTCopula(free, MATRIX),
        lambda free: tc.RotatedCopula(tc.StudentTCopula(free, MATRIX), 90),
        lambda free: tc.MixtureCopula([tc.ClaytonCopula(free), tc.FrankCopula(2.0)], np.array([0.5, 0.5])),
        lambda free: tc.VineCopula.d_vine([[tc.ClaytonCopula(free), tc.GaussianCopula(rho=tensor(0.3))]]),
        lambda free: tc.JointDistribution(tc.StudentTCopula(free, MATRIX), [Normal(0.0, 1.0)] * 2),
    ],
)
def test_a_copula_built_once_follows_a_parameter_of_another_dtype(build):
    free = torch.nn.Parameter(torch.tensor(2.0))
    copula = build(free)
    u = torch.rand(5, *copula.event_shape, dtype=torch.float64)
    for _ in range(2):
        copula.log_prob(u).sum().backward()
        free.data += 1
        torch.testing.assert_close(copula.log_prob(u), build(free).log_prob(u))


def test_lists_of_tensors_keep_their_gradients():
    rho, u = tensor(0.3, requires_grad=True), tensor([0.2, 0.7])
    listed, plain = tc.GaussianCopula([[1.0, rho], [rho, 1.0]]), tc.GaussianCopula(rho=rho)
    torch.testing.assert_close(*(torch.autograd.grad(each.log_prob(u), rho) for each in (listed, plain)))
    assert tc.GroupedTCopula([10 * rho, 5.0], [0, 1], rho=0.5).log_prob(u).requires_grad


def test_pandas_reversed_arrays_and_lists():
    u = np.array([[0.2, 0.7], [1e-60, 1 - 1e-12]])
    expected = tc.GaussianCopula(rho=0.3).log_prob(torch.tensor(u))
    torch.testing.assert_close(tc.GaussianCopula(pd.DataFrame(MATRIX)).log_prob(u[::-1]), expected.flip(0))
    torch.testing.assert_close(tc.GaussianCopula(rho=0.3).log_prob(u.tolist()), expected)


@pytest.mark.parametrize(
    "margins", [[Gamma(0.01, 1.0), Beta(0.1, 0.1), Normal(0.0, 1.0)], Beta(torch.full((3,), 0.1), torch.tensor(0.1))]
)
def test_draws_stay_off_the_ends_of_their_margins(margins):
    joint = tc.JointDistribution(tc.ClaytonCopula(2.0, dim=3), margins)
    assert joint.log_prob(joint.sample((1000,))).isfinite().all()
    conditional = joint.condition({2: 0.5})
    assert conditional.log_prob(conditional.sample((1000,))).isfinite().all()


def test_the_arguments_of_condition():
    copula = tc.ClaytonCopula(2.0, dim=3)
    for each in (copula, tc.JointDistribution(copula, [Normal(0.0, 1.0)] * 3)):
        assert each.condition({0: 0.5}, particles=9).particles == 9
        with pytest.raises(TypeError, match="dictionary"):
            each.condition([0.3])
