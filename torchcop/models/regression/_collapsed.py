"""The posterior of the copula's parameters given a basis, with the coefficients integrated out."""

import math

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from torchcop.copulas.regression import row_scaling
from torchcop.inference.diagnostics import Samples
from torchcop.models.regression._gaussian import Conditional, System
from torchcop.models.regression._prior import LENGTH_SCALE_MEDIAN, LOG_LENGTH_SCALE_SD, Prior
from torchcop.nn._shrinkage import LOG_ALPHA_SCALE_MEAN, LOG_ALPHA_SCALE_SD, log_half_cauchy, log_normal

_BLOCK = 2**22  # Elements in the largest temporary.
_MANY_SCALES = 30
_SCALARS = ("global_scale", "intercept_scale", "alpha_scale")
_RATIOS = ("local_scale", "intercept_scale")


class Collapsed(nn.Module):
    r"""The density of :math:`\theta`, the scales and :math:`\alpha`, as a function of one unconstrained vector.

    An evaluation costs :math:`O(np + p^3)`, or :math:`O(np^2)` in the heteroscedastic form. It is in float64, since the
    likelihood is a small difference of large sums.

    The data pin the total prior variance far more tightly than any one of many scales, which leaves their logarithms
    on a thin, bent shell. The vector then holds the total, and each scale over :math:`\tau`. The Jacobian of that
    change is 1, and a term can go in or out at a fixed total.

    Args:
        features: Shape ``(rows, p)`` or ``(members, rows, p)``.
        scores: The responses' normal scores, of shape ``(rows,)``.
        used: Which rows each member sees, of shape ``(members, rows)``; or each row's weight; or None for all.
        prior: The prior.

    Attributes:
        noise_size: How many standard normals :meth:`log_posterior` takes beside the vector.
    """

    features: Tensor
    scores: Tensor
    used: Tensor
    precision: Tensor
    offset: Tensor
    gram: Tensor
    power: Tensor
    alpha_information: Tensor
    noise_size = 0

    def __init__(self, features: Tensor, scores: Tensor, used: Tensor | None, prior: Prior) -> None:
        super().__init__()
        features, scores, self.prior = features.detach().double(), scores.double(), prior
        used = torch.ones_like(scores) if used is None else used.double()
        self.keep(features=features, used=used)
        self.observe(scores, torch.zeros_like(scores), used)
        squares = self.gram.diagonal(dim1=-2, dim2=-1)[..., : prior.width]
        power = prior.by_term(squares) / used.sum(-1, keepdim=True)
        self.keep(alpha_information=squares / 2, power=torch.where(power > 0, power, 1.0))
        sizes = {
            "global_scale": 1,
            "local_scale": prior.terms * prior.horseshoe,
            "intercept_scale": int(prior.intercept),
            "length_scale": prior.smooth,
            "alpha": prior.width * prior.heteroscedastic,
            "alpha_scale": int(prior.heteroscedastic),
        }
        self.sizes = {name: size for name, size in sizes.items() if size}
        self.relative = prior.intercept or sizes["local_scale"] > _MANY_SCALES

    def keep(self, **tensors: Tensor) -> None:
        for name, value in tensors.items():
            self.register_buffer(name, value, persistent=False)

    def observe(self, scores: Tensor, offset: Tensor, precision: Tensor) -> None:
        r"""Take :math:`z_i / (s_i\sigma_i)` plus an offset as a measurement of :math:`b_i'\beta / \sigma_i`."""
        gram = (self.features * precision.unsqueeze(-1)).mT @ self.features
        self.keep(scores=scores, offset=offset, precision=precision, gram=gram)

    def refresh(self, parameters: Samples) -> None:
        """Adapt whatever is approximate to these parameters."""

    # The vector

    def alpha_spread(self, alpha_scale: Tensor) -> Tensor:
        r"""About the posterior standard deviation of :math:`\alpha` given its scale, of shape ``(..., p)``.

        The vector holds :math:`\alpha` in these units. That is the non-centred form where the prior rules and the
        centred form where the data do, so neither has a funnel.
        """
        return (alpha_scale.unsqueeze(-1).pow(-2) + self.alpha_information).rsqrt()

    def unpack(self, theta: Tensor, inclusion: Tensor | None = None) -> Samples:
        return self._constrain(self._logs(theta, inclusion), inclusion)

    def pack(self, parameters: Samples) -> Tensor:
        parts = {
            name: parameters[name].double().unsqueeze(-1) if name in _SCALARS else parameters[name].double()
            for name in self.sizes
        }
        parts = {name: value if name == "alpha" else value.log() for name, value in parts.items()}
        if self.prior.heteroscedastic:
            parts["alpha"] = parts["alpha"] / self.alpha_spread(parameters["alpha_scale"].double())
        if self.relative:
            parts |= {name: parts[name] - parts["global_scale"] for name in _RATIOS if name in parts}
            parts["global_scale"] = parts["global_scale"] + self._log_total(parts, parameters.get("inclusion"))
        return torch.cat(list(parts.values()), -1)

    def log_jacobian(self, parameters: Samples) -> Tensor:
        """Of :meth:`unpack`, where it gives these parameters."""
        slopes = {name: parameters[name] for name in self.sizes}
        if self.prior.heteroscedastic:
            slopes["alpha"] = self.alpha_spread(parameters["alpha_scale"])
        return torch.stack(
            [each.log() if name in _SCALARS else each.log().sum(-1) for name, each in slopes.items()]
        ).sum(0)

    def neutral(self) -> Tensor:
        """A vector at which the features, whatever their units, explain half of the scores' variance."""
        power = self.power
        total = power.sum(-1).rsqrt()
        values = {
            "global_scale": total,
            "local_scale": (power * power.shape[-1]).rsqrt(),
            "intercept_scale": total,
            "length_scale": torch.full_like(power[..., : self.prior.smooth], LENGTH_SCALE_MEDIAN),
            "alpha": torch.zeros_like(self.alpha_information),
            "alpha_scale": torch.full_like(total, math.exp(LOG_ALPHA_SCALE_MEAN)),
        }
        return self.pack(values)

    def scale_spreads(self, parameters: Samples) -> tuple[Tensor, Tensor]:
        """Rough posterior sds, from the Fisher information, of the logarithms of the total scale and of each term's."""
        scale = self.prior.scale(parameters)
        log_scaling, _ = row_scaling(self.features, scale, self.prior.alpha(parameters))
        share = (self.features * scale.unsqueeze(-2) * log_scaling.exp().unsqueeze(-1)).square_()
        shares = share.sum(-1, keepdim=True), self.prior.by_term(share[..., : self.prior.width])
        if self.relative:
            # At a fixed total, only the changes of a term's share from row to row tell of it.
            shares = shares[0], shares[1] - shares[1].mean(-2, keepdim=True)
        total, each = ((2 * (part.square() * self.precision.unsqueeze(-1)).sum(-2) + 1).rsqrt() for part in shares)
        return total, each

    def spread(self, theta: Tensor, inclusion: Tensor | None = None) -> Tensor:
        """A rough posterior standard deviation for each entry of one ``theta``."""
        total, each = self.scale_spreads(self.unpack(theta, inclusion))
        parts = {
            name: torch.full_like(part, 1.0 if name == "alpha" else 0.5) for name, part in self._split(theta).items()
        }
        if self.prior.horseshoe:
            parts["local_scale"] = each
        if self.relative or not self.prior.horseshoe:
            parts["global_scale"] = total
        return torch.cat(list(parts.values()), -1)

    def _split(self, theta: Tensor) -> Samples:
        return dict(zip(self.sizes, theta.split(list(self.sizes.values()), -1), strict=True))

    def _logs(self, theta: Tensor, inclusion: Tensor | None) -> Samples:
        parts = self._split(theta)
        if self.relative:
            parts["global_scale"] = parts["global_scale"] - self._log_total(parts, inclusion)
            parts |= {name: parts[name] + parts["global_scale"] for name in _RATIOS if name in parts}
        return parts

    def _log_total(self, ratios: Samples, inclusion: Tensor | None) -> Tensor:
        r"""The logarithm of a typical row's prior standard deviation over :math:`\tau`."""
        power = self.power if inclusion is None else self.power * inclusion
        power = power * (2 * ratios["local_scale"]).exp() if self.prior.horseshoe else power
        total = power.sum(-1, keepdim=True)
        return (total + (2 * ratios["intercept_scale"]).exp() if self.prior.intercept else total).log() / 2

    def _constrain(self, logs: Samples, inclusion: Tensor | None) -> Samples:
        values = {name: part if name == "alpha" else part.exp() for name, part in logs.items()}
        values = {name: value.squeeze(-1) if name in _SCALARS else value for name, value in values.items()}
        if self.prior.heteroscedastic:
            values["alpha"] = values["alpha"] * self.alpha_spread(values["alpha_scale"])
        return values if inclusion is None else values | {"inclusion": inclusion}

    # Densities

    def log_posterior(self, theta: Tensor, inclusion: Tensor | None = None, noise: Tensor | None = None) -> Tensor:
        """Up to a constant, for ``theta`` of shape ``(..., n)`` and, under selection, indicators ``(..., terms)``."""
        logs = self._logs(theta, inclusion)
        parameters = self._constrain(logs, inclusion)
        total = self.log_likelihood(parameters, noise) + log_half_cauchy(logs["global_scale"]).squeeze(-1)
        for name in _RATIOS:
            if name in logs:
                total = total + log_half_cauchy(logs[name] - logs["global_scale"]).sum(-1)
        if inclusion is not None:
            total = total + self.prior.log_inclusion_mass(inclusion)
        if self.prior.smooth:
            total = total + log_normal(logs["length_scale"], math.log(LENGTH_SCALE_MEDIAN), LOG_LENGTH_SCALE_SD).sum(-1)
        if self.prior.heteroscedastic:
            log_alpha_scale = logs["alpha_scale"]
            log_jacobian = self.alpha_spread(parameters["alpha_scale"]).log() - log_alpha_scale
            total = total + (log_normal(parameters["alpha"] / log_alpha_scale.exp()) + log_jacobian).sum(-1)
            total = total + log_normal(log_alpha_scale, LOG_ALPHA_SCALE_MEAN, LOG_ALPHA_SCALE_SD).squeeze(-1)
        return total

    def log_likelihood(self, parameters: Samples, noise: Tensor | None = None) -> Tensor:
        """The normal scores' joint log density."""
        return self._system(parameters).log_likelihood()

    def conditional(self, parameters: Samples) -> Conditional:
        return self._system(parameters).solve()

    def _system(self, parameters: Samples) -> System:
        scale, alpha = self.prior.scale(parameters), self.prior.alpha(parameters)
        rows, width = self.features.shape[-2:]
        step = max(_BLOCK // (scale.shape[:-1].numel() * (1 if alpha is None else width) + width), 1)
        if step >= rows:
            sums = self._sums(slice(None), scale, alpha)
        else:
            # Recomputed in the backward pass, so that memory does not grow with rows times chains.
            blocks = [slice(start, start + step) for start in range(0, rows, step)]
            parts = [checkpoint(self._sums, block, scale, alpha, use_reentrant=False) for block in blocks]
            sums = tuple(torch.stack(each).sum(0) for each in zip(*parts, strict=True))
        log_density, cross, gram = (*sums, self.gram)[:3]
        kept, active = scale, None
        # Features that are out add rows of the identity. Dropping them needs a count that a device would have to send.
        if self.prior.selects and scale.is_cpu:
            out = scale == 0
            active = out.argsort(dim=-1, stable=True)[..., : width - int(out.sum(-1).min())]
            kept, cross = scale.gather(-1, active), cross.gather(-1, active)
            gram = gram.expand(*scale.shape, width).take_along_dim(active.unsqueeze(-1), -2)
            gram = gram.take_along_dim(active.unsqueeze(-2), -1)
        identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
        matrix = torch.addcmul(identity, kept.unsqueeze(-1) * gram, kept.unsqueeze(-2))
        return System(scale, matrix, kept * cross, log_density, active)

    def _sums(self, rows: slice, scale: Tensor, alpha: Tensor | None) -> tuple[Tensor, ...]:
        r"""Over some rows: the log density at :math:`\beta = 0`, :math:`B'WS^{-1}z` and, if it varies, :math:`B'WB`."""
        features, precision = self.features[..., rows, :], self.precision[..., rows]
        log_scaling, log_noise = row_scaling(features, scale, alpha)
        log_sd = log_scaling + log_noise
        white = torch.addcmul(self.offset[..., rows], self.scores[..., rows], (-log_sd).exp())
        inverse_noise = (-log_noise).exp()
        cross = torch.einsum("...n,...np->...p", white * (precision * inverse_noise), features)
        sums = ((log_normal(white) - log_sd) * precision).sum(-1), cross
        if alpha is None:
            return sums
        weighted = features * (precision.sqrt() * inverse_noise).unsqueeze(-1)
        return (*sums, weighted.mT @ weighted)
