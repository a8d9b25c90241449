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


class GaussianGibbs:
    """For each column its margin and then its latent values; and last the correlation, from their scatter matrix."""

    def __init__(self, target: Target, state: State) -> None:
        self.target, chains = target, len(state.position)
        at_once = target.at_once(chains, 4 * target.dim**2)
        self.block = make_block(target, state, target.numbers, at_once, overrelax=target.has_latent, cheap=True)
        self.margins = {
            at: HarmonicHMC(target.guess(target.margins.columns[at].size), target.at_once(chains, target.rows), True)
            for at in target.margins.joint
        }
        self._latent = [not bool(each.all()) for each in target.fixed.exact.T]
        self._bounds = _by_column(target.fixed)
        self._left: tuple[Tensor, Conditional] | None = None

    def disperse(self, state: State) -> None:
        self._sweep(state, None)
        numbers = state.position[:, : self.target.numbers]
        self._set(state, self.block.disperse(self._conditional(state), numbers, state.inclusion))

    def settle(self, state: State, moves: int) -> None:
        """Move the latent cells alone."""
        for _ in range(moves):
            self._sweep(state, math.inf, margins=False)

    def step(self, state: State, progress: float) -> Tensor:
        """Returns which chains diverged."""
        divergent = self._sweep(state, progress)
        numbers = state.position[:, : self.target.numbers] if self.margins else state.position
        numbers, state.inclusion, failed = self.block.step(self._conditional(state), numbers, state.inclusion, progress)
        self._set(state, numbers)
        return divergent | failed

    def _set(self, state: State, numbers: Tensor) -> None:
        state.position = torch.cat([numbers, state.position[:, self.target.numbers :]], -1) if self.margins else numbers

    def _scale_tril(self, position: Tensor, inclusion: Tensor) -> Tensor:
        return self.target.family.scale_tril(self.target.free(position, inclusion))  # type: ignore[attr-defined]

    def _conditional(self, state: State) -> Conditional:
        if self._left is not None and self._left[0] is state.scores:
            return self._left[1]
        target, columns = self.target, state.scores.mT
        # Any square root of the scatter matrix serves. With fewer rows than columns the table is the smaller one.
        root = columns
        if target.rows > 2 * target.dim:
            values, vectors = torch.linalg.eigh(columns @ columns.mT)
            root = vectors * values.abs().sqrt().unsqueeze(-2)

        def log_density(numbers: Tensor, inclusion: Tensor) -> Tensor:
            factor = self._scale_tril(numbers, inclusion)
            squares = torch.linalg.solve_triangular(factor, root, upper=False).square().sum((-2, -1))
            log_determinant = factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)
            return (
                target.family.log_prior(target.free(numbers, inclusion)) - target.rows * log_determinant - squares / 2
            )

        self._left = state.scores, log_density
        return log_density

    def _sweep(self, state: State, progress: float | None, margins: bool = True) -> Tensor:
        """Step 1 of the paper's scheme. With no ``progress``, the margins are dispersed instead."""
        target, divergent = self.target, torch.zeros_like(state.position[:, 0], dtype=torch.bool)
        if not (target.has_latent or self.margins):
            return divergent
        precision = torch.cholesky_inverse(self._scale_tril(state.position, state.inclusion))
        columns, bounds = state.scores.mT.clone(memory_format=torch.contiguous_format), dict(enumerate(self._bounds))
        if target.ranks is not None:
            bounds |= zip(target.ranks.columns.tolist(), _by_column(target.ranks.intervals(state.scores)), strict=True)
        free = target.margins.split(state.position[:, target.numbers :])
        for at, latent in enumerate(self._latent):
            if not latent and at not in free:
                continue
            mean, scale = conditional(precision, columns, at)
            if at in free:
                if margins:
                    free[at], failed = self._move_margin(at, free[at], mean, scale, progress)
                    divergent = divergent | failed
                bounds[at] = self._cells(at, free[at])[:2]
            # An exact cell is an interval of no width.
            columns[:, at] = draw_between(*bounds[at], mean, scale) if latent else bounds[at][0]
        state.scores = columns.mT
        if free:
            state.position = torch.cat([state.position[:, : target.numbers], *free.values()], -1)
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
        return margin.cells(margin.parameters(free), batch["lower"][:, at], batch["upper"][:, at], batch.get("x"))


def _by_column(cells: Intervals) -> list[tuple[Tensor, Tensor]]:
    return list(zip(cells.lower.mT.contiguous().unbind(-2), cells.upper.mT.contiguous().unbind(-2), strict=True))
