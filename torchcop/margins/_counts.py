"""Tail-exact cdfs and masses of the discrete families of torch and Pyro, in float64.

Each cdf takes whole numbers from 0 up to one below the top of the support, and each mass any point of the support.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import pyro.distributions as pyro_dist
import torch
import torch.distributions as dist
from torch import Tensor
from torch.nn.functional import logsigmoid, pad

from torchcop import special
from torchcop.special import Probability

# Stands for log(0) inside the formulas, where an infinity would make gradients NaN.
_LOG_ZERO = -1e30


class Counts(NamedTuple):
    parameters: Callable[[Any], tuple[Tensor, ...]]
    cdf: Callable[..., Probability]
    log_mass: Callable[..., Tensor]


def restore_zeros(log: Tensor) -> Tensor:
    """Turn what the stand-in for ``log(0)`` has become back into minus infinity."""
    return log.masked_fill(log < _LOG_ZERO * 1e-5, -math.inf)


def given_form(margin: Any, plain: str = "probs", logits: str = "logits") -> str:
    """Which of two equivalent parameters the margin was made from. The other is derived with clipping."""
    names = [name for name in vars(margin) if name in (plain, logits)]
    return next((name for name in names if vars(margin)[name] is getattr(margin, "_param", None)), names[0])


def log_chances(margin: Any, plain: str = "probs", logits: str = "logits") -> tuple[Tensor, Tensor]:
    """``log p`` and ``log(1 - p)`` of a margin that takes either a probability or its logit."""
    if given_form(margin, plain, logits) == logits:
        logit = getattr(margin, logits).double().clamp(_LOG_ZERO, -_LOG_ZERO)
        return logsigmoid(logit), logsigmoid(-logit)
    p = getattr(margin, plain).double()
    return _log(p), torch.log1p(-p.masked_fill(p == 1, 0.0)).masked_fill(p == 1, _LOG_ZERO)


def category_log_masses(margin: dist.Categorical) -> Tensor:
    """Normalised, along the last axis."""
    name = given_form(margin)
    parameter = getattr(margin, name).double()
    return (_log(parameter) if name == "probs" else parameter.clamp(min=_LOG_ZERO)).log_softmax(-1)


def _log(x: Tensor) -> Tensor:
    return x.masked_fill(x == 0, 1.0).log().masked_fill(x == 0, _LOG_ZERO)


def _poisson_log_mass(k: Tensor, log_rate: Tensor) -> Tensor:
    """For real ``k``. Large counts take the saddle-point form (Loader 2000), in which no large terms cancel."""
    small = k < 30
    direct = k * log_rate - log_rate.exp() - (k + 1).lgamma()
    k = k.masked_fill(small, 30.0)
    excess, r = log_rate - k.log(), k.reciprocal().square()
    stirling = (1 / 12 - r * (1 / 360 - r * (1 / 1260 - r / 1680))) / k
    return torch.where(small, direct, k * (excess - excess.expm1()) - stirling - (2 * math.pi * k).log() / 2)


def _split_log_mass(successes: Tensor, failures: Tensor, log_p: Tensor, log_q: Tensor) -> Tensor:
    """The binomial mass, as that of two Poisson counts given their sum."""
    total = successes + failures
    log_total = total.masked_fill(total == 0, 1.0).log()
    both = _poisson_log_mass(successes, log_total + log_p) + _poisson_log_mass(failures, log_total + log_q)
    return both - _poisson_log_mass(total, log_total)


def _negative_binomial(margin: dist.NegativeBinomial) -> tuple[Tensor, ...]:
    # With no failure to wait for, the count is 0.
    none, (log_p, log_q) = margin.total_count == 0, log_chances(margin)
    size = margin.total_count.double().masked_fill(none, 1.0)
    return size, torch.where(none, _LOG_ZERO, log_p), torch.where(none, 0.0, log_q)


def _gamma_poisson(margin: pyro_dist.GammaPoisson) -> tuple[Tensor, ...]:
    log_rate = margin.rate.double().log()
    return margin.concentration.double(), logsigmoid(-log_rate), logsigmoid(log_rate)


def _negative_binomial_cdf(k: Tensor, size: Tensor, log_p: Tensor, log_q: Tensor) -> Probability:
    return special.incomplete_beta(size, k + 1, log_q - log_p)


def _negative_binomial_log_mass(k: Tensor, size: Tensor, log_p: Tensor, log_q: Tensor) -> Tensor:
    return _split_log_mass(k, size, log_p, log_q) - torch.log1p(k / size)


def _ordered_logistic(margin: pyro_dist.OrderedLogistic) -> Tensor:
    cutpoints = margin.cutpoints.double()
    odds = cutpoints - margin.predictor.double().unsqueeze(-1)
    # sigmoid(b) - sigmoid(a) = sigmoid(b) sigmoid(-a) (1 - exp(a - b)).
    gaps = special.log1mexp(-cutpoints.diff()).clamp(min=_LOG_ZERO)
    return pad(logsigmoid(odds), (0, 1)) + pad(logsigmoid(-odds), (1, 0)) + pad(gaps, (1, 1))


def _beta_binomial(margin: pyro_dist.BetaBinomial) -> Tensor:
    a, b, n = (each.double()[..., None] for each in (margin.concentration1, margin.concentration0, margin.total_count))
    # The table's length is a shape, so it has to be read on the host. The meta device has no value to read.
    k = torch.arange(1 if n.is_meta else max(int(n.max()), 1), dtype=n.dtype, device=n.device)
    rest = (n - k).clamp(min=1)
    log_ratios = (rest * (k + a) / ((k + 1) * (rest - 1 + b))).log()
    return pad(log_ratios.cumsum(-1).masked_fill(k >= n, _LOG_ZERO), (1, 0)).log_softmax(-1)


def _look_up(k: Tensor, table: Tensor) -> Tensor:
    # Indexing the flat table, unlike a gather, needs no copy of it for each value in the backward pass.
    starts = torch.arange(0, table.numel(), table.shape[-1], device=table.device).view(table.shape[:-1])
    return table.flatten()[starts + k.long().clamp(max=table.shape[-1] - 1)]


def _table_cdf(k: Tensor, log_masses: Tensor) -> Probability:
    below, above = log_masses.logcumsumexp(-1), log_masses.flip(-1).logcumsumexp(-1).flip(-1)
    return Probability.from_tail(*Probability.from_logs(_look_up(k, below), _look_up(k + 1, above)).smaller_tail())


def _tabulated(log_masses: Callable[[Any], Tensor]) -> Counts:
    return Counts(lambda margin: (log_masses(margin),), _table_cdf, _look_up)


# Pyro's wrappers of torch's classes are subclasses of these.
COUNTS: dict[type, Counts] = {
    dist.Poisson: Counts(
        lambda margin: (_log(margin.rate.double()),),
        lambda k, log_rate: special.incomplete_gamma(k + 1, log_rate).complement(),
        _poisson_log_mass,
    ),
    dist.Binomial: Counts(
        lambda margin: (margin.total_count.double(), *log_chances(margin)),
        lambda k, n, log_p, log_q: special.incomplete_beta((n - k).clamp(min=1), k + 1, log_q - log_p),
        lambda k, n, log_p, log_q: _split_log_mass(k, n - k, log_p, log_q),
    ),
    dist.NegativeBinomial: Counts(_negative_binomial, _negative_binomial_cdf, _negative_binomial_log_mass),
    pyro_dist.GammaPoisson: Counts(_gamma_poisson, _negative_binomial_cdf, _negative_binomial_log_mass),
    dist.Geometric: Counts(
        log_chances,
        lambda k, log_p, log_q: Probability.from_log_complement((k + 1) * log_q),
        lambda k, log_p, log_q: log_p + k * log_q,
    ),
    dist.Bernoulli: Counts(
        log_chances,
        lambda k, log_p, log_q: Probability.from_logs(log_q + 0 * k, log_p),
        lambda k, log_p, log_q: torch.where(k == 0, log_q, log_p),
    ),
    dist.Categorical: _tabulated(category_log_masses),
    pyro_dist.OrderedLogistic: _tabulated(_ordered_logistic),
    pyro_dist.BetaBinomial: _tabulated(_beta_binomial),
}
