"""Predictions of normal scores, given the training rows and draws of the parameters."""

from collections.abc import Iterator

import torch
from torch import Tensor, nn

from torchcop.models.base import Batch
from torchcop.models.gaussian_process._target import Conditional, Target

_BLOCK = 2**20  # Entries of the kernel's matrix between the new rows and the old.
_MOST_CACHED = 32


class Predictor(nn.Module):
    """The rows that predictions are conditioned on.

    Attributes:
        widening: A factor on the predictive standard deviations. A network that was trained on those rows makes them
            look easier to predict than new ones are.
    """

    x: Tensor
    score: Tensor
    widening: Tensor

    def __init__(self, batch: Batch) -> None:
        super().__init__()
        self.register_buffer("x", batch["x"], persistent=False)
        self.register_buffer("score", batch["score"], persistent=False)
        self.register_buffer("widening", batch["score"].new_ones(()))
        self._cache: dict[tuple, Conditional] = {}

    def batch(self, rows: int | None = None) -> Batch:
        return {"x": self.x[:rows], "score": self.score[:rows]}

    def components(self, target: Target, draws: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """Means and standard deviations of shape ``(rows, draws)``."""
        parts = [moments(conditional, x) for conditional in self._conditionals(target, draws)]
        loc, scale = (torch.stack(each, -1) for each in zip(*parts, strict=True))
        return loc, self.widening * scale

    def sample(self, target: Target, draws: Tensor, x: Tensor, count: int) -> Tensor:
        """``count`` joint draws of the rows' scores, each under one of the draws of the parameters."""
        chosen = torch.randint(len(draws), (count,), device=x.device)
        scores, used = x.new_empty(count, len(x)), chosen.unique()
        for at, conditional in zip(used, self._conditionals(target, draws[used]), strict=True):
            field, loc = conditional.sample(x, int((chosen == at).sum())), moments(conditional, x)[0]
            scores[chosen == at] = loc + self.widening * (field - loc)
        return scores

    def _conditionals(self, target: Target, draws: Tensor) -> Iterator[Conditional]:
        for values in draws:
            key = (values.device, *values.tolist())
            conditional = self._cache.get(key) or target.condition(values, self.batch())
            # With inducing points a conditional is small, and takes a pass over all the rows to make.
            if target.points is not None and len(self._cache) < _MOST_CACHED:
                self._cache[key] = conditional
            yield conditional


def moments(conditional: Conditional, x: Tensor) -> tuple[Tensor, Tensor]:
    parts = [conditional.moments(block) for block in x.split(max(_BLOCK // len(conditional.white), 128))]
    loc, scale = (torch.cat(each) for each in zip(*parts, strict=True))
    return loc, scale


def thin(draws: Tensor, count: int) -> Tensor:
    """At most ``count`` of the rows, evenly spaced."""
    count = min(count, len(draws))
    return draws[torch.arange(count, device=draws.device) * len(draws) // count]
