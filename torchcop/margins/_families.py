"""Tail-exact cdfs and quantile functions of the named families of torch and Pyro.

Each cdf takes values strictly inside the support. Parameters follow the first argument, in the order of ``FAMILIES``.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import pyro.distributions as pyro_dist
import torch
import torch.distributions as dist
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchcop import special
from torchcop.margins.asymmetric_laplace import two_piece_cdf, two_piece_quantile
from torchcop.special import Probability
from torchcop.special.logspace import LOG_HALF

# Under exp(_LINEAR), 1 - exp(-x), tan(x) and atan(x) all equal x in float64. Further down x underflows.
_LINEAR = -40.0


class Family(NamedTuple):
    parameters: tuple[str, ...]
    cdf: Callable[..., Probability]
    quantile: Callable[..., Tensor]


def _from_log_hazard(log_hazard: Tensor) -> Probability:
    """``1 - exp(-exp(log_hazard))``."""
    linear, overflows = log_hazard < _LINEAR, log_hazard.detach().exp().isinf()
    hazard = log_hazard.masked_fill(overflows, 0.0).exp().masked_fill(overflows, math.inf)
    return Probability.from_logs(
        torch.where(linear, log_hazard, special.log1mexp(-hazard.masked_fill(linear, 1.0))), -hazard
    )


def _log_hazard(p: Probability) -> Tensor:
    """``log(-log(1 - p))``."""
    linear = p.log < _LINEAR
    return torch.where(linear, p.log, (-p.log_complement.masked_fill(linear, -1.0)).log())


def _log_of(function: Callable[[Tensor], Tensor], log_x: Tensor) -> Tensor:
    """``log(function(x))`` for a function that is the identity near 0."""
    linear = log_x < _LINEAR
    return torch.where(linear, log_x, function(log_x.masked_fill(linear, -1.0).exp()).log())


def _half_normal_cdf(x: Tensor, scale: Tensor) -> Probability:
    z = x / scale
    upper = z > 1
    log_lower = torch.erf(z / math.sqrt(2)).log()
    return Probability.from_tail(torch.where(upper, special.log_ndtr(-z) - LOG_HALF, log_lower), upper)


def _half_normal_quantile(p: Probability, scale: Tensor) -> Tensor:
    log_tail, upper = p.smaller_tail()
    from_above = -Probability.from_log(log_tail + LOG_HALF).normal_score
    return scale * torch.where(upper, from_above, math.sqrt(2) * log_tail.exp().erfinv())


def _cauchy_cdf(x: Tensor, loc: Tensor, scale: Tensor) -> Probability:
    z = (x - loc) / scale
    upper = z > 0
    size = torch.where(upper, z, -z)
    central = size < 1
    near = (math.pi / 2 - size.masked_fill(~central, 0.0).atan()).log()
    far = _log_of(torch.atan, -size.masked_fill(central, 1.0).log())
    return Probability.from_tail(torch.where(central, near, far) - math.log(math.pi), upper)


def _cauchy_quantile(p: Probability, loc: Tensor, scale: Tensor) -> Tensor:
    log_tail, upper = p.smaller_tail()
    central = log_tail > 2 * LOG_HALF
    near = torch.tan(-math.pi / 2 * torch.expm1(log_tail.masked_fill(~central, -1.0) - LOG_HALF))
    far = (-_log_of(torch.tan, log_tail.masked_fill(central, -2.0) + math.log(math.pi))).exp()
    size = torch.where(central, near, far)
    return loc + scale * torch.where(upper, size, -size)


def _half_cauchy_cdf(x: Tensor, scale: Tensor) -> Probability:
    log_z = x.log() - scale.log()
    upper = log_z > 0
    return Probability.from_tail(_log_of(torch.atan, torch.where(upper, -log_z, log_z)) - math.log(math.pi / 2), upper)


def _half_cauchy_quantile(p: Probability, scale: Tensor) -> Tensor:
    log_tail, upper = p.smaller_tail()
    log_z = _log_of(torch.tan, log_tail + math.log(math.pi / 2))
    return scale * torch.where(upper, -log_z, log_z).exp()


def _kumaraswamy_cdf(x: Tensor, a: Tensor, b: Tensor) -> Probability:
    return _from_log_hazard(b.log() + _log_hazard(Probability.from_log(a * x.log())))


def _kumaraswamy_quantile(p: Probability, a: Tensor, b: Tensor) -> Tensor:
    return (_from_log_hazard(_log_hazard(p) - b.log()).log / a).exp()


def _uniform_cdf(x: Tensor, low: Tensor, high: Tensor) -> Probability:
    upper = x - low > high - x
    return Probability.from_tail((torch.where(upper, high - x, x - low) / (high - low)).log(), upper)


def _uniform_quantile(p: Probability, low: Tensor, high: Tensor) -> Tensor:
    return torch.where(p.value > 0.5, high - (high - low) * p.complement().value, low + (high - low) * p.value)


def _pareto_cdf(x: Tensor, scale: Tensor, alpha: Tensor) -> Probability:
    return Probability.from_log_complement(-alpha * torch.log1p((x - scale) / scale))


def _logistic_cdf(x: Tensor, loc: Tensor, scale: Tensor) -> Probability:
    z = (x - loc) / scale
    return Probability.from_logs(logsigmoid(z), logsigmoid(-z))


_LOC_SCALE = ("loc", "scale")
_INVERSE_GAMMA = Family(
    ("concentration", "rate"),
    lambda x, a, rate: special.incomplete_gamma(a, rate.log() - x.log()).complement(),
    lambda p, a, rate: (rate.log() - special.inverse_incomplete_gamma(a, p.complement())).exp(),
)

# Pyro's wrappers of torch's classes, and Chi2, are subclasses of these.
FAMILIES: dict[type, Family] = {
    dist.Normal: Family(
        _LOC_SCALE,
        lambda x, loc, scale: Probability.from_normal_score((x - loc) / scale),
        lambda p, loc, scale: loc + scale * p.normal_score,
    ),
    dist.LogNormal: Family(
        _LOC_SCALE,
        lambda x, loc, scale: Probability.from_normal_score((x.log() - loc) / scale),
        lambda p, loc, scale: (loc + scale * p.normal_score).exp(),
    ),
    dist.HalfNormal: Family(("scale",), _half_normal_cdf, _half_normal_quantile),
    dist.StudentT: Family(
        ("df", *_LOC_SCALE),
        lambda x, df, loc, scale: special.student_t_cdf(df, (x - loc) / scale),
        lambda p, df, loc, scale: loc + scale * special.student_t_quantile(df, p),
    ),
    dist.Gamma: Family(
        ("concentration", "rate"),
        lambda x, a, rate: special.incomplete_gamma(a, x.log() + rate.log()),
        lambda p, a, rate: (special.inverse_incomplete_gamma(a, p) - rate.log()).exp(),
    ),
    dist.InverseGamma: _INVERSE_GAMMA,
    pyro_dist.InverseGamma: _INVERSE_GAMMA,
    dist.Beta: Family(
        ("concentration1", "concentration0"),
        lambda x, a, b: special.incomplete_beta(a, b, x.log() - torch.log1p(-x)),
        lambda p, a, b: logsigmoid(special.inverse_incomplete_beta(a, b, p)).exp(),
    ),
    dist.FisherSnedecor: Family(
        ("df1", "df2"),
        lambda x, df1, df2: special.incomplete_beta(df1 / 2, df2 / 2, x.log() + (df1 / df2).log()),
        lambda p, df1, df2: (special.inverse_incomplete_beta(df1 / 2, df2 / 2, p) - (df1 / df2).log()).exp(),
    ),
    dist.Exponential: Family(
        ("rate",),
        lambda x, rate: Probability.from_log_complement(-rate * x),
        lambda p, rate: -p.log_complement / rate,
    ),
    dist.Laplace: Family(
        _LOC_SCALE,
        lambda x, loc, scale: two_piece_cdf(x, loc, scale, torch.ones_like(scale)),
        lambda p, loc, scale: two_piece_quantile(p, loc, scale, torch.ones_like(scale)),
    ),
    pyro_dist.AsymmetricLaplace: Family((*_LOC_SCALE, "asymmetry"), two_piece_cdf, two_piece_quantile),
    dist.Cauchy: Family(_LOC_SCALE, _cauchy_cdf, _cauchy_quantile),
    dist.HalfCauchy: Family(("scale",), _half_cauchy_cdf, _half_cauchy_quantile),
    dist.Gumbel: Family(
        _LOC_SCALE,
        lambda x, loc, scale: _from_log_hazard((loc - x) / scale).complement(),
        lambda p, loc, scale: loc - scale * _log_hazard(p.complement()),
    ),
    dist.Weibull: Family(
        ("scale", "concentration"),
        lambda x, scale, k: _from_log_hazard(k * (x.log() - scale.log())),
        lambda p, scale, k: scale * (_log_hazard(p) / k).exp(),
    ),
    dist.Pareto: Family(
        ("scale", "alpha"), _pareto_cdf, lambda p, scale, alpha: scale * (-p.log_complement / alpha).exp()
    ),
    dist.Kumaraswamy: Family(("concentration1", "concentration0"), _kumaraswamy_cdf, _kumaraswamy_quantile),
    dist.Uniform: Family(("low", "high"), _uniform_cdf, _uniform_quantile),
    pyro_dist.Logistic: Family(
        _LOC_SCALE, _logistic_cdf, lambda p, loc, scale: loc + scale * (p.log - p.log_complement)
    ),
}
