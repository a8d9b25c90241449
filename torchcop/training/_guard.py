"""Noticing that SVI has diverged, and keeping a state from before that."""

import math

import torch
from torch import Tensor, nn

from torchcop.training._team import Team

PERIOD = 25
"""Steps between reads on the host."""

_LEAST_STEPS = 10
_SOUND, _RUINED = 1.0, 1000.0  # Rises of the loss over its lowest, in units of one plus its size.


class Guard:
    """Judges each period by its lowest loss, which a few wild minibatches do not move.

    Attributes:
        good: The last state from which a sound period followed, with its step.
    """

    def __init__(self) -> None:
        self.good: tuple[int, dict[str, Tensor]] | None = None
        self.candidate: tuple[int, dict[str, Tensor]] | None = None
        self.losses: list[Tensor] = []
        self.lowest = math.inf

    def has_diverged(self, module: nn.Module, step: int, team: Team) -> bool:
        """Read the losses of this period. At its end, begin another."""
        if not is_finite(module):
            return True
        if not self.losses:
            return False
        losses = self._read()
        loss = float(team.sum(losses.min())) / team.size
        self.lowest = min(self.lowest, loss)
        if len(losses) >= _LEAST_STEPS and not self._rise(loss) <= _RUINED:
            return True
        if step % PERIOD == 0:
            self.good = self.candidate if self._rise(loss) <= _SOUND else self.good
            self.candidate, self.losses = (step, copy_state(module)), []
        return False

    def is_ruined(self) -> bool:
        """Whether the last step's loss explains an error in this one."""
        if not self.losses:
            return False
        losses = self._read()
        self.lowest = min(self.lowest, float(losses.min()))
        return not self._rise(float(losses[-1])) <= _RUINED

    def _read(self) -> Tensor:
        return torch.stack([each.to(self.losses[-1]) for each in self.losses]).nan_to_num(math.inf, math.inf, math.inf)

    def _rise(self, loss: float) -> float:
        return (loss - self.lowest) / (1 + abs(self.lowest))


def is_finite(module: nn.Module) -> bool:
    return all(bool(each.isfinite().all()) for each in module.parameters() if each.requires_grad)


def copy_state(module: nn.Module) -> dict[str, Tensor]:
    """What training can change of the module's children, for ``load_state_dict(strict=False)``."""
    return {
        name: each.detach().clone()
        for prefix, child in module.named_children()
        for name, each in child.state_dict(prefix=f"{prefix}.", keep_vars=True).items()
        if isinstance(each, Tensor) and (each.requires_grad or not isinstance(each, nn.Parameter))
    }
