"""Data augmentation for any family: the latent cells row by row, and then all the parameters given their shares."""

import math

import torch
from torch import Tensor

from torchcop.copulas import Copula
from torchcop.copulas.latent import Intervals, log_density
from torchcop.models.multivariate.samplers._parameters import make_block
from torchcop.models.multivariate.samplers._placement import Marginal, Placement, Sequential
from torchcop.models.multivariate.samplers._target import Conditional, State, Target

_PROPOSALS = 2
_INDEPENDENT_SHARE = 0.2
_ROW_ACCEPTANCE = 0.45
_MOST_ROWS_APART = 0.7


class Augmented:
    """One move of the latent rows and one of the parameters. With no latent cell, only the second is left.

    Args:
        target: The posterior.
        state: Where the chains are.
        sequential: Whether the shares are :class:`Sequential` rather than :class:`Marginal`.

    Attributes:
        period: The latent rows move in one step of this many.
    """

    def __init__(self, target: Target, state: State, sequential: bool) -> None:
        self.target, self.sequential, self.period = target, sequential, 1
        latent = ~target.fixed.exact.all(-1)
        if sequential and latent.sum() > _MOST_ROWS_APART * target.rows:
            latent = torch.ones_like(latent)
        self.latent, self.complete = latent.nonzero()[:, 0], (~latent).nonzero()[:, 0]
        self.placement: Placement = Marginal()
        if sequential:
            self.placement = Sequential(target.copula(state.position, state.inclusion), target.fixed.rows(self.latent))
        # Under sequential shares the ranked columns keep their intervals. Otherwise their scales move too.
        self._rescaled = None if sequential else target.ranks
        self.block = make_block(target, self._position(state), target.at_once(len(state.position)))
        self._step_sizes = state.scores.new_ones(len(self.latent), 1)
        self._steps = 0
        # What the last step left, which serves again unless another move has changed the state since.
        self._left: tuple[Tensor, Tensor, Tensor, Conditional | None] | None = None

    def disperse(self, state: State) -> None:
        ranked = self._ranked(state)
        shares, position = self._locate(state, ranked), self._position(state)
        moved = self.block.disperse(self._conditional(state, ranked, shares), position, state.inclusion)
        self._move(state, ranked, shares, moved)

    def settle(self, state: State, moves: int) -> None:
        """Move the latent rows alone."""
        for _ in range(moves):
            ranked = self._ranked(state)
            self._place(state, ranked, self._refresh(state, ranked, self._locate(state, ranked), tune=True))

    def step(self, state: State, progress: float) -> Tensor:
        """Returns which chains diverged."""
        target, self._steps = self.target, self._steps + 1
        ranked, left = self._ranked(state), self._left
        if left is not None and ranked is None and left[0] is state.scores and left[1] is state.position:
            shares, conditional = left[2:]
        else:
            shares, conditional = self._locate(state, ranked), None
        if target.has_latent and self._steps % self.period == 0:
            shares, conditional = self._refresh(state, ranked, shares, progress < 1), None
            if not self._scores_follow or self._rescaled:
                self._place(state, ranked, shares)
        conditional = conditional or self._conditional(state, ranked, shares)
        moved, state.inclusion, divergent = self.block.step(
            conditional, self._position(state), state.inclusion, progress
        )
        self._move(state, ranked, shares, moved)
        self._left = state.scores, state.position, shares, conditional
        return divergent

    def resumed(self) -> None:
        self._left = None if self._left is None else (*self._left[:3], None)

    @property
    def _scores_follow(self) -> bool:
        """Whether the scores change with the parameters."""
        return self.sequential or self.target.margins.size > 0

    def _position(self, state: State) -> Tensor:
        ranks = self._rescaled
        return state.position if ranks is None else torch.cat([state.position, ranks.log_scales(state.scores)], -1)

    def _move(self, state: State, ranked: Intervals | None, shares: Tensor, moved: Tensor) -> None:
        if (ranks := self._rescaled) is not None:
            moved, log_scales = moved.tensor_split([state.position.shape[-1]], -1)
            state.scores = ranks.rescale(state.scores, log_scales)[0]
            ranked = ranks.points(state.scores)
        state.position = moved
        if self._scores_follow:
            self._place(state, ranked, shares)

    def _ranked(self, state: State) -> Intervals | None:
        ranks = self.target.ranks
        return None if ranks is None else (ranks.intervals if self.target.has_latent else ranks.points)(state.scores)

    def _latent_rows(self, state: State, ranked: Intervals | None) -> tuple[Copula, Intervals]:
        cells = self.target.cells(state.position, ranked)[0]
        return self.target.copula(state.position, state.inclusion), self._rows(cells)

    def _rows(self, cells: Intervals) -> Intervals:
        return cells.rows(self.latent) if len(self.complete) else cells

    def _locate(self, state: State, ranked: Intervals | None) -> Tensor:
        scores = state.scores[:, self.latent]
        return self.placement.locate(*self._latent_rows(state, ranked), scores) if len(self.latent) else scores

    def _place(self, state: State, ranked: Intervals | None, shares: Tensor) -> None:
        cells = self.target.cells(state.position, ranked)[0]
        state.scores = cells.lower.expand_as(state.scores)
        if len(self.latent):
            if self.sequential:
                copula = self.target.copula(state.position, state.inclusion)
                scores = self.placement.place(copula, self._rows(cells), shares)[0]
            else:
                scores = self._rows(cells).place(shares)[0]
            state.scores = state.scores.index_copy(1, self.latent, scores.expand_as(shares))

    def _conditional(self, state: State, ranked: Intervals | None, shares: Tensor) -> Conditional:
        target, ranks, size = self.target, self._rescaled, state.position.shape[-1]
        scores = state.scores if target.has_latent or ranks else target.fixed.lower

        def log_joint(position: Tensor, inclusion: Tensor) -> Tensor:
            table, own, total = scores, ranked, target.log_prior(position[..., :size], inclusion)
            if ranks is not None:
                table, log_weight = ranks.rescale(scores, position[..., size:])
                own, total = ranks.points(table), total + log_weight
            copula = target.copula(position, inclusion)
            if not self._scores_follow:
                return total + log_density(copula, table).sum(-1)
            cells, log_margins = target.cells(position[..., :size], own)
            return total + log_margins + self._given_shares(copula, cells, shares)

        return log_joint

    def _given_shares(self, copula: Copula, cells: Intervals, shares: Tensor) -> Tensor:
        if not len(self.latent):
            return log_density(copula, cells.lower).sum(-1)
        if self.sequential:
            total = self.placement.weigh(copula, self._rows(cells), shares).sum(-1)
            complete = cells.lower[..., self.complete, :]
            return total + log_density(copula, complete).sum(-1) if len(self.complete) else total
        placed, log_width = self._rows(cells).place(shares)
        return log_width.sum((-2, -1)) + log_density(copula, cells.lower.index_copy(-2, self.latent, placed)).sum(-1)

    def _refresh(self, state: State, ranked: Intervals | None, shares: Tensor, tune: bool) -> Tensor:
        """A Metropolis step for each row by itself, among a few proposals that leave the standard normal invariant.

        With a step size of 1 they are independent of the current shares. A row whose weights vary too much for that
        learns a smaller one, which makes it the multiple-proposal Crank-Nicolson step of Glatt-Holtz et al. (2024).
        """
        bold = torch.rand_like(shares[..., :1]) < _INDEPENDENT_SHARE
        size = torch.where(bold, 1.0, self._step_sizes.clamp(max=1))
        kept = (1 - size.square()).sqrt()
        centre = kept * shares + size * torch.randn_like(shares)
        proposals = kept * centre + size * shares.new_empty(_PROPOSALS, *shares.shape).normal_()
        weights = self.placement.weigh(*self._latent_rows(state, ranked), torch.cat([shares[None], proposals]))
        weights = weights.nan_to_num(-math.inf, -math.inf, -math.inf).expand(_PROPOSALS + 1, *shares.shape[:-1])
        own, others = weights[:1], weights[1:]
        pick = (others - torch.empty_like(others).exponential_().log()).argmax(0, keepdim=True)
        acceptance = (
            (others.logsumexp(0) - others.scatter(0, pick, own).logsumexp(0)).exp().nan_to_num(0.0).clamp(max=1)
        )
        if tune:
            error = ((acceptance.unsqueeze(-1) - _ROW_ACCEPTANCE) * ~bold).mean(0)
            self._step_sizes = (self._step_sizes * (error * 2 / (self._steps + 9) ** 0.5).exp()).clamp(0.01, 1.5)
        accepted = (torch.rand_like(acceptance) < acceptance).unsqueeze(-1)
        return torch.where(accepted, proposals.take_along_dim(pick.unsqueeze(-1), 0)[0], shares)
