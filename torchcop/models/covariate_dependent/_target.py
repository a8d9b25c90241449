"""The posterior as every method of inference sees it: blocks of coefficients, and rows that depend on them."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchcop.copulas.point import Point
from torchcop.models.covariate_dependent._families import Family, Predictors
from torchcop.models.covariate_dependent._margins import Margins
from torchcop.special import Probability

COPULA = -1


class Block(NamedTuple):
    r"""The coefficients of one feature.

    Those that the indicators leave out are zero. The others, :math:`I`, have the prior
    :math:`N(m_I, P_{II}^{-1})`, which is the whole prior given those zeros (Li and Kang 2018, section 3.2).

    Attributes:
        name: The feature's name.
        part: The position of the series whose margin it belongs to, or ``COPULA``.
        design: Of shape ``(rows, size)``, with the intercept first. None for a GARCH margin's free numbers, which act
            on each row through all the rows before it.
        mean: :math:`m`, which is zero for every slope.
        precision: :math:`P`, in which the intercept is independent of the slopes.
        groups: For each indicator, the positions of the coefficients that it switches.
    """

    name: str
    part: int
    design: Tensor | None
    mean: Tensor
    precision: Tensor
    groups: tuple[tuple[int, ...], ...] = ()

    @property
    def size(self) -> int:
        return len(self.mean)

    def predictor(self, coefficients: Tensor) -> Tensor:
        """From ``(..., size)`` to ``(..., rows)``, or to ``(..., 1)`` for a constant, which is much quicker to use."""
        return coefficients if self.design is None or self.size == 1 else coefficients @ self.design.mT


class InclusionPrior(NamedTuple):
    """Each of a block's indicators is 1 with one ``probability``, or with a shared one that has beta ``shapes``."""

    probability: float = 0.5
    shapes: tuple[float, float] | None = None

    def log_prob(self, count: Tensor, total: int | Tensor) -> Tensor:
        """Of any one pattern in which ``count`` of ``total`` indicators are 1."""
        count = count.double()
        if self.shapes is None:
            return count * math.log(self.probability) + (total - count) * math.log1p(-self.probability)
        a, b = self.shapes
        whole = (torch.zeros_like(count) + total + a + b).lgamma()
        constant = math.lgamma(a + b) - math.lgamma(a) - math.lgamma(b)
        return (count + a).lgamma() + (total - count + b).lgamma() - whole + constant


_EVEN_ODDS = InclusionPrior()


@dataclass(frozen=True)
class Target:
    """The likelihood of some rows, in float64. Predictors may have any batch on the left, and so may results.

    Attributes:
        blocks: The margins' first, series by series, and then the copula's.
        family: The copula.
        margins: The margins.
        y: Of shape ``(..., rows, series)``: a split t's values in their own units, and a fixed margin's normal scores,
            whose constant log density counts as 0 here. A joint GARCH margin reads its rows from the panel instead.
        missing: Which cells are missing, or None if none is. They hold finite numbers in ``y``, and scores of 0.
        inclusion: The indicators' prior.
        two_stage: Whether the margins' coefficients are to learn nothing from the copula.
        first: The position of the first row among those that the margins have seen.
        weight: How many rows of a stream each row stands for in :meth:`log_likelihood`, or None for one.
    """

    blocks: Sequence[Block]
    family: Family
    margins: Margins
    y: Tensor
    missing: Tensor | None = None
    inclusion: InclusionPrior = _EVEN_ODDS
    two_stage: bool = False
    first: int = 0
    weight: Tensor | None = None

    @property
    def rows(self) -> int:
        return self.y.shape[-2]

    @property
    def series(self) -> int:
        return self.y.shape[-1]

    @property
    def size(self) -> int:
        return sum(block.size for block in self.blocks)

    @property
    def slices(self) -> list[slice]:
        """Where each block lies in the flat vector of coefficients."""
        end = 0
        return [slice(end, end := end + block.size) for block in self.blocks]

    def split(self, flat: Tensor) -> dict[str, Tensor]:
        return {block.name: flat[..., at] for block, at in zip(self.blocks, self.slices, strict=True)}

    def predictors(self, flat: Tensor) -> dict[str, Tensor]:
        pieces = flat.split([block.size for block in self.blocks], -1)
        return {block.name: block.predictor(piece) for block, piece in zip(self.blocks, pieces, strict=True)}

    def prior(self) -> tuple[Tensor, Tensor]:
        """The mean and the precision of the flat vector, with every coefficient in."""
        precision = torch.block_diag(*(block.precision for block in self.blocks))
        return torch.cat([block.mean for block in self.blocks]), precision

    def margin(self, column: int, predictors: Predictors) -> tuple[Tensor, Probability]:
        """One series' log density and cdf in each row. They are 0 and 1/2 where it is missing."""
        log_density, u = self._margins([column], predictors, True)[0]
        assert u is not None
        return log_density, u

    def margin_density(self, column: int, predictors: Predictors) -> Tensor:
        """The first of those alone, at a fraction of the cost."""
        return self._margins([column], predictors, False)[0][0]

    def all_margins(self, predictors: Predictors) -> tuple[list[Tensor], list[Probability]]:
        both = self._margins(range(self.series), predictors, True)
        return [log_density for log_density, _ in both], [u for _, u in both if u is not None]

    def copula(self, predictors: Predictors, uniforms: Sequence[Probability]) -> Tensor:
        """The copula's log density in each row."""
        return self.family.log_density(predictors, Point.of(*uniforms), self.missing)

    def log_likelihood(self, predictors: Predictors) -> Tensor:
        """Of each row. In two stages, no gradient goes from the copula to the margins."""
        densities, uniforms = self.all_margins(predictors)
        if self.two_stage:
            uniforms = [_detached(u) for u in uniforms]
        total = sum(densities, self.copula(predictors, uniforms))
        return total if self.weight is None else total * self.weight

    def _margins(
        self, columns: Iterable[int], predictors: Mapping[str, Tensor], cdf: bool
    ) -> list[tuple[Tensor, Probability | None]]:
        return self.margins.evaluate(list(columns), predictors, self.y, self.missing, self.first, cdf)


def _detached(u: Probability) -> Probability:
    return Probability.from_logs(u.log.detach(), u.log_complement.detach())
