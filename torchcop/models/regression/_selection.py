"""Moves between sets of terms, under the spike-and-slab prior."""

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchcop.models.regression._collapsed import Collapsed

_FLIPS_AT_ONCE = 32
_JUMPS = 6


@torch.no_grad()
def flip_odds(
    target: Collapsed, theta: Tensor, inclusion: Tensor, noise: Tensor | None = None, terms: Tensor | None = None
) -> Tensor:
    """The log odds that each term, or each of ``terms``, is in, given all else. The shape is ``(..., terms)``."""
    terms = torch.arange(inclusion.shape[-1], device=theta.device) if terms is None else terms
    now, gains = target.log_posterior(theta, inclusion, noise), []
    for some in terms.split(_FLIPS_AT_ONCE):
        flips = one_hot(some, inclusion.shape[-1]).view(len(some), *[1] * (inclusion.dim() - 1), -1)
        gains.append(
            target.log_posterior(theta.expand(len(some), *theta.shape), (inclusion - flips).abs(), noise) - now
        )
    return torch.cat(gains).movedim(0, -1) * (1 - 2 * inclusion[..., terms])


class IndicatorKernel:
    """Metropolis moves of a batch of chains' indicators, with the coefficients integrated out.

    A jump flips every indicator independently, at rates that would leave independent indicators with the estimated
    inclusion probabilities unchanged (Griffin, Łatuszyński and Steel 2021). It so spends its time on the terms that are
    in doubt, however many others there are. A swap trades a term that is in for one that resembles it.

    Args:
        target: The posterior.
        inclusion: Where the chains start, of shape ``(..., terms)``.
    """

    def __init__(self, target: Collapsed, inclusion: Tensor) -> None:
        self.target, self.inclusion, self._estimates = target, inclusion, 0
        self.probability = torch.full_like(inclusion.flatten(0, -2)[0], 0.5)
        prior = target.prior
        gram = target.gram[: prior.width, : prior.width]
        size = gram.diagonal().sqrt().clamp(min=torch.finfo(gram.dtype).tiny)
        likeness = prior.by_term(prior.by_term((gram / size / size.unsqueeze(-1)) ** 4).T)
        self.likeness = likeness.fill_diagonal_(0) + 1e-3 / prior.terms

    def adapt(self, theta: Tensor, noise: Tensor | None) -> None:
        """Improve the estimates of the inclusion probabilities. Only the warm-up may call it."""
        self._estimates += 1
        latest = flip_odds(self.target, theta, self.inclusion, noise).nan_to_num(0.0).sigmoid().flatten(0, -2).mean(0)
        self.probability = self.probability.lerp(latest, 2 / (self._estimates + 1))

    @torch.no_grad()
    def step(self, theta: Tensor, noise: Tensor | None, log_density: Tensor) -> None:
        for move in [self._jump] * _JUMPS + [self._swap]:
            proposal, log_correction = move()
            proposed = self.target.log_posterior(theta, proposal, noise)
            accepted = torch.rand_like(proposed).log() < proposed - log_density + log_correction
            self.inclusion = torch.where(accepted.unsqueeze(-1), proposal, self.inclusion)
            log_density = torch.where(accepted, proposed, log_density)

    def _jump(self) -> tuple[Tensor, Tensor]:
        inclusion = self.inclusion
        probability = self.probability.clamp(min(0.5 / len(self.probability), 0.05), 0.95)
        # From about one flip to nearly a fresh draw of every indicator.
        most = (2 * probability.minimum(1 - probability).sum()).clamp(min=1)
        boldness = 0.9 * most ** -torch.rand_like(inclusion[..., :1])
        log_odds, direction = probability.logit(), 1 - 2 * inclusion
        change = direction * (torch.rand_like(inclusion) < boldness * (direction * log_odds).exp().clamp(max=1))
        return inclusion + change, -(change @ log_odds)

    def _swap(self) -> tuple[Tensor, Tensor]:
        inclusion, terms = self.inclusion, self.inclusion.shape[-1]
        leaving = (inclusion + torch.rand_like(inclusion) / 2).argmax(-1)
        entering = (self.likeness[leaving] / torch.empty_like(inclusion).exponential_()).argmax(-1)
        proposal = inclusion + one_hot(entering, terms) - one_hot(leaving, terms)
        possible = ((proposal >= 0) & (proposal <= 1)).all(-1, keepdim=True)
        log_total = self.likeness.sum(-1).log()
        return torch.where(possible, proposal, inclusion), log_total[leaving] - log_total[entering]
