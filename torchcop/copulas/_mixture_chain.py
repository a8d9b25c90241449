"""The conditional distributions of a mixture: mixtures again, with weights updated by the columns already seen."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchcop.copulas.chain import Link, UniformLink, from_log_odds
from torchcop.special import Probability, find_root
from torchcop.special.mixing import log_mix, mix_probabilities


class MixtureChain(UniformLink):
    """The first column of a mixture. It is uniform in every component, so it says nothing about the weights."""

    def __init__(self, weights: Tensor, links: Sequence[Link]) -> None:
        self.weights, self.links = weights, links

    def given(self, u: Probability) -> Link:
        return MixtureLink(self.weights, [link.given(u) for link in self.links], None)


class MixtureLink(Link):
    """A later column of a mixture.

    Args:
        weights: The prior weights, of shape ``(..., components)``.
        links: This column's link in each component.
        evidence: For each component, the log of its posterior weight over its prior weight, or None for zeros. It is
            kept apart from the weights so that a weight of zero keeps its gradient.
    """

    def __init__(self, weights: Tensor, links: Sequence[Link], evidence: Sequence[Tensor] | None) -> None:
        self.weights, self.links, self.evidence = weights, links, evidence

    def log_prob(self, u: Probability) -> Tensor:
        return log_mix(*self._terms([link.log_prob(u) for link in self.links]))

    def cdf(self, u: Probability) -> Probability:
        parts = [link.cdf(u) for link in self.links]
        weights, log = self._terms([each.log for each in parts])
        return mix_probabilities(weights, log, self._terms([each.log_complement for each in parts])[1])

    def quantile(self, w: Probability) -> Probability:
        with torch.no_grad():
            roots = [link.quantile(w).finite() for link in self.links]
            weights, odds = stack_terms(self.weights, [each.log - each.log_complement for each in roots])
        return mixture_quantile(lambda u: (self.cdf(u), self.log_prob(u)), w, weights, odds)

    def given(self, u: Probability) -> Link:
        weights, logs = self._terms([link.log_prob(u) for link in self.links])
        total = log_mix(weights, logs)
        evidence = logs - total.masked_fill(total == -math.inf, 0.0)
        return MixtureLink(self.weights, [link.given(u) for link in self.links], evidence.unbind(0))

    def _terms(self, logs: list[Tensor]) -> tuple[Tensor, Tensor]:
        if self.evidence is not None:
            logs = [log + evidence for log, evidence in zip(logs, self.evidence, strict=True)]
        return stack_terms(self.weights, logs)


def stack_terms(weights: Tensor, terms: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """Weights ``(..., components)`` and one term for each component, with the components first and of equal rank."""
    stacked = torch.stack(torch.broadcast_tensors(*terms))
    rank = max(weights.dim(), stacked.dim())
    return with_rank(weights.movedim(-1, 0), rank), with_rank(stacked, rank)


def with_rank(tensor: Tensor, rank: int) -> Tensor:
    """Add axes after the first, so that it stays first when the others broadcast."""
    return tensor if tensor.dim() == rank else tensor[(slice(None), *[None] * (rank - tensor.dim()))]


def mixture_quantile(
    evaluate: Callable[[Probability], tuple[Probability, Tensor]], w: Probability, weights: Tensor, odds: Tensor
) -> Probability:
    """Invert a mixture's cdf by Newton's method on the scale of log odds.

    Args:
        evaluate: Gives the mixture's cdf and log density.
        w: The levels.
        weights: The components' weights along the first axis, for a first guess.
        odds: The log odds of the components' own quantiles along the first axis. The mixture's lies among them.
    """
    residual = log_odds_residual(evaluate, w)
    low, high = odds.detach().aminmax(dim=0)
    # The root is at an end when one weight is 1, and Newton's steps need room to land on either side of it.
    room = 0.05 + 0.01 * (high - low) + 1e-4 * high.abs()
    start, eps = (weights * odds).sum(0), torch.finfo(odds.dtype).eps
    return from_log_odds(find_root(residual, low - room, high + room, start=start, tolerance=eps, max_iterations=60))


def log_odds_residual(
    evaluate: Callable[[Probability], tuple[Probability, Tensor]], w: Probability
) -> Callable[[Tensor], tuple[Tensor, Tensor]]:
    """A cdf's log odds less those of ``w``, and the slope of that, as a function of its argument's log odds."""
    target = w.log - w.log_complement

    def residual(x: Tensor) -> tuple[Tensor, Tensor]:
        u = from_log_odds(x)
        p, log_density = evaluate(u)
        log_slope = log_density + u.log + u.log_complement - p.log - p.log_complement
        return p.log - p.log_complement - target, log_slope.exp()

    return residual
