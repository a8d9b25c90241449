"""The filter: each day's copula density given the days before it, and what is then believed about the states.

Given the past factors and mixing variables, the series' states are independent. So a particle is a history of those
few common variables, and carries a small filter for each series. The one approximation that more particles do not
remove is that a series' filter is a normal distribution, whose moments are updated by quadrature. Where the
states are few, a plain particle filter does without it.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchcop.inference.diagnostics import Samples
from torchcop.inference.path_guide import LOG_ROOT_TWO_PI
from torchcop.models._table.draws import repeatable
from torchcop.models.dynamic_factor._filter_beliefs import Beliefs, normal_rule
from torchcop.models.dynamic_factor._filter_common import Common, Day, Nodes
from torchcop.models.dynamic_factor._integrals import Days
from torchcop.models.dynamic_factor._layout import BlockLayout
from torchcop.models.dynamic_factor._structure import Cells, Structure
from torchcop.models.state_space._filter import _resample

REPLICATES = 4
_CELLS_A_DAY, _FEWEST_PARTICLES, _MOST_PARTICLES = 2**18, 16, 256
_CELLS_AT_ONCE, _FIRST_STEPS, _LAST_STEPS = 2**16, 8, 60
_FEW_STATES, _TILTS, _ENOUGH_SHARE = 8, 6, 0.2


class Filter:
    """The filter of constant states, which is exact. The others subclass it; :func:`filter_for` picks one.

    Args:
        structure: The model.
        p: One set of its parameters.
        particles: In each replicate. By default, as many as suit the panel's size.
        replicates: Independent filters, whose particles lie side by side.
    """

    def __init__(self, structure: Structure, p: Samples, particles: int | None, replicates: int) -> None:
        self.structure, self.p, self.particles, self.replicates = structure, p, 1, replicates

    def first(self) -> Beliefs:
        """Before any day is seen."""
        return Beliefs.first(self.structure.dynamics, self.p, self.replicates * self.particles)

    def ahead(self, beliefs: Beliefs) -> Beliefs:
        return beliefs.ahead(self.structure.dynamics, self.p)

    def walk(self, beliefs: Beliefs, cells: Cells, start: int) -> Iterator[tuple[Tensor, Beliefs]]:
        """For each day, the replicates' log copula densities and the beliefs once it is seen.

        Args:
            beliefs: About the first of the days, before it is seen.
            cells: The days.
            start: The number of the first day. It seeds the day, so that a pass in pieces is the same as in one.
        """
        size = max(_CELLS_AT_ONCE // self.structure.series, 1)
        for done in range(0, cells.seen.shape[-1], size):
            some = Cells._make(None if each is None else each[..., done : done + size] for each in cells)
            values, log_margins = self.structure.law.values(self.p, some.scores)
            log_margins, days = (log_margins * some.seen).sum(0), Day(values, some.seen)
            known = self._foresee(days, some.covariates)
            for at, count in enumerate(some.seen.sum(0).tolist()):
                # One series alone says nothing about dependence.
                log_density = values.new_zeros(self.replicates)
                if count > 1:
                    day = Day(*(each[:, at : at + 1] for each in days))
                    covariates = None if some.covariates is None else some.covariates[..., at : at + 1]
                    with repeatable(values.device, start + done + at):
                        log_joint, beliefs = self._update(beliefs, day, covariates, known[..., at : at + 1])
                    log_density = log_joint - log_margins[at]
                yield log_density, beliefs
                beliefs = self.ahead(beliefs)

    def _foresee(self, days: Day, covariates: Tensor | None) -> Tensor:
        """What can be worked out for many days at once, with time last."""
        return self.structure.log_joint(self.p, self._usual_loadings(covariates), *days)

    def _update(self, beliefs: Beliefs, day: Day, covariates: Tensor | None, known: Tensor) -> tuple[Tensor, Beliefs]:
        """The replicates' log densities of the day's auxiliary values, and the beliefs given those."""
        return known.expand(self.replicates), beliefs

    def _usual_loadings(self, covariates: Tensor | None) -> Tensor:
        return self.structure.loadings(self.p, self.p["loading_mean"].unsqueeze(-1), covariates)

    def _select(self, beliefs: Beliefs, log_weights: Tensor) -> tuple[Tensor, Beliefs]:
        """The log of each replicate's mean weight, and its particles resampled."""
        first = self.particles * torch.arange(self.replicates, device=log_weights.device).unsqueeze(-1)
        chosen = (_resample(log_weights) + first).flatten()
        return log_weights.logsumexp(-1) - math.log(self.particles), beliefs.take(chosen)


