"""The families whose parameters are a few numbers: independence, the Archimedean ones and the Gumbel mixture."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcop import copulas
from torchcop.copulas import Copula
from torchcop.inference.diagnostics import Samples
from torchcop.models._families._priors import log_logistic, sample_logistic
from torchcop.models._families._start import rough_tau
from torchcop.models._families.base import Family

_Link = Callable[[Tensor], Tensor]
_WEAKEST, _STRONGEST = 0.02, 0.99  # Of the taus at which a search starts.
_SMALL_TAU = 0.1


def _clayton(free: Tensor) -> Tensor:
    return 2 * free.exp()


def _gumbel(free: Tensor) -> Tensor:
    return 1 + free.exp()


def _joe(free: Tensor) -> Tensor:
    return 1 + 2 * free.exp()


def _frank(free: Tensor) -> Tensor:
    r""":math:`8t / (1 - t^2)` at :math:`t` = ``sigmoid(free)``."""
    odds = free.exp()
    return 8 * odds * ((1 + odds) / (1 + 2 * odds))


def _signed_frank(free: Tensor) -> Tensor:
    """The same at ``2 sigmoid(free) - 1``."""
    return 4 * free.sinh()


def _bounded_tau(free: Tensor) -> Tensor:
    return 0.99 * free.sigmoid()


class _Kind(NamedTuple):
    copula: Callable[..., Copula]
    links: dict[str, _Link]
    any_dim: bool = True


SCALAR = {
    "independence": _Kind(copulas.IndependenceCopula, {}),
    "clayton": _Kind(copulas.ClaytonCopula, {"theta": _clayton}),
    "gumbel": _Kind(copulas.GumbelCopula, {"theta": _gumbel}),
    "frank": _Kind(copulas.FrankCopula, {"theta": _frank}),
    "joe": _Kind(copulas.JoeCopula, {"theta": _joe}),
    "bb1": _Kind(copulas.BB1Copula, {"theta": _clayton, "delta": _gumbel}, False),
    "joe_clayton": _Kind(copulas.JoeClaytonCopula, {"theta": _joe, "delta": _clayton}, False),
    "gumbel_mixture": _Kind(
        copulas.GumbelMixtureCopula,
        {
            "tau_a": _bounded_tau,
            "delta_a": torch.sigmoid,
            "tau_b": _bounded_tau,
            "delta_b": torch.sigmoid,
            "weight": torch.sigmoid,
        },
        False,
    ),
}
# The families of positive dependence, whose rotations by 90 and 270 degrees give negative dependence.
ROTATABLE = ("clayton", "gumbel", "joe", "bb1", "joe_clayton")
ROTATIONS = {f"{name}_{degrees}": (name, degrees) for name in ROTATABLE for degrees in (90, 180, 270)}
ROTATIONS["frank_180"] = ("frank", 180)  # Of a pair, that is Frank's own copula.


class ScalarFamily(Family):
    """Each parameter is a function of one free number, whose ``sigmoid`` is uniform under the prior.

    That sigmoid is Kendall's tau for Clayton and Gumbel, and is within 0.04 of it for Joe and Frank. For a Frank pair
    it is stretched over (-1, 1). Each parameter of BB1 and Joe-Clayton has the prior of the family it comes from. The
    Gumbel mixture's parameters are uniform, with taus under 0.99 (Loaiza-Maya and Smith 2019, section 3.4).

    Clayton's ``theta`` is positive. Under a negative one the support moves with it, so that a Gaussian guide has no
    finite objective and a new row may have no density; under -1/2 the likelihood has no maximum.

    Attributes:
        base: The name without its rotation.
        degrees: The rotation.
    """

    def __init__(self, name: str, dim: int) -> None:
        self.name, self.dim = name, dim
        self.base, self.degrees = ROTATIONS.get(name, (name, 0))
        self._kind = SCALAR[self.base]
        if dim != 2 and (self.degrees % 180 or not self._kind.any_dim):
            raise ValueError(
                f"The {name} copula joins two columns, not {dim}. It can be a vine's pair copula: pair={name!r}."
            )
        self._signed = self.base == "frank" and dim == 2
        self._links: dict[str, _Link] = {"theta": _signed_frank} if self._signed else self._kind.links
        self.size = len(self._links)

    def log_prior(self, free: Tensor) -> Tensor:
        return log_logistic(free).sum(-1)

    def sample_prior(self, shape: Sequence[int] = ()) -> Tensor:
        return sample_logistic((*shape, self.size))

    def start(self, scores: Tensor) -> Tensor:
        if self.base == "gumbel_mixture":
            # Independence, where the paper starts, is infinitely far away in the free numbers.
            return scores.new_tensor([_SMALL_TAU, 0.5, _SMALL_TAU, 0.5, 0.5]).logit()
        return self.start_at(rough_tau(scores)).to(scores.dtype)

    def start_at(self, tau: Tensor) -> Tensor:
        """A start ``(..., size)`` with about this Kendall's tau, or with weak dependence if that is out of reach."""
        if self._signed:
            return 2 * tau.clamp(-_STRONGEST, _STRONGEST).atanh().unsqueeze(-1)
        if self.base == "gumbel_mixture":
            positive, negative = ((1.1 * each).clamp(_SMALL_TAU, 0.95).logit() for each in (tau, -tau))
            return torch.stack([positive, 0 * tau, negative, 0 * tau, (8 * tau).clamp(-2, 2)], -1)
        tau = (-tau if self.degrees % 180 else tau).clamp(_WEAKEST, _STRONGEST)
        if self.size == 2:
            # In BB1, 1 - tau is the product of its parts' own. In Joe-Clayton the parts overlap more.
            tau = 1 - (1 - tau) ** (0.5 if self.base == "bb1" else 0.65)
        return tau.logit().unsqueeze(-1).expand(*tau.shape, self.size).clone()

    def report(self, free: Tensor) -> Samples:
        return {name: link(each) for (name, link), each in zip(self._links.items(), free.unbind(-1), strict=True)}

    def build(self, reported: Mapping[str, Tensor]) -> Copula:
        extent = {"dim": self.dim} if self._kind.any_dim else {}
        copula = self._kind.copula(**{name: reported[name] for name in self._links}, **extent, validate_args=False)
        return copulas.RotatedCopula(copula, self.degrees, validate_args=False) if self.degrees else copula

    def copula(self, free: Tensor) -> Copula:
        copula = self.build(self.report(free))
        return copula if self.size else copula._to(free.dtype, free.device).expand(free.shape[:-1])

    def to_json(self) -> dict[str, Any]:
        return {"name": self.name, "dim": self.dim}
