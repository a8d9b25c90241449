"""What the models of returns share: their units, and what they make of stale and wild values."""

from __future__ import annotations

import functools
import math
import warnings
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcop.copulas.conditional import ApproximationWarning
from torchcop.data import DataError, DataWarning
from torchcop.inference.diagnostics import Samples
from torchcop.models._volatility._block import Block
from torchcop.models._volatility._mode import Modes, Prior

WILD = 50.0
"""In standard deviations. A value further out is left out of the estimates, and has a bounded effect later on."""

_FEWEST_ROWS = 10
_STALE_SHARE = 0.05


class ReturnsBlock(Block):
    """A model of each series' standardised values, with a few free numbers that are set to their posterior mode.

    ``learnt`` holds ``"free"`` and its ``"covariance"``; each series' ``"centre"`` and ``"scale"``; and its ``"atom"``,
    a value that is far too common to be a continuous variable's, or NaN.
    """

    @classmethod
    def fit(cls, kind: str, values: Tensor, names: list[str]) -> Self:
        block = cls(kind, {"atom": _atoms(values)}, values)
        live = values.masked_fill(~block.live(), math.nan)
        for name, series in zip(names, live, strict=True):
            seen = series[~series.isnan()]
            if len(seen) < _FEWEST_ROWS or len(seen.unique()) < 3:
                raise DataError(
                    f"Column {name!r} has {len(seen)} usable value(s), {len(seen.unique())} of them different, but the "
                    f"margin {kind!r} needs {_FEWEST_ROWS} and 3. Drop the column, or give it the margin 'rank'."
                )
        block.learnt |= _location(live)
        block._warn_of_odd_series(names)
        x = block.standardised()
        tame = x.abs() <= WILD
        modes = block._estimate(x * tame, block.live() & tame)
        if not modes.converged.all():
            message = (
                f"The search for the {kind!r} margin of {_listed(names, ~modes.converged)} stopped short of a peak."
            )
            warnings.warn(ApproximationWarning(f"{message} Check the values, or try another margin."), stacklevel=3)
        covariance = torch.linalg.pinv(modes.information, hermitian=True)
        block.learnt |= {"free": modes.free, "covariance": (covariance + covariance.mT) / 2}
        return block

    def extended(self, values: Tensor, names: list[str]) -> Self:
        wild = ((values - self.learnt["centre"]).abs() > WILD * self.learnt["scale"]).any(-1)
        if wild.any():
            message = (
                f"In the new rows, {_listed(names, wild)} has a value more than {WILD:g} standard deviations from the "
                "training values. Check its units. If the series has really changed that much, fit again."
            )
            warnings.warn(message, DataWarning, stacklevel=3)
        return super().extended(values, names)

    @functools.cached_property
    def prior(self) -> Prior:
        mean, sd = torch.tensor(self._priors(), dtype=self.values.dtype, device="cpu").to(self.values.device).T
        return Prior(mean, sd)

    def live(self) -> Tensor:
        """Which values tell of the volatility: not the missing, the atom, or those that equal the two before them.

        Under a stale price the likelihood grows without bound as the volatility falls.
        """
        same = pad(self.values[:, 1:] == self.values[:, :-1], (2, 0))
        return ~(self.values.isnan() | (self.values == self.learnt["atom"]) | (same[:, 1:] & same[:, :-1]))

    def standardised(self) -> Tensor:
        """With zeros for the missing."""
        return ((self.values - self.learnt["centre"]) / self.learnt["scale"]).nan_to_num(0.0)

    def in_units(self, standardised: Tensor) -> Tensor:
        return torch.addcmul(self.learnt["centre"], self.learnt["scale"], standardised)

    def parameters(self, free: Tensor) -> Samples:
        """In the data's units and of shape ``(..., series)``, from free numbers ``(..., series, size)``."""
        raise NotImplementedError

    def estimates(self) -> tuple[Samples, Samples]:
        free, covariance = self.learnt["free"], self.learnt["covariance"]
        steps = 1e-5 * torch.eye(free.shape[-1]).to(free).unsqueeze(-2)
        up, down = self.parameters(free + steps), self.parameters(free - steps)
        slopes = {name: ((up[name] - down[name]) / 2e-5).T for name in up}
        sds = {name: torch.einsum("si,sij,sj->s", each, covariance, each).sqrt() for name, each in slopes.items()}
        return self.parameters(free), sds

    def _priors(self) -> list[tuple[float, float]]:
        """The mean and standard deviation of each free number."""
        raise NotImplementedError

    def _estimate(self, x: Tensor, live: Tensor) -> Modes:
        """From standardised values, of which only the ``live`` count."""
        raise NotImplementedError

    def _warn_of_odd_series(self, names: list[str]) -> None:
        x, seen = self.standardised(), ~self.values.isnan()
        inner = x.clamp(-5, 5) * self.live()
        problems = {
            "moves like a price, but the margin is one of returns. Pass the differences of its logarithm.": (
                (inner[:, 1:] * inner[:, :-1]).sum(-1) > 0.8 * inner.square().sum(-1)
            ),
            f"has a value more than {WILD:g} standard deviations from the rest. The margin is estimated without it, "
            "but the copula sees it. If it is an error, set it to NaN.": (x.abs().amax(-1) > WILD),
            "often repeats one value, as the returns of a stale price do. Those rows are not taken as evidence of a "
            "low volatility, but their transforms are not uniform. If nothing was traded, set them to NaN.": (
                (seen & ~self.live()).sum(-1) > _STALE_SHARE * seen.sum(-1)
            ),
        }
        for problem, found in problems.items():
            if found.any():
                warnings.warn(f"Under {self.kind!r}, {_listed(names, found)} {problem}", DataWarning, stacklevel=4)


def _atoms(values: Tensor) -> Tensor:
    """Rounding makes many values common. An atom stands out from all the others."""
    atoms = torch.full_like(values[:, :1], math.nan)
    for at, series in enumerate(values):
        distinct, counts = series[~series.isnan()].unique(return_counts=True)
        if len(counts) > 1:
            (most, second), (where, _) = counts.topk(2)
            if most > _STALE_SHARE * counts.sum() and most > 4 * second:
                atoms[at] = distinct[where]
    return atoms


def _location(live: Tensor) -> dict[str, Tensor]:
    """The median, and a standard deviation that no outlier can inflate."""
    centre = live.nanmedian(-1, keepdim=True).values
    distance = (live - centre).abs()
    typical = distance.masked_fill(distance == 0, math.nan).nanmedian(-1, keepdim=True).values
    spread = (distance / typical).clamp(max=15).square().nanmean(-1, keepdim=True).sqrt()
    return {"centre": centre, "scale": typical * spread}


def _listed(names: list[str], found: Tensor) -> str:
    first, *others = (repr(name) for name, each in zip(names, found.tolist(), strict=True) if each)
    more = ", ".join(others[:4]) + (f" and {len(others) - 4} more" if len(others) > 4 else "")
    return f"column {first}" + (f" (like {more})" if others else "")
