"""The cdf and quantile function of any continuous univariate distribution."""

from torch import Tensor
from torch.distributions import Distribution, Normal

from torchcop.margins.base import Margin
from torchcop.special import Probability


def probability(margin: Distribution, value: Tensor) -> Probability:
    r""":math:`P(X \le x)`, in the broadcast shape of ``value`` and the margin's batch."""
    if isinstance(margin, Margin):
        return margin.probability(value)
    if isinstance(margin, Normal):
        return Probability.from_normal_score((value - margin.loc) / margin.scale)
    return Probability(margin.cdf(value))


def quantile(margin: Distribution, p: Probability | Tensor) -> Tensor:
    """The inverse of :func:`probability`, in the broadcast shape of ``p`` and the margin's batch."""
    if isinstance(p, Tensor):
        p = Probability(p)
    if isinstance(margin, Margin):
        return margin.quantile(p)
    if isinstance(margin, Normal):
        return margin.loc + margin.scale * p.normal_score
    return margin.icdf(p.value)