class SeriesFilter(Filter):
    """For states of each series' own. A particle draws the day's common variables from about their mode."""

    def __init__(self, structure: Structure, p: Samples, particles: int | None, replicates: int) -> None:
        super().__init__(structure, p, particles, replicates)
        self._common = Common(structure, p)
        self._nodes, self._weights = normal_rule(structure.layout.shape[1], p["loading_mean"])
        affordable = _CELLS_A_DAY // (REPLICATES * structure.series * len(self._weights))
        self.particles = particles or min(max(affordable, _FEWEST_PARTICLES), _MOST_PARTICLES)

    def _foresee(self, days: Day, covariates: Tensor | None) -> Tensor:
        """The modes under the long-run loadings, which start each day's search."""
        nodes = Nodes.of(self._usual_loadings(covariates).unsqueeze(2), days.values.new_ones(1))
        return self._common.climb(self._common.guess(days), nodes, days, _FIRST_STEPS).mode

    def _update(self, beliefs: Beliefs, day: Day, covariates: Tensor | None, known: Tensor) -> tuple[Tensor, Beliefs]:
        typical = self._quadrature(beliefs.pooled(self.replicates), covariates)
        peak = self._common.climb(known.expand(-1, self.replicates), typical, day, _LAST_STEPS, early=True)
        common, log_proposal = peak.draw(self.particles)
        log_density, shares = self._common.weigh(common, self._quadrature(beliefs, covariates), day)
        return self._select(beliefs.reweighted(self._nodes, shares), log_density.view_as(log_proposal) - log_proposal)

    def _quadrature(self, beliefs: Beliefs, covariates: Tensor | None) -> Nodes:
        states = beliefs.at(self._nodes.unsqueeze(-1))
        loadings = loadings_of(self.structure, self.p, states.flatten(2), covariates)
        return Nodes.of(loadings.unflatten(2, states.shape[2:]), self._weights)


