"""The independence copula."""

from torch import Tensor

from torchcop.copulas.base import Copula
from torchcop.copulas.chain import Link, UniformLink
from torchcop.copulas.point import Point


class IndependenceCopula(Copula):
    r"""Independent uniforms: :math:`C(u) = \prod_j u_j`.

    Args:
        dim: The number of columns.
    """

    def __init__(self, dim: int = 2, validate_args: bool | None = None) -> None:
        super().__init__(dim, validate_args=validate_args)

    def _log_prob(self, u: Point) -> Tensor:
        # Through the input, so that the result has a gradient, of zero, and a NaN is not hidden.
        return (0 * u.value).sum(-1)

    def _log_cdf(self, u: Point) -> Tensor:
        return u.log.sum(-1)

    def _chain(self, order: tuple[int, ...]) -> Link:
        return UniformLink()

    def _rosenblatt(self, u: Point) -> Point:
        return u

    def _inverse_rosenblatt(self, w: Point) -> Point:
        return w

    def _select(self, columns: tuple[int, ...]) -> Copula:
        return IndependenceCopula(len(columns), validate_args=False)._to(self._dtype(), self._device())

    def _kendall_tau(self, i: int, j: int) -> Tensor:
        return self._new(0)

    def _spearman_rho(self, i: int, j: int) -> Tensor:
        return self._new(0)

    def _tail_dependence(self, i: int, j: int) -> tuple[Tensor, Tensor]:
        return self._new(0), self._new(0)
