"""Summaries of latent paths, which do not hold every draw."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

_MOST_DRAWS, _LEAST_DRAWS, _CELLS = 400, 100, 2**22


@dataclass(frozen=True, eq=False)
class PathSummary:
    """The posterior of a latent path, with time first.

    Attributes:
        mean: Over all the draws, of shape ``(time, ...)``.
        sd: Likewise.
        draws: A few hundred evenly spaced whole paths ``(draws, time, ...)``, in float32.
    """

    mean: Tensor
    sd: Tensor
    draws: Tensor

    def quantile(self, q: float | Sequence[float] | Tensor) -> Tensor:
        """Pointwise quantiles of :attr:`draws`, of shape ``q.shape + (time, ...)``."""
        levels = torch.as_tensor(q, dtype=self.mean.dtype, device=self.mean.device)
        if not ((levels > 0) & (levels < 1)).all():
            raise ValueError(f"A quantile's level must be between 0 and 1, not {q}.")
        # Not torch.quantile, which refuses large inputs.
        ordered, place = self.draws.sort(0).values, levels.flatten() * (len(self.draws) - 1)
        below, above = (ordered[each.long()].to(levels) for each in (place.floor(), place.ceil()))
        return below.lerp(above, place.frac().view(-1, *(1,) * self.mean.dim())).view(*levels.shape, *self.mean.shape)

    def replaced_from(self, time: int, draws: Tensor) -> PathSummary:
        """With these draws, one for each that is kept, in place of everything from ``time`` on."""
        return PathSummary(
            torch.cat([self.mean[:time], draws.mean(0)]),
            torch.cat([self.sd[:time], draws.std(0, correction=0)]),
            torch.cat([self.draws[:, :time], draws.to(self.draws)], 1),
        )

    def __repr__(self) -> str:
        return f"PathSummary(shape={tuple(self.mean.shape)}, draws={len(self.draws)})"


class PathRecorder:
    """Summarises one path as its draws arrive.

    Of ``total = chains * draws`` draws, numbered chain by chain, the ``i``-th of the ``count`` that are kept is number
    ``(2 i + 1) total // (2 count)``. So thinning the parameters' draws by that rule pairs them with their paths.

    Args:
        chains: The number of chains.
        draws: How many draws of each will be added.
    """

    def __init__(self, chains: int, draws: int) -> None:
        self.chains, self.draws, self._done = chains, draws, 0

    @torch.no_grad()
    def add(self, values: Tensor) -> None:
        """The next few draws of every chain, of shape ``(chain, draw, time, ...)``."""
        if not self._done:
            total, like = self.chains * self.draws, values[0, 0]
            count = min(total, _MOST_DRAWS, max(_CELLS // like.numel(), _LEAST_DRAWS))
            number = (2 * torch.arange(count, device="cpu") + 1) * total // (2 * count)
            self._chain, self._draw = number // self.draws, number % self.draws
            self._kept = like.new_empty(count, *like.shape, dtype=torch.float32)
            # Sums about a typical path do not cancel.
            self._origin, self._sum, self._squares = like.clone(), torch.zeros_like(like), torch.zeros_like(like)
        centred = values - self._origin
        self._sum += centred.sum((0, 1))
        self._squares += centred.square().sum((0, 1))
        (due,) = ((self._draw >= self._done) & (self._draw < self._done + values.shape[1])).nonzero(as_tuple=True)
        self._kept[due] = values[self._chain[due], self._draw[due] - self._done].float()
        self._done += values.shape[1]

    def summary(self) -> PathSummary:
        """Of the draws so far, which are fewer than were announced if the run was interrupted."""
        if not 0 < self._done <= self.draws:
            raise RuntimeError(f"{self._done} draws of each chain were added, but {self.draws} were announced.")
        shift, square = (each / (self.chains * self._done) for each in (self._sum, self._squares))
        kept = self._kept if self._done == self.draws else self._kept[self._draw < self._done]
        kept = kept if len(kept) else self._origin[None].float()
        return PathSummary(self._origin + shift, (square - shift.square()).clamp(min=0).sqrt(), kept)


def join_paths(parts: Sequence[PathSummary]) -> PathSummary:
    """The summary of several groups of chains of one size."""
    means, sds = (torch.stack([getattr(each, name) for each in parts]) for name in ("mean", "sd"))
    sd = (sds.square().mean(0) + means.var(0, correction=0)).sqrt()
    return PathSummary(means.mean(0), sd, torch.cat([each.draws for each in parts]))


def export_paths(paths: Mapping[str, PathSummary]) -> dict[str, Tensor]:
    """The tensors of a saved fit."""
    return {f"paths/{name}/{field}": value for name, path in paths.items() for field, value in vars(path).items()}


def restore_paths(names: Sequence[str], tensors: Mapping[str, Tensor]) -> dict[str, PathSummary]:
    """The inverse of :func:`export_paths`."""
    fields = ("mean", "sd", "draws")
    return {name: PathSummary(*(tensors[f"paths/{name}/{field}"] for field in fields)) for name in names}
