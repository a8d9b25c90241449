"""Reshaping a batch of pair copulas, and of probabilities, without leaving the form they are held in."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchcop.copulas.base import Copula
from torchcop.copulas.point import Point
from torchcop.special import Probability
from torchcop.special._ranges import known_within
from torchcop.special.normal import ndtr

Values = TypeVar("Values", Tensor, Probability)


def rebatch(copulas: Sequence[Copula], change: Callable[[list[Tensor], int], Tensor], shape: Sequence[int]) -> Copula:
    """One copula of the batch shape ``shape`` from several of a family.

    ``change`` gets each parameter's values, expanded to their copulas' batch shapes, and the last batch axis.
    """
    batch = copulas[0].batch_shape

    def rebuild(parts: Sequence[Any]) -> Any:
        if not isinstance(parts[0], Copula):
            return tuple(rebuild(each) for each in zip(*parts, strict=True))
        new = parts[0]._copy()
        new.__dict__.pop("_originals", None)
        new._batch_shape = torch.Size(shape)
        for name in new._parameter_names:
            event_dim, values = new.arg_constraints[name].event_dim, [getattr(each, name) for each in parts]
            full = (*batch, *values[0].shape[values[0].dim() - event_dim :])
            new.__dict__[name] = change([v if v.shape == full else v.expand(full) for v in values], -1 - event_dim)
        new.__dict__.update({name: rebuild([getattr(each, name) for each in parts]) for name in new._part_names})
        return new

    return rebuild(copulas)


def join(pairs: Sequence[Copula]) -> Copula:
    """Copulas of one family and batch shape, along a new last batch axis."""
    return rebatch(pairs, torch.stack, (*pairs[0].batch_shape, len(pairs)))


def member(block: Copula, place: int) -> Copula:
    """One entry of the last batch axis."""
    return rebatch([block], lambda values, axis: values[0].select(axis, place), block.batch_shape[:-1])


def members(block: Copula, places: tuple[int, ...]) -> Copula:
    """Several entries of the last batch axis, and then an axis of length one for time."""

    def change(values: list[Tensor], axis: int) -> Tensor:
        if len(places) == 1:
            return values[0].narrow(axis, places[0], 1).unsqueeze(axis)
        return values[0].index_select(axis, _index(places, values[0].device)).unsqueeze(axis)

    return rebatch([block], change, (*block.batch_shape[:-1], len(places), 1))


def widen(block: Copula) -> Copula:
    """With an axis of length one before the last batch axis."""
    *rest, last = block.batch_shape
    return rebatch([block], lambda values, axis: values[0].unsqueeze(axis - 1), (*rest, 1, last))


def rearrange(function: Callable[..., Tensor], *probabilities: Probability) -> Probability:
    """Apply a function that only moves entries, as ``torch.cat`` does."""
    if all(("score", False) in each._given for each in probabilities):
        return Probability.from_normal_score(function(*(each.normal_score for each in probabilities)))
    return Probability.from_logs(
        function(*(each.log for each in probabilities)), function(*(each.log_complement for each in probabilities))
    )


def pick(values: Values, index: Tensor) -> Values:
    """The entries ``index`` of the last axis. Values that are the same along it stay as they are."""
    if not values.shape or values.shape[-1] == 1:
        return values
    if isinstance(values, Probability):
        return rearrange(lambda view: pick(view, index), values)
    return values.expand(*index.shape[:-1], -1).gather(-1, index)


def as_logs(scores: Tensor) -> Probability:
    """Normal scores as both logarithms, in a third of the time that ``log_ndtr`` takes where no tail underflows."""
    reach = 35.0 if scores.dtype == torch.float64 else 12.0
    if not known_within(scores, -reach, reach):
        exact = Probability.from_normal_score(scores)
        return Probability.from_logs(exact.log, exact.log_complement)
    upper = scores > 0
    tail = ndtr(torch.where(upper, -scores, scores))
    small, large = tail.log(), torch.log1p(-tail)
    return Probability.from_logs(torch.where(upper, large, small), torch.where(upper, small, large))


def evaluate(
    pair: Copula, first: Probability, second: Probability, given: Sequence[int], density: bool = True
) -> tuple[Tensor | None, list[Probability]]:
    """A pair's log density and, for each argument in ``given``, the other's cdf given it."""
    point, together = Point.of(first, second), getattr(pair, "_log_prob_and_h", None)
    if together and (density or len(given) > 1):
        log_prob, cdfs = together(point, given)
    else:
        log_prob = pair._log_prob(point) if density else None
        cdfs = [pair._h(point[1 - each], point[each], each) for each in given]
    # Outside a pair's support an h-function is exactly 0 or 1, which the next tree would turn from -inf into NaN.
    return log_prob, [each.finite() for each in cdfs]


@functools.lru_cache(maxsize=256)
@torch.inference_mode(False)
def _index(places: tuple[int, ...], device: torch.device) -> Tensor:
    return torch.tensor(places, device=device)
