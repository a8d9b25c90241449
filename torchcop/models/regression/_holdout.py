"""Rows held out from a learnt basis, and the recalibration that is fitted on them.

A network fits its training rows better than new ones, so the likelihood alone makes it overconfident.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcop.inference.maximize import maximize
from torchcop.models.base import Batch, Data
from torchcop.models.regression._likelihood import component_scores
from torchcop.special import find_root

NO_RECALIBRATION = (1.0, 1.0, 0.0)

_MOST_ROWS = 5000
_ENOUGH_ROWS = 500
_LEAST_GROUP = 4
_MANY_PATTERNS = 100
_NODES = 8
_LEAST_GAIN = 3.0  # Nats in all: the price of three parameters in Akaike's criterion.
_LEVEL = 0.9
# The whole ensemble predicts better than the groups that can be validated. On further held-out rows of the UCI tables,
# it covered about three points more than they did.
_GROUP_LEVEL = 0.87
_SHARP = 0.25
_WIDEST = 2.0
_SURPRISE = 1e-4


def hold_out(batch: Batch, share: float, members: int) -> Data:
    """Keep a share of the rows from each member.

    In a small table, groups of members hold out different rows. Every row then trains some members, and more rows
    validate. The mask ``"used"``, of shape ``(rows, members)``, says which members train on a row.
    """
    rows, device = len(batch["score"]), batch["score"].device
    size = min(max(round(share * rows), 2), _MOST_ROWS)
    groups = max(min(members // _LEAST_GROUP, math.ceil(_ENOUGH_ROWS / size), rows // size), 1)
    fold = _shuffle(batch) // size
    held = fold < groups
    if groups > 1:
        batch = batch | {"used": fold[:, None] != torch.arange(members, device=device) % groups}
    training = batch if groups > 1 else {name: values[~held] for name, values in batch.items()}
    return Data(training, {name: values[held] for name, values in batch.items()})


def _shuffle(batch: Batch) -> Tensor:
    """A random place for each row. Under a response with masses, rows with the same covariates stay together.

    Counts and ratings often repeat a unit, and a network that learnt the units by heart would validate well and
    predict new ones badly. Where the patterns are few they are categories, and are shuffled like any rows.
    """
    rows, device = len(batch["score"]), batch["score"].device
    places = torch.randperm(rows).to(device)
    if "lower" not in batch or batch["x"].dim() != 2:
        return places
    patterns, pattern = batch["x"].unique(dim=0, return_inverse=True)
    if len(patterns) < max(_MANY_PATTERNS, rows / 20):
        return places
    return places[pattern].argsort(stable=True).argsort()


def recalibrate(loc: Tensor, scale: Tensor, factors: Tensor, unseen: Tensor | None = None) -> tuple[Tensor, ...]:
    """Turn the members' normals into the means, standard deviations and weights of a mixture.

    Each member becomes eight components. One more, of weight 1e-4, is the margin itself. It bounds what a row unlike
    any in training can cost: 9.2 nats more than if the covariates were ignored.

    Args:
        loc: The means, of shape ``(rows, members)``.
        scale: The standard deviations.
        factors: A factor on the means' distances from their average; a factor on the standard deviations; and the sd
            of a normal spread of their logarithms, which makes the tails heavy.
        unseen: Which members predict each row, if not all. The weights then have a dimension for the rows.
    """
    (disagreement, width, tail), members = factors, loc.shape[-1]
    weight = loc.new_full((members,), 1 / members)
    if unseen is not None:
        few = unseen.sum(-1, keepdim=True).to(loc.dtype)
        weight = unseen / few
        # A few members stray less from their own average than the whole ensemble will from its.
        disagreement = disagreement * (few / (few - 1) * (members - 1) / members).sqrt()
    centre = (weight * loc).sum(-1, keepdim=True)
    nodes = torch.special.ndtri((torch.arange(_NODES, dtype=loc.dtype, device=loc.device) + 0.5) / _NODES)
    # A component far wider than the margin would let the margin's extrapolated tails rule the mean.
    scale = (scale.unsqueeze(-1) * width * (tail * nodes).exp()).flatten(-2).clamp(max=_WIDEST)
    return (
        pad((centre + disagreement * (loc - centre)).repeat_interleave(_NODES, -1), (0, 1), value=0.0),
        pad(scale, (0, 1), value=1.0),
        pad(weight.repeat_interleave(_NODES, -1) * (1 - _SURPRISE) / _NODES, (0, 1), value=_SURPRISE),
    )


def fit_recalibration(loc: Tensor, scale: Tensor, batch: Batch) -> tuple[Tensor, Tensor]:
    """The factors for :func:`recalibrate`, and each held-out row's log score, less its share of their price.

    A row is predicted by those members alone that never saw it. The factors maximise the log score, and are then scaled
    together so that 90% intervals cover 90% of the rows, unless the response has masses, which no such interval need
    fit. Under a weak signal, they are dropped if their gain could be noise.
    """
    loc, scale, score = loc.double(), scale.double(), batch["score"].double().unsqueeze(-1)
    unseen = ~batch["used"] if "used" in batch else None

    def log_score(factors: Tensor) -> Tensor:
        mean, sd, weight = recalibrate(loc, scale, factors, unseen)
        return (weight.log() + component_scores(batch, mean, sd)).logsumexp(-1)

    def objective(logs: Tensor) -> Tensor:
        return log_score(logs.exp()).mean() - (logs - typical).square().sum() / (2 * len(score))

    def stretched(log_stretch: Tensor) -> Tensor:
        return fitted * (log_stretch * loc.new_tensor([1, 1, 0])).exp()

    def coverage_excess(log_stretch: Tensor) -> Tensor:
        mean, sd, weight = recalibrate(loc, scale, stretched(log_stretch), unseen)
        transform = (weight * torch.special.ndtr((score - mean) / sd)).sum(-1)
        # With the extra row, a new row falls inside with the probability asked for, as in conformal prediction.
        rank = min(round((_LEVEL if unseen is None else _GROUP_LEVEL) * (len(score) + 1)), len(score))
        return _LEVEL - (2 * transform - 1).abs().kthvalue(rank).values

    none, typical = loc.new_tensor(NO_RECALIBRATION), loc.new_tensor([-0.2, 0.0, -1.5])
    fitted = maximize(objective, typical, reach=2.5, iterations=15, tolerance=1e-4).position.exp()
    plain, priced = log_score(none), log_score(fitted) - _LEAST_GAIN / len(score)
    if not priced.sum() > plain.sum() and scale.median() > _SHARP:
        return none, plain
    if "lower" in batch:
        return fitted, priced
    return stretched(find_root(coverage_excess, loc.new_tensor(-0.7), 0.7, tolerance=0.005)), priced
