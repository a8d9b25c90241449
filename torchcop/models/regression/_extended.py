"""The posterior under the extended likelihood, where some scores are only known to lie in intervals."""

import torch
from torch import Tensor

from torchcop.copulas.regression import conditional_normal
from torchcop.inference.diagnostics import Samples
from torchcop.models.base import Batch
from torchcop.models.regression._collapsed import Collapsed
from torchcop.models.regression._likelihood import cell_moments, log_likelihood
from torchcop.models.regression._prior import Prior

_NEWTON_STEPS = 3


class Extended(Collapsed):
    r"""The joint density of :math:`\theta` and of the coefficients, in coordinates where they are nearly independent.

    Given :math:`\beta` the rows are independent, so each latent score of Smith (2023, equation 7) integrates out to a
    normal mass. :math:`\beta` does not. But to second order a mass is a normal measurement of :math:`b_i'\beta`, which
    gives :math:`\beta` a Gaussian conditional. The sampler moves the standard normal :math:`e` of that Gaussian under
    the exact likelihood, so the approximation affects only how fast it mixes. At :math:`e = 0` the density is
    Laplace's approximation to that of :math:`\theta` alone.

    Args:
        features: As for ``Collapsed``.
        batch: The encoded response.
        used: As for ``Collapsed``.
        prior: The prior.
    """

    lower: Tensor
    upper: Tensor

    def __init__(self, features: Tensor, batch: Batch, used: Tensor | None, prior: Prior) -> None:
        super().__init__(features, batch["score"], used, prior)
        self.keep(lower=batch["lower"], upper=batch["upper"])
        self.noise_size = features.shape[-1]
        self._linearise(torch.zeros_like(self.scores), torch.zeros_like(self.scores))

    @torch.no_grad()
    def refresh(self, parameters: Samples) -> None:
        for _ in range(_NEWTON_STEPS):
            conditional = self.conditional(parameters)
            alpha = self.prior.alpha(parameters)
            self._linearise(*conditional_normal(self.features, conditional.beta(), conditional.scale, alpha))

    def log_likelihood(self, parameters: Samples, noise: Tensor | None = None) -> Tensor:
        """The log density of the responses and of ``noise``, given the parameters and up to the noise's constant."""
        conditional = self.conditional(parameters)
        white = conditional.white(noise)
        scale, alpha = conditional.scale, self.prior.alpha(parameters)
        rows = {"score": self.lower, "log_slope": self.lower.new_zeros(()), "lower": self.lower, "upper": self.upper}
        terms = log_likelihood(rows, *conditional_normal(self.features, scale * white, scale, alpha))
        return (terms * self.used).sum(-1) - white.square().sum(-1) / 2 - conditional.log_root

    def _linearise(self, loc: Tensor, log_sd: Tensor) -> None:
        """Match each log mass in its slope and curvature in the mean, and in how that slope moves with the sd."""
        exact, inverse_sd = self.lower == self.upper, (-log_sd).exp()
        lower, upper = (self.lower - loc) * inverse_sd, (self.upper - loc) * inverse_sd
        slope, at_lower, at_upper = cell_moments(lower, upper + exact)
        at_lower, at_upper = at_lower.clamp(min=0), at_upper.clamp(min=0)
        # A row that is all but certain has no curvature, and says nothing.
        precision = at_lower + at_upper + 1e-12
        score = (at_lower * self.lower + at_upper * self.upper) / precision
        offset = (loc - score) * inverse_sd + slope / precision
        precision = precision.clamp(max=1).masked_fill(exact, 1.0)
        self.observe(torch.where(exact, self.lower, score), offset.masked_fill(exact, 0.0), precision * self.used)
