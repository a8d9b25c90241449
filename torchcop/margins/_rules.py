"""Which method serves which class of distribution."""

from pyro.distributions import ZeroInflatedDistribution
from pyro.distributions.torch_distribution import ExpandedDistribution, MaskedDistribution
from torch.distributions import Distribution, MixtureSameFamily, TransformedDistribution, constraints

from torchcop.margins._counts import COUNTS
from torchcop.margins._families import FAMILIES
from torchcop.margins.base import Margin

WRAPPERS = (ExpandedDistribution, MaskedDistribution)
_WITH_RULES = {MixtureSameFamily, TransformedDistribution, ZeroInflatedDistribution, *WRAPPERS, *FAMILIES, *COUNTS}


def rule_of(margin: Distribution) -> type | None:
    """The nearest ancestor that has a rule, or None if the margin's own ``cdf`` is to be used."""
    if isinstance(margin, Margin):
        return Margin
    name = type(margin).__name__
    for ancestor in type(margin).__mro__:
        if ancestor is ZeroInflatedDistribution and not is_discrete(margin):
            raise NotImplementedError(f"A margin must be continuous or discrete, but this {name} is partly each.")
        if ancestor in _WITH_RULES:
            return ancestor
        if "cdf" in vars(ancestor) and ancestor is not Distribution:
            return None
    raise NotImplementedError(f"{name} has no cdf. Give it a `cdf` method, or wrap it in InterpolatedMargin.")


def support_of(margin: Distribution) -> constraints.Constraint:
    try:
        return margin.support or constraints.real
    except NotImplementedError:
        return constraints.real


def is_discrete(margin: Distribution) -> bool:
    return support_of(margin).is_discrete


def check_univariate(margin: Distribution) -> None:
    if margin.event_shape:
        name = type(margin).__name__
        raise ValueError(f"A margin must be univariate, but {name} has event shape {tuple(margin.event_shape)}.")
