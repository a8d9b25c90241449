import numpy as np
import pytest
import torch
from scipy.linalg import solveh_banded
from torch.testing import assert_close

from torchcop.special.banded import TridiagonalFactor, linear_recursion

LENGTHS = [1, 2, 3, 34, 35, 69, 137, 300]


def system(length, *batch):
    off = torch.randn(*batch, length - 1, dtype=torch.float64)
    padded = torch.nn.functional.pad(off.abs(), (1, 1))
    diagonal = padded[..., 1:] + padded[..., :-1] + torch.rand(*batch, length, dtype=torch.float64)
    return diagonal, off


def dense(diagonal, off):
    return torch.diag_embed(diagonal) + torch.diag_embed(off, 1) + torch.diag_embed(off, -1)


@pytest.mark.parametrize("length", LENGTHS)
def test_solution_determinant_and_gradients_equal_the_dense_ones(length):
    inputs = [each.requires_grad_() for each in (*system(length, 3), torch.randn(2, 1, length, dtype=torch.float64))]
    factor, matrix = TridiagonalFactor(*inputs[:2]), dense(*inputs[:2])
    found = factor.solve(inputs[2]), factor.log_det()
    exact = (matrix.inverse() @ inputs[2].unsqueeze(-1)).squeeze(-1), matrix.logdet()
    assert_close(found, exact)
    assert_close(*(torch.autograd.grad(x.sin().sum() + log_det.sum(), inputs) for x, log_det in (found, exact)))


@pytest.mark.parametrize("length", LENGTHS)
def test_noise_gets_the_inverse_as_its_covariance(length):
    diagonal, off = system(length)
    root = TridiagonalFactor(diagonal, off).solve(torch.zeros_like(diagonal), torch.eye(length, dtype=torch.float64))
    assert_close(root.T @ root, dense(diagonal, off).inverse())


def test_a_long_system_near_a_unit_root_agrees_with_lapack():
    length, rho = 50_001, 0.9999
    diagonal, right = torch.full((length,), 1 + rho**2, dtype=torch.float64), torch.randn(length, dtype=torch.float64)
    diagonal[[0, -1]] = 1
    factor = TridiagonalFactor(diagonal, diagonal.new_tensor([-rho]))
    exact = solveh_banded(np.stack([np.full(length, -rho), diagonal.numpy()]), right.numpy())
    assert_close(factor.solve(right).numpy(), exact, rtol=0, atol=1e-6 * abs(exact).max())
    assert float(factor.log_det()) == pytest.approx(np.log(1 - rho**2), abs=1e-6)


@pytest.mark.parametrize("length", [5, 100])
def test_an_indefinite_matrix_gives_nan_and_spares_the_rest_of_its_batch(length):
    diagonal, off = system(length, 2)
    diagonal[0, 3] = -1
    assert TridiagonalFactor(diagonal, off).log_det().isnan().tolist() == [True, False]


@pytest.mark.parametrize("length", [1, 2, 7, 64, 101])
def test_the_scan_equals_a_loop(length):
    inputs = [torch.randn(shape, dtype=torch.float64, requires_grad=True) for shape in ((length,), (3, length))]
    values = [inputs[1][:, 0] + 0 * inputs[0][0]]
    for time in range(1, length):
        values.append(inputs[0][time] * values[-1] + inputs[1][:, time])
    found, exact = linear_recursion(*inputs), torch.stack(values, -1)
    assert_close(found, exact)
    assert_close(*(torch.autograd.grad(each.square().sum(), inputs, materialize_grads=True) for each in (found, exact)))


def test_nothing_is_read_on_the_host():
    diagonal = torch.ones(2, 200, device="meta", requires_grad=True)
    factor = TridiagonalFactor(diagonal, diagonal[:, 1:])
    (linear_recursion(diagonal, factor.solve(diagonal, diagonal)).sum() + factor.log_det().sum()).backward()
    assert diagonal.grad.shape == (2, 200)


@pytest.mark.parametrize("length", LENGTHS)
def test_push_is_a_root_of_the_inverse_and_pull_is_its_transpose(length):
    diagonal, off = system(length)
    factor, identity = TridiagonalFactor(diagonal, off), torch.eye(length, dtype=torch.float64)
    pushed = factor.push(identity)
    assert_close(pushed.T @ pushed, dense(diagonal, off).inverse())
    assert_close(factor.pull(identity), pushed.T)
