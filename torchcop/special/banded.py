"""Tridiagonal systems and linear recursions, batched and differentiable, in O(T) work and O(log T) operations.

Time is the last axis throughout.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

_DENSE = 34  # Under this length one dense Cholesky factorisation is cheaper than another halving.


class TridiagonalFactor:
    r"""A square root :math:`P = LL'` of a positive definite tridiagonal matrix, by cyclic reduction.

    Eliminating every other unknown leaves a tridiagonal system of half the length. That is Cholesky's method in another
    order, and is as stable. A matrix that is not positive definite gives NaN.

    Args:
        diagonal: Shape ``(..., T)``.
        off_diagonal: Shape ``(..., T - 1)``, or ``(..., 1)`` if its entries are equal. The batch shapes broadcast.
    """

    def __init__(self, diagonal: Tensor, off_diagonal: Tensor) -> None:
        self.length = length = diagonal.shape[-1]
        halvings = max(math.ceil(math.log2(length / _DENSE)), 0)
        self._spare = -length % 2**halvings
        # The last off-diagonal entry is zero at every level, so a roll can stand for a shift.
        off = pad(off_diagonal.expand(*off_diagonal.shape[:-1], length - 1), (0, self._spare + 1))
        diagonal = pad(diagonal, (0, self._spare), value=1.0)
        self._levels: list[tuple[Tensor, Tensor, Tensor]] = []
        for _ in range(halvings):
            (even, odd), (before, after) = _split(diagonal), _split(off)
            scale = even.rsqrt()
            before, after = before * scale, after * scale.roll(-1, -1)
            diagonal = torch.addcmul(torch.addcmul(odd, before, before, value=-1), after, after, value=-1)
            off = -after * before.roll(-1, -1)
            self._levels.append((scale, before, after))
        band = torch.diag_embed(off[..., :-1], -1)
        root, failed = torch.linalg.cholesky_ex(torch.diag_embed(diagonal) + band + band.mT)
        self._root = root.masked_fill(failed[..., None, None] > 0, math.nan)

    def log_det(self) -> Tensor:
        r""":math:`\log |P|`, of shape ``(...)``."""
        total = self._root.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        for scale, _, _ in self._levels:
            total = total - scale.log().sum(-1)
        return 2 * total

    def solve(self, right: Tensor, noise: Tensor | None = None) -> Tensor:
        r""":math:`P^{-1} b + L'^{-1} e`. For standard normal ``noise`` that is a draw from :math:`N(P^{-1}b, P^{-1})`.

        Args:
            right: :math:`b`, of shape ``(..., T)``.
            noise: :math:`e`, likewise. By default zero.
        """
        right, whitened = pad(right, (0, self._spare)), []
        noise = None if noise is None else pad(noise, (0, self._spare))
        for scale, before, after in self._levels:
            even, odd = _split(right)
            white = even * scale
            right = torch.addcmul(torch.addcmul(odd, before, white, value=-1), after, white.roll(-1, -1), value=-1)
            if noise is not None:
                own, noise = _split(noise)
                white = white + own
            whitened.append(white)
        white = torch.linalg.solve_triangular(self._root, right.unsqueeze(-1), upper=False)
        white = white if noise is None else white + noise.unsqueeze(-1)
        odd = torch.linalg.solve_triangular(self._root.mT, white, upper=True).squeeze(-1)
        for (scale, before, after), white in zip(reversed(self._levels), reversed(whitened), strict=True):
            odd = _join(scale * (torch.addcmul(white, before, odd, value=-1) - (after * odd).roll(1, -1)), odd)
        return odd[..., : self.length]


def linear_recursion(coefficient: Tensor, shock: Tensor) -> Tensor:
    r""":math:`x_t = a_t x_{t-1} + b_t` from :math:`x_1 = b_1`, by a parallel scan.

    Args:
        coefficient: :math:`a`, which broadcasts with ``shock``. Shape ``(..., 1)`` gives an AR(1) process.
        shock: :math:`b`, of shape ``(..., T)``.
    """
    coefficient, shock = torch.broadcast_tensors(coefficient, shock)
    if (length := shock.shape[-1]) < 2:
        return shock
    (even_factor, odd_factor), (even, odd) = (_split(pad(each, (0, length % 2))) for each in (coefficient, shock))
    odd = linear_recursion(odd_factor * even_factor, torch.addcmul(odd, odd_factor, even))
    return _join(torch.addcmul(even, even_factor, pad(odd[..., :-1], (1, 0))), odd)[..., :length]


def _split(values: Tensor) -> tuple[Tensor, ...]:
    return values.view(*values.shape[:-1], -1, 2).unbind(-1)


def _join(even: Tensor, odd: Tensor) -> Tensor:
    return torch.stack([even, odd], -1).flatten(-2)