class JointFilter(Filter):
    """For few states: a particle holds values of them all, and the common variables are integrated out."""

    _usual_particles = 1024

    def __init__(self, structure: Structure, p: Samples, particles: int | None, replicates: int) -> None:
        super().__init__(structure, p, particles, replicates)
        self._free = structure.layout.free(p["loading_mean"].device)[..., None, None]
        cheap = structure.law.group_count == 1 and "skewness" not in p
        cheap &= not structure.covariates or structure.series <= _FEW_STATES
        self.particles = particles or (self._usual_particles if cheap else self._usual_particles // 4)

    def _foresee(self, days: Day, covariates: Tensor | None) -> Tensor:
        return days.values[:0]

    def _update(self, beliefs: Beliefs, day: Day, covariates: Tensor | None, known: Tensor) -> tuple[Tensor, Beliefs]:
        shape = (*beliefs.mean.shape[:2], self.replicates, self.particles)
        tilt = beliefs.mean.new_zeros(*shape[:-1], 1)
        # On a surprising day few particles count. The innovations are then drawn again, about their weighted mean.
        for _ in range(_TILTS):
            noise = tilt + tilt.new_empty(shape).normal_()
            states = beliefs.at(noise.flatten(2).unsqueeze(2))[:, :, 0]
            log_joint = self._log_joint(states, day, covariates, known[..., 0]).view(shape[2:])
            log_weights = log_joint + (tilt * (tilt / 2 - noise)).sum((0, 1))
            shares = log_weights.softmax(-1)
            if float(shares.square().sum(-1).mean()) * _ENOUGH_SHARE * self.particles < 1:
                break
            tilt = (noise * shares).sum(-1, keepdim=True) * self._free
        return self._select(Beliefs(states, torch.zeros_like(beliefs.covariance)), log_weights)

    def _log_joint(self, states: Tensor, day: Day, covariates: Tensor | None, known: Tensor) -> Tensor:
        return self.structure.log_joint(self.p, loadings_of(self.structure, self.p, states, covariates), *day)


class BlockFilter(JointFilter):
    """For blocks of series that share all their loadings, at a cost a particle that does not grow with the series."""

    _usual_particles = 512

    def _foresee(self, days: Day, covariates: Tensor | None) -> Tensor:
        """Sums ``(kinds, blocks, groups, time)`` over the series that share their loadings and mixing variable."""
        terms = [torch.ones_like(days.values), days.values.square(), days.values]
        if "skewness" in self.p:
            skewness = self.p["skewness"].unsqueeze(-1).expand_as(days.values)
            terms += [days.values * skewness, skewness.square(), skewness]
        layout = self.structure.layout
        assert isinstance(layout, BlockLayout)
        blocks, groups = (one_hot(each).to(days.values) for each in (layout.blocks, self.structure.law.groups))
        members = blocks.unsqueeze(-1) * groups.unsqueeze(-2)
        return torch.einsum("ibg,kit->kbgt", members, torch.stack(terms) * days.seen)

    def _log_joint(self, states: Tensor, day: Day, covariates: Tensor | None, known: Tensor) -> Tensor:
        structure, p, sums = self.structure, self.p, known
        loadings, sizes = structure.layout.unit_loadings(states), sums[0].sum(-1)
        total = 1 + loadings.square().sum(1)
        gram = torch.tensordot(sizes, loadings.unsqueeze(1) * loadings.unsqueeze(2), 1)
        root = Beliefs(states[:1], (gram + torch.eye(len(gram)).to(gram).unsqueeze(-1)).unsqueeze(0)).root()[0]
        whitened: list[Tensor] = []
        for row, each in zip(root, (loadings * total.sqrt().unsqueeze(1)).unbind(1), strict=True):
            whitened.append((each - sum(row[at] * done for at, done in enumerate(whitened))) / row[len(whitened)])
        pulls = torch.stack(whitened).permute(2, 0, 1)
        # Squares and products are scaled by q, and plain sums are pulled onto the factors.
        parts = [(pulls @ each).mT if kind % 3 == 2 else total.T @ each for kind, each in enumerate(sums) if kind]
        constant = sizes @ total.log() / 2 - root.diagonal().log().sum(-1) - LOG_ROOT_TWO_PI * sizes.sum()
        return constant + structure.law.integrate(p, Days(sums[0].sum(0, keepdim=True), *parts))


def filter_for(structure: Structure, p: Samples, particles: int | None = None, replicates: int = REPLICATES) -> Filter:
    kind: type[Filter] = SeriesFilter
    if not structure.dynamics.moves:
        kind = Filter
    elif isinstance(structure.layout, BlockLayout):
        kind = JointFilter if structure.covariates else BlockFilter
    elif structure.layout.free().sum() <= _FEW_STATES:
        kind = JointFilter
    return kind(structure, p, particles, replicates)


def loadings_of(structure: Structure, p: Samples, states: Tensor, covariates: Tensor | None) -> Tensor:
    """``Structure.loadings`` for many states of one day, whose covariates have a last axis of 1."""
    return structure.loadings(p, states, None if covariates is None else covariates.expand(-1, -1, states.shape[-1]))


class Pass(NamedTuple):
    """What a filter leaves behind.

    Attributes:
        log_densities: Of each day's copula given the days before, ``(days, replicates)``.
        filtered: The mean and covariance of each day's states given that day and those before, with time last.
        ahead: The particles for the day after the last.
    """

    log_densities: Tensor
    filtered: Beliefs
    ahead: Beliefs

    @classmethod
    def before(cls, runner: Filter) -> "Pass":
        """Over no days."""
        first = runner.first()
        return cls(first.mean.new_empty(0, runner.replicates), Beliefs(*(each[..., :0] for each in first)), first)

    @torch.no_grad()
    def then(self, runner: Filter, cells: Cells) -> "Pass":
        """Over these days too."""
        log_densities, filtered, last = [self.log_densities], [self.filtered], None
        for log_density, last in runner.walk(self.ahead, cells, len(self.log_densities)):
            log_densities.append(log_density.unsqueeze(0))
            filtered.append(last.pooled())
        moments = Beliefs(*(torch.cat(each, -1) for each in zip(*filtered, strict=True)))
        return Pass(torch.cat(log_densities), moments, self.ahead if last is None else runner.ahead(last))

    def scores(self, start: int = 0) -> Tensor:
        """Each day's log density, from the mean of the replicates' densities."""
        return self.log_densities[start:].logsumexp(-1) - math.log(self.log_densities.shape[-1])

    def error(self, start: int = 0, run: int = 64) -> float:
        """The standard error of the sum of :meth:`scores`, from the replicates' spread over each run of days."""
        sums = torch.stack([each.sum(0) for each in self.log_densities[start:].split(run)])
        return math.sqrt(float(sums.var(-1).sum()) / sums.shape[-1])
