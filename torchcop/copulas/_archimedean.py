"""What the Archimedean families share."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcop.copulas import _plain
from torchcop.copulas._parameters import join_kinds
from torchcop.copulas.base import Copula
from torchcop.copulas.chain import Link, UniformLink
from torchcop.copulas.point import Point
from torchcop.special import Probability

_FROM_VIEW: dict[str, Callable[[Tensor], Probability]] = {
    "value": Probability,
    "log": Probability.from_log,
    "log_complement": Probability.from_log_complement,
}


class ArchimedeanCopula(Copula):
    r""":math:`C(u) = \psi(\sum_j \psi^{-1}(u_j))` for a generator :math:`\psi`.

    Any of its columns have the same family's copula, so the methods below take their dimension from their input. Given
    :math:`k` columns, the cdf of another is a ratio of :math:`k`-th derivatives of :math:`\psi`, and depends on them
    through their joint cdf alone (McNeil and Nešlehová 2009).
    """

    _splits_by_row = True
    _block_entries = 2**17  # The kernels work in place, so more rows fit the cache.

    def __init__(self, dim: int, parameters: Mapping[str, Any], validate_args: bool | None) -> None:
        if isinstance(dim, int | np.integer) and dim < 2:
            raise ValueError(f"{type(self).__name__} needs a dim of at least 2, not {dim}.")
        super().__init__(dim, parameters, validate_args=validate_args)

    # What a family defines

    def _log_density(self, u: Probability) -> Tensor:
        """For ``u`` of shape ``(..., columns)``, however far in the tails."""
        raise NotImplementedError

    def _plain_log_density(self, u: Point) -> Tensor | None:
        """The same for two columns by a cheaper formula, or None unless that is known to be accurate."""
        return None

    def _joint(self, u: Probability) -> Probability:
        """The cdf at ``u`` of shape ``(..., columns)``."""
        raise NotImplementedError

    def _conditional_cdf(self, u: Probability, known: Probability, count: int) -> Probability:
        """The cdf of a column, given ``count`` others whose joint cdf is ``known``."""
        raise NotImplementedError

    def _conditional_quantile(self, w: Probability, known: Probability, count: int) -> Probability:
        raise NotImplementedError

    # What follows from that

    def _log_prob(self, u: Point) -> Tensor:
        plain = self._plain_log_density(u) if len(u) == 2 and u.device.type == "cpu" else None
        return self._log_density(u.whole.finite()) if plain is None else plain

    def _by_kernel(self, kernel: Callable[..., _plain.Result], u: Point, view: str) -> Tensor | None:
        """The log density by a kernel that takes this view of the columns, if it will."""

        def careful(first: Tensor, second: Tensor, *parameters: Tensor) -> Tensor:
            copula = self._copy()
            copula.__dict__.update(zip(self._parameter_names, parameters, strict=True))
            return copula._log_density(_FROM_VIEW[view](torch.stack(torch.broadcast_tensors(first, second), -1)))

        parameters = (getattr(self, name) for name in self._parameter_names)
        return _plain.evaluate(kernel, careful, *u.columns(view), *parameters)

    def _log_cdf(self, u: Point) -> Tensor:
        return self._joint(u.whole.finite()).log

    def _h(self, u: Probability, known: Probability, given: int) -> Probability:
        return self._conditional_cdf(u.finite(), known.finite(), 1)

    def _h_inverse(self, w: Probability, known: Probability, given: int) -> Probability:
        return self._conditional_quantile(w.finite(), known.finite(), 1)

    def _chain(self, order: tuple[int, ...]) -> Link:
        return _FirstLink(self)

    def _select(self, columns: tuple[int, ...]) -> Copula:
        new = self._copy()
        new._event_shape = torch.Size((len(columns),))
        return new


class _FirstLink(UniformLink):
    def __init__(self, copula: ArchimedeanCopula) -> None:
        self.copula = copula

    def given(self, u: Probability) -> Link:
        return _LaterLink(self.copula, (u,), u.finite())


class _LaterLink(Link):
    def __init__(self, copula: ArchimedeanCopula, columns: tuple[Probability, ...], joint: Probability) -> None:
        self.copula, self.columns, self.joint = copula, columns, joint

    def log_prob(self, u: Probability) -> Tensor:
        log_density = self.copula._log_prob(Point.of(*self.columns, u))
        return log_density if len(self.columns) == 1 else log_density - self.copula._log_prob(Point.of(*self.columns))

    def cdf(self, u: Probability) -> Probability:
        return self.copula._conditional_cdf(u.finite(), self.joint, len(self.columns))

    def quantile(self, w: Probability) -> Probability:
        return self.copula._conditional_quantile(w.finite(), self.joint, len(self.columns))

    def given(self, u: Probability) -> Link:
        return _LaterLink(self.copula, (*self.columns, u), self.copula._joint(Point.of(self.joint, u.finite()).whole))


class Measures:
    """Dependence measures on their way to becoming parameters.

    The work is done in float64, and its results go back to the dtype given. Python numbers stay Python numbers, and so
    keep their precision until they meet a tensor.
    """

    def __init__(self, family: type[Copula], validate_args: bool | None, *values: Any) -> None:
        given = [torch.tensor(each) if isinstance(each, np.ndarray) else each for each in values]
        self._kind = join_kinds([(each.dtype, each.device) for each in given if isinstance(each, Tensor)])
        self._name, self._validate = family.__name__, Copula._validate_args if validate_args is None else validate_args
        device = "cpu" if self._kind is None else self._kind[1]
        self.values = [torch.as_tensor(each, dtype=torch.float64, device=device) for each in given]
        self.resolution = torch.finfo(torch.float64 if self._kind is None else self._kind[0]).eps

    def require(self, valid: Tensor, need: str, *shown: Tensor) -> None:
        """With validation, refuse the first element that is not ``valid``. ``need`` has a field for each ``shown``."""
        if self._validate and not valid.is_meta and not valid.all():
            numbers = [f"{each.detach().expand(valid.shape)[~valid][0].item():.7g}" for each in shown]
            raise ValueError(f"{self._name} needs {need.format(*numbers)}.")

    def parameter(self, value: Tensor) -> Any:
        return value.tolist() if self._kind is None else value.to(self._kind[0])


def theta_from_tau(
    family: type[Copula], tau: Any, inverse: Callable[[Tensor], Tensor], signed: bool, validate_args: bool | None
) -> Any:
    """``inverse(tau)``, once ``tau`` is seen to be in (-1, 1) if it may be ``signed``, and in [0, 1) if not."""
    measures = Measures(family, validate_args, tau)
    (tau,) = measures.values
    valid, interval = (tau.abs() < 1, "(-1, 1)") if signed else ((tau >= 0) & (tau < 1), "[0, 1)")
    measures.require(valid, f"a Kendall's tau in {interval}, but got {{}}", tau)
    return measures.parameter(inverse(tau))


def lower_tail(theta: Tensor) -> Tensor:
    r""":math:`2^{-1/\theta}`, and 0 for :math:`\theta \le 0`."""
    # At the clamp the power has already underflowed.
    return torch.exp2(-1 / theta.clamp(min=1e-4))


def upper_tail(theta: Tensor) -> Tensor:
    r""":math:`2 - 2^{1/\theta}`."""
    return -2 * torch.expm1(np.log(2) * (1 - theta) / theta)
