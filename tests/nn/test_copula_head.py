import pytest
import torch
from torch import nn

import torchcop as tc
from torchcop.nn.copula_head import _FAMILIES


@pytest.mark.parametrize("family", list(_FAMILIES))
def test_any_features_give_a_valid_copula_with_gradients(family):
    dim = 2 if _FAMILIES[family].bivariate or "skew" in family else 3
    head = tc.nn.CopulaHead(4, family, dim, factors=2)
    copula = head(torch.randn(2, 3, 4) * torch.tensor([[0.0], [1.0], [30.0]]))
    assert (copula.batch_shape, copula.event_shape) == ((2, 3), (dim,))
    log_prob = copula.log_prob(torch.rand(2, 3, dim))
    log_prob.sum().backward()
    assert log_prob.isfinite().all()
    assert head.linear.bias.grad.isfinite().all()
    assert (head.linear.bias.grad != 0).all()


@pytest.mark.parametrize(
    ("family", "truth"),
    [
        ("gaussian", lambda x: tc.GaussianCopula(rho=0.8 * x)),
        ("factor_gaussian", lambda x: tc.FactorGaussianCopula((1.2 + x)[:, None, None].expand(-1, 4, 1))),
        ("clayton", lambda x: tc.ClaytonCopula(0.3 + 4 * x**2, dim=3)),
        ("frank", lambda x: tc.FrankCopula(8 * x)),
    ],
)
def test_a_network_learns_how_dependence_moves(family, truth):
    x, grid = 2 * torch.rand(3000) - 1, torch.linspace(-0.9, 0.9, 7)
    u = truth(x).sample()
    model = nn.Sequential(nn.Linear(1, 16), nn.Tanh(), tc.nn.CopulaHead(16, family, u.shape[-1]))
    optimizer = torch.optim.Adam(model.parameters(), 0.03)
    for _ in range(150):
        optimizer.zero_grad()
        model(x[:, None]).log_prob(u).mean().neg().backward()
        optimizer.step()
    torch.testing.assert_close(model(grid[:, None]).kendall_tau(), truth(grid).kendall_tau(), atol=0.07, rtol=0)


def test_half_precision_features_give_float32_parameters():
    with torch.autocast("cpu", torch.bfloat16):
        copula = tc.nn.CopulaHead(4, "student_t", 3)(torch.randn(5, 4))
    assert copula.sample().dtype == torch.float32


@pytest.mark.parametrize(("arguments", "message"), [(("normal", 2), "'gaussian'"), (("bb1", 3), "dim must be 2")])
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        tc.nn.CopulaHead(4, *arguments)
