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
        whitened = self._eliminate(right)
        if noise is not None:
            whitened = [white + own for white, own in zip(whitened, self._by_level(noise), strict=True)]
        return self._substitute(whitened)

    def push(self, white: Tensor) -> Tensor:
        r""":math:`L'^{-1} e`, which turns standard normal values ``(..., T)`` into a draw from :math:`N(0, P^{-1})`."""
        return self._substitute(self._by_level(white))

    def pull(self, gradient: Tensor) -> Tensor:
        r""":math:`L^{-1} b`, the transpose of :meth:`push`. At :math:`b = Px` it is the inverse of :meth:`push`."""
        *evens, odd = self._eliminate(gradient)
        for even in reversed(evens):
            odd = _join(even, odd)
        return odd[..., : self.length]

    def _by_level(self, values: Tensor) -> list[Tensor]:
        """The entries that each halving eliminates, and then those that are left."""
        odd, evens = self._padded(values), []
        for _ in self._levels:
            even, odd = _split(odd)
            evens.append(even)
        return [*evens, odd]

    def _eliminate(self, right: Tensor) -> list[Tensor]:
        right, whitened = self._padded(right), []
        for scale, before, after in self._levels:
            even, odd = _split(right)
            whitened.append(white := even * scale)
            right = torch.addcmul(torch.addcmul(odd, before, white, value=-1), after, white.roll(-1, -1), value=-1)
        return [*whitened, torch.linalg.solve_triangular(self._root, right.unsqueeze(-1), upper=False).squeeze(-1)]

    def _substitute(self, whitened: list[Tensor]) -> Tensor:
        odd = torch.linalg.solve_triangular(self._root.mT, whitened[-1].unsqueeze(-1), upper=True).squeeze(-1)
        for (scale, before, after), white in zip(reversed(self._levels), reversed(whitened[:-1]), strict=True):
            odd = _join(scale * (torch.addcmul(white, before, odd, value=-1) - (after * odd).roll(1, -1)), odd)
        return odd[..., : self.length]

    def _padded(self, values: Tensor) -> Tensor:
        return pad(values, (0, self._spare)) if self._spare else values.contiguous()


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
