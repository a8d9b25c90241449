"""The density and h-functions of a mixture of the four rotations of the Gumbel copula, from shared terms."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchcop.copulas._mixture_chain import with_rank
from torchcop.special import Probability, log1mexp
from torchcop.special._host import known_to_hold
from torchcop.special.mixing import log_mix, mix_probabilities

# Which of the rotations by 0, 180, 90 and 270 degrees reflect the first column, and which the second.
_REFLECTED = ((False, True, True, False), (False, True, False, True))
_NEGLIGIBLE = -40.0  # Below this, log(1 + e^x) and 1 - exp(-e^x) are both e^x, to rounding.


class GumbelRotations:
    r"""The four rotations at one batch of points, along a new first axis.

    With :math:`x = -\log u`, :math:`y = -\log v`, :math:`A = (x^\theta + y^\theta)^{1/\theta}` and
    :math:`s_x = \log(A / x)`, a Gumbel copula has

    .. math::
        -\log h(v \mid u) = A (1 - e^{-s_x}) + (\theta - 1) s_x, \qquad
        \log c = \log h(v \mid u) + y - (\theta - 1) s_y + \log(1 + (\theta - 1) / A).

    Both terms of the first are positive, so :math:`1 - h` is as exact as :math:`h`.

    Args:
        tau: Each rotation's Kendall's tau, of shape ``(4, ...)``.
        weights: Each rotation's weight, of shape ``(4, ...)``.
        u: The first column.
        v: The second column.
    """

    def __init__(self, tau: Tensor, weights: Tensor, u: Probability, v: Probability) -> None:
        rank = max(tau.dim(), weights.dim(), len(u.shape) + 1, len(v.shape) + 1)
        tau, self._weights, self._v = with_rank(tau, rank), with_rank(weights, rank), v
        self._power = 1 - tau  # 1 / theta
        self._excess = tau / self._power  # theta - 1
        log_x, log_y = (
            with_rank(_by_rotation(_log_minus_log(p), _log_minus_log(p.complement()), column), rank)
            for column, p in enumerate((u, v))
        )
        self._gap = (log_y - log_x) / self._power
        # Both softplus(gap) and softplus(-gap) from one exponential. At a gap of 0, only ``below`` has a slope.
        below, above = self._gap.clamp(max=0), self._gap.relu()
        shared = (below - above).exp().log1p()
        self._log_ratios = self._power * (shared + above), self._power * (shared - below)
        # From the larger of x and y, whose ratio to A is near 1.
        self._log_norm = torch.where(self._gap < 0, log_x + self._log_ratios[0], log_y + self._log_ratios[1])
        self._norm = self._log_norm.exp()
        self._log_hs: dict[int, Tensor] = {}

    def log_prob(self) -> Tensor:
        """The mixture's log density."""
        norm, log_norm = self._norm, self._log_norm
        if not known_to_hold(self._excess > 0):
            # At independence the last term is 0 whatever A is, but it would be 0 / 0 once A underflows.
            floor = math.log(torch.finfo(norm.dtype).tiny) / 4
            log_norm = log_norm.masked_fill((self._excess == 0) & (log_norm < floor), floor)
            norm = log_norm.exp()
        log_v = with_rank(_by_rotation(self._v.log, self._v.log_complement, 1), norm.dim())
        last = (norm + self._excess).log() - log_norm
        return log_mix(self._weights, self._log_h(0) - log_v - self._excess * self._log_ratios[1] + last)

    def h(self, given: int) -> Probability:
        """The mixture's cdf of the other column, given the column ``given``."""
        log_h, other = self._log_h(given), 1 - given
        limits = torch.finfo(log_h.dtype)
        if log_h.device.type == "cpu":
            # Plain sums take a third of the time, and are as exact unless they come near underflow.
            terms = (self._weights * log_h.exp()).unbind(0), (-self._weights * log_h.expm1()).unbind(0)
            lower, upper = (_total(terms, other, complement) for complement in (False, True))
            is_upper = upper < lower
            tail = torch.where(is_upper, upper, lower)
            if known_to_hold(tail > math.sqrt(limits.tiny)):
                small, large = tail.log(), torch.log1p(-tail)
                return Probability.from_logs(torch.where(is_upper, large, small), torch.where(is_upper, small, large))
        logs = log_h.unbind(0), self._log_h_complement(given).unbind(0)
        log, log_complement = (torch.stack(_pick(logs, other, complement)) for complement in (False, True))
        return mix_probabilities(self._weights, log, log_complement)

    def _log_h(self, given: int) -> Tensor:
        if given not in self._log_hs:
            log_ratio = self._log_ratios[given]
            self._log_hs[given] = self._norm * torch.expm1(-log_ratio) - self._excess * log_ratio
        return self._log_hs[given]

    def _log_h_complement(self, given: int) -> Tensor:
        """Where ``-log h`` is too small for a float, it equals ``1 - h``, and its logarithm is found term by term."""
        log_h, gap = self._log_h(given), -self._gap if given else self._gap
        vanishes = log_h > -math.sqrt(torch.finfo(log_h.dtype).tiny)
        direct = log1mexp(log_h.masked_fill(vanishes, -1.0))
        if known_to_hold(~vanishes):
            return direct
        far = gap < _NEGLIGIBLE
        ratio, leading = self._log_ratios[given].masked_fill(far, 1.0), gap + self._power.log()
        first = self._log_norm + torch.where(far, leading, log1mexp(-ratio))
        second = torch.where(far, leading, ratio.log())
        weights = torch.stack([torch.ones_like(self._excess), self._excess])
        return torch.where(vanishes, log_mix(weights, torch.stack([first, second])), direct)


def _log_minus_log(p: Probability) -> Tensor:
    near_one = p.log_complement < _NEGLIGIBLE
    if known_to_hold(~near_one):
        return (-p.log).log()
    return torch.where(near_one, p.log_complement, (-p.log).masked_fill(near_one, 1.0).log())


def _by_rotation(plain: Tensor, reflected: Tensor, column: int) -> Tensor:
    return torch.stack([reflected if each else plain for each in _REFLECTED[column]])


def _pick(terms: tuple[tuple[Tensor, ...], ...], column: int, complement: bool) -> list[Tensor]:
    """From each Gumbel's terms for h and for 1 - h, the rotations' terms for h, or for its complement."""
    return [terms[reflected != complement][index] for index, reflected in enumerate(_REFLECTED[column])]


def _total(terms: tuple[tuple[Tensor, ...], ...], column: int, complement: bool) -> Tensor:
    first, *rest = _pick(terms, column, complement)
    return sum(rest, first)
