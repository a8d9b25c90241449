"""A copula joined to its margins."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchcop.copulas import _cell_chain, _cell_measures
from torchcop.copulas._columns import Columns
from torchcop.copulas._in_data_units import InDataUnits, add_margins
from torchcop.copulas._mass import log_mass
from torchcop.copulas._parameters import join_kinds
from torchcop.copulas.base import Copula
from torchcop.copulas.joint_conditional import ConditionalJoint
from torchcop.copulas.point import Point
from torchcop.margins.base import check_unit_interval
from torchcop.special import Probability
from torchcop.special._host import known_to_hold


class JointDistribution(InDataUnits):
    r"""The distribution with the cdf :math:`C(F_1(y_1), \ldots, F_d(y_d))` (Sklar 1959). Its event shape is ``(dim,)``.

    With continuous margins the density is :math:`c(F_1(y_1), \ldots) \prod_j f_j(y_j)`. A discrete value stands for the
    interval :math:`(F_j(y_j^-), F_j(y_j)]`, over which :math:`c` is integrated, so ``log_prob`` is a true mass. How,
    and how accurately, depends on the number of discrete columns:

    - One: a difference of two conditional cdfs, or the integral of the conditional density where that would cancel.
    - Two or three: quadrature placed to suit each row, to about 1e-9. Four: the same, to about 1e-8, or 1e-5 for very
      unlikely rows.
    - More: the sequential estimate of Geweke, Hajivassiliou and Keane on fixed quasi-random nodes. It is deterministic
      and differentiable. Its log is within 1e-4 to 1e-2 for plausible rows, but can be off by 1 for a row that strong
      dependence makes very unlikely.

    An Archimedean cdf of up to eight discrete columns is differenced instead, for the rows where that is safe. A vine
    whose order cannot start with the continuous columns may count as having one discrete column more.

    Args:
        copula: :math:`C`.
        margins: A list with one univariate distribution for each column, or one distribution whose last batch dimension
            is the column. The latter takes no loop over continuous columns. Batch shapes broadcast with the copula's.
        validate_args: Whether a value outside its margin's support is an error, rather than of log density -inf. It
            overrides the settings of the copula and the margins.
        nodes: The size of the sequential estimate, by default 1024. If given, it serves from three discrete columns up.
    """

    def __init__(
        self,
        copula: Copula,
        margins: Distribution | Sequence[Distribution],
        validate_args: bool | None = None,
        *,
        nodes: int | None = None,
    ) -> None:
        if not isinstance(copula, Copula):
            raise ValueError(f"copula must be a torchcop copula, but got {type(copula).__name__}.")
        if nodes is not None and (not isinstance(nodes, int) or nodes < 1):
            raise ValueError(f"nodes must be a positive whole number, not {nodes!r}.")
        columns = Columns(margins, copula.dim)
        self.margins, self.nodes = margins if isinstance(margins, Distribution) else tuple(margins), nodes
        kind = join_kinds([*columns.kinds, *([copula._kind] if copula._kind else [])])
        super().__init__(copula, columns, [copula.batch_shape, *columns.batch_shapes], kind, any(columns.discrete))
        self._validate_args = JointDistribution._validate_args if validate_args is None else validate_args
        if validate_args:
            copula._validate_parameters()
            for margin in columns.margins:
                # torch checks parameters only in its constructor.
                Distribution.__init__(copy.copy(margin), margin.batch_shape, validate_args=True)

    @property
    def dim(self) -> int:
        return self.copula.dim

    def log_prob(self, value: Tensor) -> Tensor:
        """The log density, mass, or mixture of the two at ``value``, of shape ``(..., dim)``."""
        copula, margins, y, dtype = self._admit(value)
        shared = not copula.batch_shape and not any(margins.batch_shapes)
        logs, _ = self._log_densities(margins, y)
        if not self._has_cells:
            log_copula = (
                copula._in_blocks(lambda part, rows: part._log_prob(margins.point(rows)), y)
                if shared
                else copula._log_prob(margins.point(y))
            )
        elif shared and all(margins.discrete) and y.shape[:-1].numel() > 16 and known_to_hold(y.isfinite()):
            # Counts repeat, and each distinct row may cost an integral.
            rows, where = y.detach().reshape(-1, self.dim).unique(dim=0, return_inverse=True)
            cells = margins.cells(rows, margins.log_densities(rows)[0])
            log_copula = log_mass(copula, cells, self.nodes)[where].view(y.shape[:-1])
        else:
            log_copula = log_mass(copula, margins.cells(y, logs), self.nodes)
        return self._result(add_margins(log_copula, logs, margins), y, dtype)

    def cdf(self, value: Tensor) -> Tensor:
        """The probability that every column is at most its entry of ``value``, which need not be in the support."""
        copula, margins, y, dtype = self._admit(value)
        point = margins.point(y)
        # On a face the answer is known, and should not carry the rounding of the nearest point inside.
        u, rest = point.value, margins.complement(point).value
        on_face = (u == 0).any(-1) | ((rest != 0).sum(-1) <= 1)
        return self._result(torch.where(on_face, u.amin(-1), copula._log_cdf(point).exp()), y, dtype)

    def rosenblatt(self, value: Tensor) -> Tensor:
        """Each column's cdf given the columns before it, which maps draws to independent uniforms.

        A discrete column's result is drawn uniformly from the jump of that cdf (Brockwell 2007), so it is random.
        Without validation, a row outside the support gives NaN.
        """
        copula, margins, y, dtype = self._admit(value)
        logs, inside = self._log_densities(margins, y)
        if self._has_cells:
            shape = torch.broadcast_shapes(y.shape[:-1], self.batch_shape)
            result = _cell_chain.rosenblatt(copula, margins.cells(y, logs), shape, self.nodes)
        else:
            result = copula._rosenblatt(margins.point(y))
        possible = margins.possible(logs, inside)
        return self._result(torch.where(possible.all(-1, True), result.value, math.nan), y, dtype, self.event_shape)

    def inverse_rosenblatt(self, w: Tensor) -> Tensor:
        """The inverse of :meth:`rosenblatt`, which maps independent uniforms to draws. It is never random."""
        copula, margins, w, dtype = self._admit(w)
        if self._validate_args and not w.is_meta:
            check_unit_interval(w)
        outside = ~((w >= 0) & (w <= 1))
        point = Point(Probability(w.masked_fill(outside, 0.5)))
        if self._has_cells:
            result = _cell_chain.inverse_rosenblatt(copula, margins, point, self.nodes)
        else:
            result = margins.quantile(copula._inverse_rosenblatt(point))
        return self._result(result.masked_fill(outside.any(-1, True), math.nan), w, dtype, self.event_shape)

    def condition(self, values: Mapping[int, Tensor | float], *, particles: int = 256) -> ConditionalJoint:
        """The distribution of the other columns, in their order, given ``{column: value}`` in data units.

        A discrete value conditions on its whole interval. The density and cdf of the result are ratios of this
        distribution's masses, and as accurate as those. Draws are exact if at most one given column is discrete and the
        copula can put the given columns first, continuous ones leading. Otherwise they are picked by importance weight,
        each from ``particles`` proposals, and this warns with an ``ApproximationWarning``.
        """
        return ConditionalJoint(self, values, particles)

    @property
    def mean(self) -> Tensor:
        """The margins' means. Categories count as their codes."""
        return self._moment("mean")

    @property
    def variance(self) -> Tensor:
        return self._moment("variance")

    def kendall_tau(self, i: int = 0, j: int = 1) -> Tensor:
        """The probability that two draws are concordant in two columns, less that they are discordant.

        For continuous margins that is the copula's. Ties count as neither, so with a discrete margin it is Kendall's
        tau-a, which cannot reach 1. It is then a sum over the support, whose extent is read on the host.
        """
        return self._measure("kendall_tau", i, j)

    def spearman_rho(self, i: int = 0, j: int = 1) -> Tensor:
        r"""12 times the covariance of two columns' mid-distribution values :math:`(F(y^-) + F(y)) / 2`.

        For continuous margins that is the copula's. For the sample coefficient with average ranks, divide by
        :math:`\sqrt{1 - \sum p^3}` for each discrete margin, which is ``spearman_rho(i, i).sqrt()``.
        """
        return self._measure("spearman_rho", i, j)

    def tail_dependence(self, i: int = 0, j: int = 1) -> tuple[Tensor, Tensor]:
        """The copula's lower and upper tail dependence. With a discrete margin the limits need not exist."""
        if self._is_discrete(i, j):
            raise NotImplementedError(
                "Tail dependence is not defined for a discrete margin. For the copula's, use .copula.tail_dependence()."
            )
        lower, upper = self.copula._to(*self._own_kind()).tail_dependence(i, j)
        return lower.expand(self.batch_shape), upper.expand(self.batch_shape)

    def __repr__(self) -> str:
        return f"JointDistribution({self.copula!r}, {self.margins!r})"

    def _draw(self, copula: Copula, shape: torch.Size) -> Point:
        return copula.expand(self.batch_shape)._rsample(shape)

    def _moment(self, name: str) -> Tensor:
        return self._margins.to(*self._own_kind()).moment(name).expand(self.batch_shape + self.event_shape)

    def _is_discrete(self, *columns: int) -> bool:
        return any(self._margins.discrete[self.copula._column(column)] for column in columns)

    def _measure(self, name: str, i: int, j: int) -> Tensor:
        dtype, device = self._own_kind()
        if not self._is_discrete(i, j):
            return getattr(self.copula._to(dtype, device), name)(i, j).expand(self.batch_shape)
        copula, margins = self._cast(dtype, device)
        columns = sorted((copula._column(i), copula._column(j)))
        grid = _cell_measures.Grid(copula, margins, columns[0], columns[1], len(self.batch_shape))
        return getattr(grid, name)().to(dtype).expand(self.batch_shape)
