"""A guide for the parameters that bends to the posterior of a Gumbel mixture."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from torchcop.copulas.markov_vine import LatentSeries
from torchcop.inference.factor_covariance import FactorCovariance, FactorNormal
from torchcop.inference.vbda._handlers import GlobalPart
from torchcop.inference.vbda.choice import coarseness
from torchcop.special import Probability

# A mixture's free numbers in the order in which each is conditioned on those before: the weight, the taus, the deltas.
_ORDER = (4, 0, 2, 1, 3)
_LOGITS_IN_PROBIT = 1.6
_STEP_UNIT, _LONGEST_UNIT = 0.3, 0.4


def latent_site(model: Any) -> LatentSeries | None:
    """A prepared Markov vine's latent values, if it has any, at its first estimate."""
    if not model.has_latent:
        return None
    cells = model.fitted_margins.cells(model.observed)[0]
    return LatentSeries(model.family.process(model.start.to(cells.lower)), cells)


class SeriesGuide(FactorCovariance):
    """The factor-covariance Gaussian, with steps that suit a series' cells. ``_span`` holds the copula's numbers."""

    @property
    def _series_model(self) -> Any:
        return self.model.model if isinstance(self.model, GlobalPart) else self.model

    def _setup_prototype(self, *args: Any, **kwargs: Any) -> None:
        super()._setup_prototype(*args, **kwargs)
        # Coarse cells weaken the first estimate of the dependence, by no less in a long series than in a short one.
        if (site := latent_site(self._series_model)) is not None:
            self.unit[self._span].clamp_(min=min(coarseness(site)[0], _LONGEST_UNIT))

    def _add_site(self, node: dict[str, Any]) -> Tensor:
        if node["name"] == "copula":
            offset = sum(site.shape.numel() for site in self._sites)
            self._span = slice(offset, offset + node["fn"].family.size)
        return super()._add_site(node)


class MixtureGuide(SeriesGuide):
    r"""The factor-covariance Gaussian, followed by a triangular map of each Gumbel mixture's five numbers.

    The smaller a part's weight, the less the data say of its tau, and a Gaussian fitted to that funnel is far too
    narrow. So each standardised number :math:`x` becomes :math:`m + e^s (x + \tanh(k) (\sqrt{1 + x^2} - 1))`, where
    :math:`m`, :math:`s` and :math:`k` are quadratics in the squashed numbers before it. The result is read as a probit
    and not a logit, which makes the uniform prior itself Gaussian. Other pair families are left as they are.
    """

    places: Tensor

    def _setup_prototype(self, *args: Any, **kwargs: Any) -> None:
        super()._setup_prototype(*args, **kwargs)
        self.register_buffer("places", torch.tensor(self._places, dtype=torch.long, device=self.origin.device))
        if self._places:
            self.bends = nn.Parameter(self.origin.new_zeros(len(self._places), 3, len(_ORDER), 2, len(_ORDER)))
            self.skews = nn.Parameter(self.origin.new_zeros(len(self._places), len(_ORDER)))

    def _add_site(self, node: dict[str, Any]) -> Tensor:
        free = super()._add_site(node)
        if node["name"] == "copula":
            sizes, offset = node["fn"].family.sizes, self._span.start
            # No other pair family has five parameters.
            starts = [offset + sum(sizes[:at]) for at, size in enumerate(sizes) if size == len(_ORDER)]
            self._places = [[start + each for each in _ORDER] for start in starts]
        return free

    def _bend(self, latent: Tensor, normal: FactorNormal) -> tuple[Tensor, Tensor | float]:
        if not self._places:
            return latent, 0.0
        centre = normal.loc[self.places]
        sd = (normal.log_scale.exp() * (1 + normal.loadings.square().sum(-1)).sqrt())[self.places]
        own = (latent[..., self.places] - centre) / sd
        squashed = 2 * (own / 2).tanh()
        features = torch.stack([squashed, (squashed.square() - 0.7) / 2], -2)
        bends = self.bends.transpose(-2, -3).tril(-1)
        shift, log_scale, skew = (_STEP_UNIT * torch.einsum("ekfij,...efj->...eki", bends, features)).unbind(-2)
        skew, root = (skew + _STEP_UNIT * self.skews).tanh(), (1 + own.square()).sqrt()
        score = (centre + sd * (shift + log_scale.exp() * (own + skew * (root - 1)))) / _LOGITS_IN_PROBIT
        p = Probability.from_normal_score(score)
        to_logit = -(score.square() + math.log(2 * math.pi * _LOGITS_IN_PROBIT**2)) / 2 - p.log - p.log_complement
        log_jacobian = (log_scale + (skew * own / root).log1p() + to_logit).sum((-2, -1))
        return latent.index_copy(-1, self.places.flatten(), (p.log - p.log_complement).flatten(-2)), log_jacobian
