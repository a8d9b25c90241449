"""Moves between models: many indicators at once, with the other parameters carried along."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchcop.inference.harmonic import HarmonicHMC
from torchcop.inference.hmc import evaluate
from torchcop.inference.maximize import maximize
from torchcop.models._families.selection_base import SelectingFamily
from torchcop.models.multivariate.samplers._submodel import Quadratic
from torchcop.models.multivariate.samplers._target import Conditional

_ACCEPTANCE = 0.4
_BOLDEST = 0.8
_ODDS_PERIOD, _MEMORY = 4, 60
_WEIGHT_OF_MODE = 20


class Jumps:
    """Reversible jumps, and then a Hamiltonian step within each chain's model.

    A quadratic stands in for the log posterior, and gives every model a Gaussian. A jump keeps the parameters'
    standardised values under those Gaussians (Green 2003), so its acceptance is nearly the ratio of the models'
    posterior probabilities, even if parameters are collinear. Each indicator is proposed to flip at a rate that follows
    its posterior odds, which are learnt in the warm-up (Griffin, Łatuszyński and Steel 2021).

    Args:
        family: The prior.
        kernel: Fits the curvature and tunes the Hamiltonian step.
        position: The start ``(chain, n)``. Entries after the family's numbers are in every model.
        most_jumps: A limit on the proposals of one step.
    """

    def __init__(self, family: SelectingFamily, kernel: HarmonicHMC, position: Tensor, most_jumps: int) -> None:
        self.family, self.kernel, self.most_jumps = family, kernel, most_jumps
        extra = [family.edges] * (position.shape[-1] - family.numbers)
        self.owners = torch.tensor([*family.owners, *extra], device=position.device)
        self.quadratic: Quadratic | None = None
        self.boldness, self._tuned = 0.5, 0
        self.probability = position.new_full((family.edges,), 0.5)
        self._evidence = torch.zeros_like(self.probability)
        # Excluded numbers are zero, so each number starts at its mean over the chains that include it.
        self._mode = position.sum(0) / (position != 0).sum(0).clamp(min=1)
        self._sum, self._count = torch.zeros_like(self._mode), torch.zeros_like(self._mode)

    def disperse(self, conditional: Conditional, position: Tensor, inclusion: Tensor) -> Tensor:
        return self.kernel.disperse(lambda each: conditional(each, inclusion), position)

    def step(
        self, conditional: Conditional, position: Tensor, inclusion: Tensor, progress: float
    ) -> tuple[Tensor, Tensor, Tensor]:
        if self.kernel.refit_is_due(position, progress) or self.quadratic is None:
            self.quadratic = (self._fit_nested if self.family.nested else self._fit_apart)(conditional, position)
        if progress < 1 or not self._tuned:
            self._learn_odds(conditional, position, inclusion)
        position, inclusion = self._jump(conditional, position, inclusion, progress < 1)

        def log_density(each: Tensor) -> Tensor:
            return conditional(each, inclusion)

        active = self._active(inclusion)
        state, record = self.kernel.trajectories.step(
            log_density, evaluate(log_density, position), self.quadratic.given(active), progress < 1
        )
        if 0.1 < progress < 1:
            self._sum, self._count = self._sum + (state.position * active).sum(0), self._count + active.sum(0)
        return state.position * active, inclusion, record.divergent

    def _active(self, inclusion: Tensor) -> Tensor:
        return torch.nn.functional.pad(inclusion, (0, 1), value=1.0)[..., self.owners] > 0

    def _jump(self, conditional: Conditional, position: Tensor, inclusion: Tensor, tune: bool) -> tuple[Tensor, Tensor]:
        assert self.quadratic is not None
        active = self._active(inclusion)
        model = self.quadratic.given(active)
        white = model.whiten(position)
        weight = conditional(position, inclusion) - model.log_density(white)
        # Every model stays within reach, however sure the warm-up was.
        odds, floor = self.probability / (1 - self.probability), 0.1 / max(self.family.edges, 5)
        add, drop = (self.boldness * each.clamp(floor, 1) for each in (odds, 1 / odds))
        jumps, accepted = min(math.ceil(1.5 / self.boldness), self.most_jumps), torch.zeros_like(weight)
        for _ in range(jumps):
            flips = (torch.rand_like(inclusion) < torch.where(inclusion > 0, drop, add)).to(inclusion)
            proposal = (inclusion - flips).abs()
            white = torch.where(active, white, torch.randn_like(white))
            model = self.quadratic.given(self._active(proposal))
            moved = model.place(white)
            new_weight = conditional(moved, proposal) - model.log_density(white)
            log_ratio = new_weight - weight + ((proposal - inclusion) * (drop / add).log()).sum(-1)
            acceptance = log_ratio.nan_to_num(-math.inf, -math.inf).clamp(max=0).exp()
            taken, accepted = torch.rand_like(acceptance) < acceptance, accepted + acceptance
            position, inclusion = (
                torch.where(taken[:, None], *each) for each in ((moved, position), (proposal, inclusion))
            )
            weight, active = torch.where(taken, new_weight, weight), self._active(inclusion)
        if tune:
            error = float(accepted.mean()) / jumps - _ACCEPTANCE
            self.boldness = min(max(self.boldness * math.exp(2 * error / self._tuned**0.5), 1e-3), _BOLDEST)
        return position, inclusion

    def _learn_odds(self, conditional: Conditional, position: Tensor, inclusion: Tensor) -> None:
        """A moving average of each indicator and of its probability given the others, as the quadratic has it."""
        assert self.quadratic is not None
        self._tuned += 1
        if self.family.nested and self._tuned % _ODDS_PERIOD == 1:
            full = torch.ones_like(inclusion)
            gradient = evaluate(lambda each: conditional(each, full), position).gradient
            gains = self.quadratic.given(self._active(inclusion)).gains(position, gradient)
            self._evidence = gains[:, : self.family.edges].nan_to_num(0.0) + self.family.log_slab_at_zero
        expected = (self._evidence + self.family.prior_log_odds(inclusion)).sigmoid()
        rate = max(1 / self._tuned**0.75, 1 / _MEMORY)
        # The starting indicators are no evidence.
        seen = expected if self._tuned == 1 else (expected + inclusion) / 2
        self.probability = self.probability.lerp(seen.mean(0), rate).clamp(1e-9, 1 - 1e-9)

    def _fit_nested(self, conditional: Conditional, position: Tensor) -> Quadratic:
        """To leave a number out is to set it to zero, so the expansion can be around the chains as they are."""
        full = position.new_ones(self.family.edges)
        self.kernel.refit(lambda each: conditional(each, full), position)
        gradient = evaluate(lambda each: conditional(each, full), position).gradient.nan_to_num(0.0, 0.0, 0.0)
        return Quadratic(self.kernel.metric.precision(), position.mean(0), gradient.mean(0), nested=True)

    def _fit_apart(self, conditional: Conditional, position: Tensor) -> Quadratic:
        """Independence may be at the edge of a pair's range or outside it, so this expands at the full model's mode."""
        full, kernel, origin = position.new_ones(self.family.edges), self.kernel, self._mode

        def log_density(each: Tensor) -> Tensor:
            return conditional(each, full)

        if self.quadratic is None:
            kernel.refit(log_density, origin.expand_as(position))
        best = maximize(
            lambda white: log_density((origin + kernel.metric.push(white)).expand_as(position)).mean(),
            torch.zeros_like(origin),
            iterations=8,
        )
        self._mode = origin + kernel.metric.push(best.position)
        centre = (self._sum + _WEIGHT_OF_MODE * self._mode) / (self._count + _WEIGHT_OF_MODE)
        kernel.refit(log_density, centre.expand_as(position))
        quadratic = Quadratic(kernel.metric.precision(), centre, torch.zeros_like(centre), nested=False)
        # Laplace's approximation to each edge's Bayes factor, with all the others in.
        at, singles = centre.expand_as(position), (1 - torch.eye(len(full)).to(full)).unsqueeze(1)
        without = torch.cat([conditional(at, each).mean(-1) for each in singles.split(kernel.at_once)])
        widths = full.new_zeros(len(full) + 1).index_add(0, self.owners, (2 * math.pi / quadratic.diagonal).log() / 2)
        evidence = log_density(at).mean() - without - self.family.prior_log_odds(full) + widths[:-1]
        self._evidence = evidence.nan_to_num(0.0)
        return quadratic
