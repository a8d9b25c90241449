import mpmath
import pytest
import torch

from torchcop.special.bessel import log_bessel_k


def tensor(values, **options):
    return torch.tensor(values, dtype=torch.float64, **options)


@pytest.mark.parametrize("x", [1e-100, 1e-12, 1e-6, 1e-3, 1.0, 50.0, 1e6, 1e100])
def test_values_agree_with_mpmath(x):
    orders = [0.5, 0.75, 1.0, -2.5, 10.0, 60.0] + [0.0, 0.2] * (x >= 1e-12)
    expected = [float(mpmath.log(mpmath.besselk(order, x) * mpmath.exp(x))) for order in orders]
    result = log_bessel_k(tensor(orders), tensor(x), scaled=True)
    assert result.tolist() == pytest.approx(expected, abs=1e-10 if x >= 1e-6 else 2e-7)


@pytest.mark.parametrize(("order", "x"), [(2.3, 0.01), (0.6, 4.0), (30.5, 12.0)])
def test_gradients_agree_with_mpmath(order, x):
    inputs = tensor(order, requires_grad=True), tensor(x, requires_grad=True)
    expected = [mpmath.diff(lambda *at: mpmath.log(mpmath.besselk(*at)), (order, x), each) for each in [(1, 0), (0, 1)]]
    result = torch.autograd.grad(log_bessel_k(*inputs), inputs)
    assert [float(each) for each in result] == pytest.approx([float(each) for each in expected], rel=1e-9)
    assert torch.autograd.gradgradcheck(log_bessel_k, inputs, eps=1e-7)


def test_float32_is_kept():
    assert log_bessel_k(torch.tensor(2.0), torch.ones(3)).dtype == torch.float32
