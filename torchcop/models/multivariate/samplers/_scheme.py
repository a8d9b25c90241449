"""Which moves make up an iteration, and the loop that runs them."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchcop.copulas.latent import log_density
from torchcop.copulas.latent.gibbs import gaussian_sweep
from torchcop.inference.chains import ChainPlan, Chains
from torchcop.inference.diagnostics import Samples
from torchcop.models.base import Batch
from torchcop.models.multivariate.samplers._augmented import Augmented
from torchcop.models.multivariate.samplers._gaussian import GaussianGibbs
from torchcop.models.multivariate.samplers._target import State, Target

if TYPE_CHECKING:
    from torchcop.models.multivariate.model import Multivariate

# Shares of the complete data's information. The cheap move is repeated until an iteration is worth the first. Under the
# second, the costly move pays. Above the third, the latent rows need not move every time.
_ENOUGH, _TOO_LITTLE, _NEARLY_COMPLETE = 0.15, 0.04, 0.9
_MOST_ROUNDS = 4
# Iterations between the dearer moves grow by one for every so many cells, up to a limit.
_SMALL_TABLE, _LONGEST_PERIOD, _SHORTEST_COSTLY_PERIOD = 2500, 8, 3
# A costly move first runs in this many iterations in a row, so that even a short warm-up tunes it.
_TUNING_MOVES = 12
_SETTLING_MOVES = 10


@torch.no_grad()
def sample(model: Multivariate, batch: Batch, plan: ChainPlan, start: Samples | None = None) -> Chains:
    """Draw from a prepared model's posterior.

    Args:
        model: The model.
        batch: Its encoded rows.
        plan: The size of the run.
        start: For each chain, the values of the sites ``"copula"`` and ``"margins"``. By default the chains are
            dispersed around the model's first estimate.

    Returns:
        The draws, as ``model.report`` names them.
    """
    target = Target(model, batch)
    state = initial_state(target, model.start.to(batch["lower"]), plan.chains, start)
    if not state.position.shape[-1]:
        return Chains({})
    scheme = Scheme(target, state)
    if start is None:
        scheme.disperse(state)
    positions: list[Tensor] = []
    inclusions: list[Tensor] = []
    divergences = torch.zeros_like(state.position[:, 0])
    for iteration in plan.iterations(scheme, state, positions, inclusions, divergences):
        # The first estimate of a discrete table's dependence is too weak, so the choice is made again.
        if 0 < iteration in (plan.warmup // 16, plan.warmup // 4):
            scheme.review(state)
        divergent = scheme.step(state, iteration / plan.warmup if iteration < plan.warmup else 1.0)
        if iteration >= plan.warmup:
            positions.append(state.position)
            inclusions.append(state.inclusion)
            divergences += divergent
    sites = target.sites(torch.stack(positions, 1), torch.stack(inclusions, 1))
    return Chains(model.report(sites), int(divergences.sum()))


class Scheme:
    """A few cheap moves in every iteration, and now and then a costly one if the latent values hold those back.

    The cheap move draws the parameters given complete data. The costly one holds sequential shares fixed instead, at
    ten to a hundred times the cost. To run both is to interweave a sufficient and an ancillary augmentation (Yu and
    Meng 2011).
    """

    def __init__(self, target: Target, state: State) -> None:
        self.target = target
        gaussian = target.family.name == "gaussian" and (target.has_latent or not target.margins.size)
        self.cheap = GaussianGibbs(target, state) if gaussian else Augmented(target, state, sequential=False)
        self.costly: Augmented | None = None
        self.period = min(math.ceil(target.rows * target.dim / _SMALL_TABLE), _LONGEST_PERIOD)
        self.costly_period = max(self.period, _SHORTEST_COSTLY_PERIOD)
        self.rounds = 1
        self._steps = self._costly_steps = 0
        if target.has_latent:
            self.cheap.settle(state, _SETTLING_MOVES)
        if not target.log_prior(state.position, state.inclusion).add(self._log_copula(state)).isfinite().all():
            raise FloatingPointError("The log density is not finite where the chains start.")
        self.review(state)

    def review(self, state: State) -> None:
        """Choose the moves. This must not be called after the warm-up."""
        if not self.target.has_latent or self.costly is not None:
            return
        share = observed_information(self.target, state)
        if isinstance(self.cheap, Augmented):
            self.cheap.period = 4 if share > _NEARLY_COMPLETE else 1
        self.rounds = math.ceil(_ENOUGH / max(share, _ENOUGH / _MOST_ROUNDS))
        if share < _TOO_LITTLE:
            self.costly = Augmented(self.target, state, sequential=True)
            if isinstance(self.cheap, GaussianGibbs):
                # The costly move takes the margins with it.
                self.cheap.period = None

    def disperse(self, state: State) -> None:
        self.cheap.disperse(state)

    def step(self, state: State, progress: float) -> Tensor:
        """One iteration. Returns which chains diverged."""
        ranks, count, self._steps = self.target.ranks, self._steps, self._steps + 1
        if ranks is not None and count % self.period == 0:
            copula = self.target.copula(state.position, state.inclusion)
            state.scores = ranks.stretch(state.scores, lambda table: log_density(copula, table).sum(-1), progress < 1)
        divergent = torch.stack([self.cheap.step(state, progress) for _ in range(self.rounds)]).any(0)
        if self.costly is None or (count % self.costly_period and self._costly_steps >= _TUNING_MOVES):
            return divergent
        self._costly_steps += 1
        return divergent | self.costly.step(state, progress)

    def _log_copula(self, state: State) -> Tensor:
        return log_density(self.target.copula(state.position, state.inclusion), state.scores).sum(-1)


def initial_state(target: Target, estimate: Tensor, chains: int, start: Samples | None) -> State:
    """The chains at ``start`` or else at the estimate, with latent values drawn as if the columns were independent."""
    if target.selection is not None:
        estimate = target.selection.complete(estimate)
    defaults = {"copula": estimate, "margins": target.margins.initial().to(estimate)}
    free, margins = ((start or {}).get(name, each).to(estimate).expand(chains, -1) for name, each in defaults.items())
    numbers, inclusion = free[:, : target.numbers], free[:, target.numbers :]
    if target.selection is not None:
        numbers = numbers * inclusion[:, target.selection.owners]
    position = torch.cat([numbers, margins], -1)
    cells = target.cells(position)[0]
    scores = cells.lower.expand(chains, -1, -1)
    if target.has_latent:
        scores = cells.place(torch.randn_like(scores))[0]
    return State(position, inclusion, scores if target.ranks is None else target.ranks.initial(scores))


def observed_information(target: Target, state: State) -> float:
    """Roughly, the least share of the complete data's information on a parameter that the observed data hold.

    Data augmentation needs about two iterations over this share for each independent draw. It is judged as if the
    copula were Gaussian: a cell counts by how much of its variance given the rest of its row is removed by its
    interval.
    """
    columns, chains = state.scores.mT, len(state.scores)
    identity = torch.eye(target.dim).to(columns)
    precision = torch.linalg.inv((columns @ columns.mT + identity) / (target.rows + 1))
    cells = target.cells(state.position, None if target.ranks is None else target.ranks.intervals(state.scores))[0]
    cells = cells._replace(exact=target.fixed.exact)
    change = gaussian_sweep(precision, cells, state.scores) - state.scores
    hidden = (change.square() * precision.diagonal(dim1=-2, dim2=-1).unsqueeze(-2)).sum(0) / (2 * chains)
    interval = ~(cells.exact | cells.missing)
    typical = ((hidden * interval).sum(0) / interval.sum(0).clamp(min=1)).clamp(max=1)
    seen = (1 - typical * interval) * ~cells.missing
    share = (seen.T @ seen / target.rows + identity).min()
    if target.margins.joint:
        # A margin is estimated more sharply given the other columns' scores than it is given their values.
        sharpness = precision.diagonal(dim1=-2, dim2=-1).mean(0)[target.margins.joint].max()
        share = share.minimum(1 / sharpness)
    return float(share)
