"""A margin for whole numbers of which not all have been seen."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.distributions import constraints
from torch.nn.functional import pad

from torchcop.margins import KernelDensity, Margin
from torchcop.models._table.distributions import log_cell
from torchcop.special import Probability
from torchcop.special.truncated import log_normal_mass

_MOST_BISECTIONS = 64


class Counts(Margin):
    """``masses`` on the whole numbers ``values``, and the remaining share from a kernel density, rounded.

    Args:
        learnt: ``values`` and ``masses``; ``spare``, the kernel's share; ``low``, the least value, which takes all of
            the kernel's mass below it; and the kernel's ``knots``, ``scores`` and ``slopes``.
    """

    has_rsample = False

    def __init__(self, learnt: Mapping[str, Tensor]) -> None:
        self.values, self.masses, self.spare, self.low = (learnt[key] for key in ("values", "masses", "spare", "low"))
        self.kernel = KernelDensity.from_knots(learnt["knots"], learnt["scores"], learnt["slopes"])
        super().__init__(validate_args=False)

    @staticmethod
    def learn(values: Tensor, counts: Tensor, kept: Tensor) -> dict[str, Tensor]:
        """Shrink the values' shares towards the kernel, but for those that are ``kept`` as they are.

        The kernel counts as :math:`c` further rows, with the :math:`c` that leave-one-out prediction favours.
        """
        kept = kept & ((~kept).sum() >= 2)
        free, rows = counts[~kept].to(values), int(counts[~kept].sum())
        kernel = KernelDensity(values[~kept].repeat_interleave(counts[~kept]))
        low = values.new_tensor(0.0 if values[0] >= 0 else -math.inf)
        lower, upper = (kernel.probability(values[~kept] + half).normal_score for half in (-0.5, 0.5))
        smooth = log_normal_mass(lower.masked_fill(values[~kept] == low, -math.inf), upper).exp()
        trials = torch.logspace(0, math.log10(100 * rows), 40).to(values).unsqueeze(-1)
        strength = trials[(((free - 1 + trials * smooth) / (rows - 1 + trials)).log() @ free).argmax(), 0]
        shares, moved = counts.to(values) / counts.sum(), strength / (rows + strength)
        return {
            "values": values,
            "masses": torch.where(kept, shares, shares * (1 - moved)),
            "spare": moved * shares[~kept].sum(),
            "low": low,
            "knots": kernel.knots,
            "scores": kernel.scores,
            "slopes": kernel.slopes,
        }

    @constraints.dependent_property(is_discrete=True, event_dim=0)
    def support(self) -> Any:
        return constraints.integer_interval(self.low, math.inf)

    def probability(self, value: Tensor) -> Probability:
        whole = value.detach().floor().to(self.values)
        count = torch.searchsorted(self.values, whole.contiguous(), right=True)
        below, above = pad(self.masses.cumsum(0), (1, 0)), pad(self.masses.flip(0).cumsum(0).flip(0), (0, 1))
        smooth = self.kernel.probability(whole + 0.5)
        logs = (
            torch.logaddexp(seen[count].log(), self.spare.log() + log)
            for seen, log in ((below, smooth.log), (above, smooth.log_complement))
        )
        inside = Probability.from_tail(*Probability.from_logs(*logs).smaller_tail())
        return inside.with_ends((whole < self.low) | (whole == -math.inf), whole == math.inf)

    def log_prob(self, value: Tensor) -> Tensor:
        return log_cell(self, value)

    def quantile(self, p: Probability) -> Tensor:
        score = p.normal_score.detach().to(self.values)
        # The first value that was seen and reaches p. Only the kernel has mass between it and the one before.
        at = torch.searchsorted(self.probability(self.values).normal_score, score.contiguous())
        smooth = self.kernel.quantile(Probability.from_normal_score(score)).round()
        first, last = (
            (smooth - 1).minimum(self.values[0] - 1).maximum(self.low - 1),
            smooth.maximum(self.values[-1] + 1),
        )
        short = torch.where(at > 0, self.values[(at - 1).clamp(min=0)], first)
        enough = torch.where(at < len(self.values), self.values[at.clamp(max=len(self.values) - 1)], last)
        for _ in range(_MOST_BISECTIONS):
            if not (unsure := enough > short + 1).any():
                break
            middle = ((short[unsure] + enough[unsure]) / 2).floor()
            reached = self.probability(middle).normal_score >= score[unsure]
            short[unsure], enough[unsure] = short[unsure].where(reached, middle), middle.where(reached, enough[unsure])
        return enough.masked_fill(score.isnan(), math.nan)

    def __repr__(self) -> str:
        return f"Counts({len(self.values)} values seen)"
