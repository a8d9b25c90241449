"""The prior of the coefficients: which scales it has, and the standard deviation that they give each feature."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchcop.inference.diagnostics import Samples
from torchcop.nn._shrinkage import LOG_ALPHA_SCALE_MEAN, LOG_ALPHA_SCALE_SD

PRIORS = ("ridge", "horseshoe", "spike_slab")
LENGTH_SCALE_MEDIAN, LOG_LENGTH_SCALE_SD = 0.3, 1.25


def spectrum(frequency: Tensor, length_scale: Tensor | float) -> Tensor:
    """The smoothing prior's standard deviation at a frequency, up to a factor."""
    return 1 / (1 + (frequency * length_scale).square())


class Smoothing(NamedTuple):
    """Features in terms: each one's term, frequency and share of variance; the number of terms, and of smooth ones."""

    owner: Tensor
    frequency: Tensor
    share: Tensor
    terms: int
    smooth: int


class Prior(nn.Module):
    r"""Term :math:`t` has the scale :math:`\tau`, :math:`\lambda_t` or :math:`\gamma_t\tau`, by the prior's name.

    A smooth term spreads its scale over its features by its length scale. By default every feature is a term.

    With terms or indicators there is also an intercept, as the last feature, with a scale of its own. The data pin the
    total prior variance, which sets the noise, and the intercept's can make that up. Otherwise a smooth term would have
    to be as large, and a selection as wide, as the noise demands.

    Args:
        name: One of ``PRIORS``.
        width: The number of features, without the intercept.
        heteroscedastic: Whether there is an :math:`\alpha`.
        smoothing: The terms, if features come in groups.
    """

    owner: Tensor
    frequency: Tensor
    share: Tensor

    def __init__(self, name: str, width: int, heteroscedastic: bool, smoothing: Smoothing | None = None) -> None:
        super().__init__()
        self.horseshoe, self.selects, self.heteroscedastic = name == "horseshoe", name == "spike_slab", heteroscedastic
        self.width, self.grouped = width, smoothing is not None
        self.intercept = self.selects or self.grouped
        self.terms, self.smooth = (width, 0) if smoothing is None else smoothing[3:]
        for key in ("owner", "frequency", "share") if self.grouped else ():
            self.register_buffer(key, getattr(smoothing, key), persistent=False)

    def by_term(self, values: Tensor) -> Tensor:
        """Sum ``(..., width)`` to ``(..., terms)``."""
        if not self.grouped:
            return values
        return values.new_zeros(*values.shape[:-1], self.terms).index_add(-1, self.owner, values)

    def by_feature(self, values: Tensor) -> Tensor:
        """Repeat ``(..., terms)`` to ``(..., width)``."""
        return values[..., self.owner] if self.grouped else values

    def scale(self, parameters: Samples, slab: bool = False) -> Tensor:
        r""":math:`\lambda` for each feature, or ``(..., 1)`` if all share it. ``slab`` ignores the indicators."""
        scale = parameters["local_scale"] if self.horseshoe else parameters["global_scale"].unsqueeze(-1)
        if not self.intercept:
            return scale
        scale = scale * parameters["inclusion"] if self.selects and not slab else scale
        scale = scale.expand(*scale.shape[:-1], self.terms)
        if self.smooth:
            frequency = self.frequency.to(scale.dtype)
            length = self.by_feature(pad(parameters["length_scale"], (0, self.terms - self.smooth)))
            # The features already carry the spectrum of the median length scale.
            tilt = spectrum(frequency, length) / spectrum(frequency, LENGTH_SCALE_MEDIAN)
            scale = self.by_feature(scale * self.by_term(self.share.to(scale.dtype) * tilt.square()).rsqrt()) * tilt
        else:
            scale = self.by_feature(scale)
        return torch.cat([scale, parameters["intercept_scale"].unsqueeze(-1).expand_as(scale[..., :1])], -1)

    def alpha(self, parameters: Samples) -> Tensor | None:
        """For each feature. An intercept in the noise would only rescale the row, so it is zero."""
        alpha = parameters.get("alpha")
        return pad(alpha, (0, 1)) if self.intercept and alpha is not None else alpha

    def resolve(self, parameters: Samples) -> Samples:
        """``beta``, ``local_scale`` and any ``alpha``, for each feature including the intercept."""
        beta = self.select(parameters)["beta"]
        if self.intercept:
            beta = torch.cat([beta, parameters["intercept"].unsqueeze(-1)], -1)
        alpha = self.alpha(parameters)
        return {"beta": beta, "local_scale": self.scale(parameters)} | ({} if alpha is None else {"alpha": alpha})

    def select(self, parameters: Samples) -> Samples:
        """With the coefficients of the terms that are out set to zero."""
        if not self.selects:
            return parameters
        return parameters | {"beta": parameters["beta"] * self.by_feature(parameters["inclusion"])}

    def split(self, coefficients: Tensor) -> Samples:
        """The coefficients of all the features, by name."""
        if not self.intercept:
            return {"beta": coefficients}
        return {"beta": coefficients[..., :-1], "intercept": coefficients[..., -1]}

    def log_inclusion_mass(self, inclusion: Tensor) -> Tensor:
        """Terms are in with a shared probability that is Beta(1, terms).

        A uniform one would let in many weak terms, since their sum of squares evens out the rows' scaling.
        """
        size, terms = inclusion.sum(-1), self.terms
        return (size + 1).lgamma() + (2 * terms - size).lgamma() - math.lgamma(2 * terms + 1) + math.log(terms)

    def program(self, sample: Callable[[str, Any], Tensor], one: Tensor) -> Samples:
        """The prior as Pyro statements, through ``sample``. A coefficient that is out is still drawn from its slab."""
        values: Samples = {}

        def draw(name: str, prior: Any, size: int | None = None) -> Tensor:
            if size is not None:
                prior = prior.expand((*prior.batch_shape[:-1], size)).to_event(1)
            values[name] = sample(name, prior)
            return values[name]

        zero, global_scale = torch.zeros_like(one), draw("global_scale", dist.HalfCauchy(one))
        if self.horseshoe:
            draw("local_scale", dist.HalfCauchy(global_scale.unsqueeze(-1)), self.terms)
        if self.selects:
            inclusion = draw("inclusion", dist.Bernoulli(one / 2), self.terms)
            pyro.factor("size", self.log_inclusion_mass(inclusion) + self.terms * math.log(2))
        if self.smooth:
            lengths = dist.LogNormal(one * math.log(LENGTH_SCALE_MEDIAN), one * LOG_LENGTH_SCALE_SD)
            draw("length_scale", lengths, self.smooth)
        if self.intercept:
            draw("intercept", dist.Normal(zero, draw("intercept_scale", dist.HalfCauchy(global_scale))))
        draw("beta", dist.Normal(zero, self.scale(values, slab=True)[..., : self.width]), self.width)
        if self.heteroscedastic:
            alpha_scale = draw("alpha_scale", dist.LogNormal(one * LOG_ALPHA_SCALE_MEAN, one * LOG_ALPHA_SCALE_SD))
            draw("alpha", dist.Normal(zero, alpha_scale.unsqueeze(-1)), self.width)
        return values
