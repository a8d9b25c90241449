"""The Gaussian copula's own sampler (Pitt, Chan and Kohn 2006; Smith 2013, section 4.1)."""

import math

import torch
from torch import Tensor

from torchcop.copulas.latent import Intervals
from torchcop.copulas.latent.gibbs import conditional, draw_between
from torchcop.inference.harmonic import HarmonicHMC
from torchcop.models._table.column import ColumnCells
from torchcop.models.multivariate.samplers._parameters import make_block
from torchcop.models.multivariate.samplers._target import Conditional, State, Target
from torchcop.special.truncated import log_normal_mass

# Collapsed, the margins mix faster than the correlation does, and cost more.
_MARGIN_PERIOD = 2


class GaussianGibbs:
    """For each column its margin and then its latent values; and last the correlation, from their scatter matrix.

    Attributes:
        period: The margins move in one step of this many, or never if it is None.
    """

    def __init__(self, target: Target, state: State) -> None:
        self.target, chains = target, len(state.position)
        self.block = make_block(target, self._position(state), target.at_once(chains, 4 * target.dim**2), cheap=True)
        self.margins = {
            at: HarmonicHMC(target.guess(target.margins.columns[at].size), target.at_once(chains, target.rows), True)
            for at in target.margins.joint
        }
        self.period: int | None = _MARGIN_PERIOD
        self._steps = 0
        self._latent = [not bool(each.all()) for each in target.fixed.exact.T]
        self._bounds = dict(enumerate(_by_column(target.fixed)))
        # The position that the bounds belong to, and the scores that the last density does.
        self._bounded: Tensor | None = None
        self._left: tuple[Tensor, Conditional] | None = None

    def disperse(self, state: State) -> None:
        self._sweep(state, None)
        position = self._position(state)
        self._move(state, position, self.block.disperse(self._conditional(state, position), position, state.inclusion))

    def settle(self, state: State, moves: int) -> None:
        """Move the latent cells alone."""
        for _ in range(moves):
            self._sweep(state, 0.0, margins=False)

    def step(self, state: State, progress: float) -> Tensor:
        """Returns which chains diverged."""
        divergent = self._sweep(state, progress, self.period is not None and self._steps % self.period == 0)
        position, self._steps = self._position(state), self._steps + 1
        moved, state.inclusion, failed = self.block.step(
            self._conditional(state, position), position, state.inclusion, progress
        )
        self._move(state, position, moved)
        return divergent | failed

    def resumed(self) -> None:
        self._left = None

    def _position(self, state: State) -> Tensor:
        """The correlation's numbers, and the log scales of any ranked columns."""
        target = self.target
        numbers = state.position[:, : target.numbers] if target.margins.size else state.position
        return numbers if target.ranks is None else torch.cat([numbers, target.ranks.log_scales(state.scores)], -1)

    def _move(self, state: State, old: Tensor, new: Tensor) -> None:
        target, size = self.target, self.target.numbers
        if target.ranks is not None:
            state.scores = state.scores * target.ranks.factors((new - old)[:, size:], target.dim).unsqueeze(-2)
            new = new[:, :size]
        state.position = self._bounded = torch.cat([new, state.position[:, size:]], -1) if self.margins else new

    def _scale_tril(self, position: Tensor, inclusion: Tensor) -> Tensor:
        return self.target.family.scale_tril(self.target.free(position, inclusion))  # type: ignore[attr-defined]

    def _conditional(self, state: State, now: Tensor) -> Conditional:
        if self._left is not None and self._left[0] is state.scores:
            return self._left[1]
        # Any square root of the scatter matrix serves. With few rows, the table itself is small enough.
        target, root = self.target, state.scores.mT
        if target.rows > 2 * target.dim:
            values, vectors = torch.linalg.eigh(root @ root.mT)
            root = vectors * values.abs().sqrt().unsqueeze(-2)

        def log_density(position: Tensor, inclusion: Tensor) -> Tensor:
            factor, scaled = self._scale_tril(position, inclusion), root
            log_volume = -factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)
            if target.ranks is not None:
                change = (position - now)[..., target.numbers :]
                scaled = root * target.ranks.factors(change, target.dim).unsqueeze(-1)
                log_volume = log_volume + change.sum(-1)
            squares = torch.linalg.solve_triangular(factor, scaled, upper=False).square().sum((-2, -1))
            return target.family.log_prior(target.free(position, inclusion)) + target.rows * log_volume - squares / 2

        self._left = state.scores, log_density
        return log_density

    def _sweep(self, state: State, progress: float | None, margins: bool = True) -> Tensor:
        """Step 1 of the paper's scheme. With no ``progress``, the margins are dispersed instead."""
        target, divergent = self.target, torch.zeros_like(state.position[:, 0], dtype=torch.bool)
        if not (target.has_latent or self.margins):
            return divergent
        precision = torch.cholesky_inverse(self._scale_tril(state.position, state.inclusion))
        columns, bounds = state.scores.mT.clone(memory_format=torch.contiguous_format), self._bounds
        if target.ranks is not None:
            bounds |= zip(target.ranks.columns.tolist(), _by_column(target.ranks.intervals(state.scores)), strict=True)
        free = target.margins.split(state.position[:, target.numbers :])
        for at, latent in enumerate(self._latent):
            if not latent and at not in free:
                continue
            mean, scale = conditional(precision, columns, at)
            if at in free and margins:
                free[at], failed = self._move_margin(at, free[at], mean, scale, progress)
                divergent = divergent | failed
            if at in free and (margins or self._bounded is not state.position):
                bounds[at] = self._cells(at, free[at])[:2]
            # An exact cell is an interval of no width.
            columns[:, at] = draw_between(*bounds[at], mean, scale) if latent else bounds[at][0]
        state.scores = columns.mT
        if free:
            state.position = self._bounded = torch.cat([state.position[:, : target.numbers], *free.values()], -1)
        return divergent

    def _move_margin(
        self, at: int, free: Tensor, mean: Tensor, scale: Tensor, progress: float | None
    ) -> tuple[Tensor, Tensor | bool]:
        """Step 1(a): a margin's parameters given the other columns' scores, with its own integrated out."""
        exact = self.target.fixed.exact[:, at]

        def log_density(position: Tensor) -> Tensor:
            lower, upper, total = self._cells(at, position)
            point = lower.masked_fill(~exact, 0.0)
            total = total + exact * (point.square() - ((point - mean) / scale).square()) / 2
            if self._latent[at]:
                low, high = lower.masked_fill(exact, -math.inf), upper.masked_fill(exact, math.inf)
                total = total + log_normal_mass((low - mean) / scale, (high - mean) / scale)
            return total.sum(-1) + self.target.margins.log_prior(position)

        if progress is None:
            return self.margins[at].disperse(log_density, free), False
        free, record = self.margins[at].step(log_density, free, progress)
        return free, record.divergent

    def _cells(self, at: int, free: Tensor) -> ColumnCells:
        margin, batch = self.target.margins.columns[at], self.target.batch
        return margin.cells(margin.parameters(free), batch["lower"][..., at], batch["upper"][..., at], batch.get("x"))


def _by_column(cells: Intervals) -> list[tuple[Tensor, Tensor]]:
    return list(zip(cells.lower.mT.contiguous().unbind(-2), cells.upper.mT.contiguous().unbind(-2), strict=True))
