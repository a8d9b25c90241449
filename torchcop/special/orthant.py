"""Probabilities that a normal or t vector lies under its limits, with a small relative error in the tails."""

import math

import torch
from torch import Tensor

from torchcop.special._peaks import by_rows, log_peak_integral, sobol_scores
from torchcop.special.gamma import inverse_incomplete_gamma
from torchcop.special.normal import log_ndtr
from torchcop.special.probability import Probability
from torchcop.special.student_t import student_t_cdf

_POINTS = 1024


def log_t_orthant(df: Tensor, limits: Tensor, scale_tril: Tensor) -> Tensor:
    r""":math:`\log P(T \le h)` for a centred t vector, in float64.

    Two dimensions take a quadrature with an error near 1e-9. More take 1024 fixed quasi-Monte Carlo points.

    Args:
        df: Shape ``(...)``.
        limits: :math:`h`, of shape ``(..., dim)``.
        scale_tril: The Cholesky factor of the scale matrix, of shape ``(..., dim, dim)``.
    """
    dim, scales = limits.shape[-1], torch.linalg.vector_norm(scale_tril, dim=-1)
    limits, tril = limits / scales, scale_tril / scales.unsqueeze(-1)
    if dim == 1:
        return student_t_cdf(df, limits[..., 0]).log
    if dim == 2:
        return _log_bivariate(df, limits[..., 0], limits[..., 1], (tril[..., 1, 0] / tril[..., 1, 1]).asinh())
    scores = sobol_scores(dim, _POINTS, limits.device)
    log_gamma = inverse_incomplete_gamma(df.unsqueeze(-1) / 2, Probability.from_normal_score(scores[:, 0]))
    log_shares = log_ndtr(scores[:, 1:])

    def estimate(limits: Tensor, df: Tensor, gamma: Tensor, tril: Tensor) -> Tensor:
        # A limit far below zero is met only when the gamma variable is small, so shrink that and reweight.
        df = df.unsqueeze(-1)
        shrink = 1 / (1 + limits.amin(-1, keepdim=True).clamp(max=0).square() / df)
        log_weight = df / 2 * shrink.log() + gamma * (1 - shrink)
        scaled = limits.unsqueeze(-2) * (2 * gamma * shrink / df).sqrt().unsqueeze(-1)
        return (log_weight + log_normal_orthant_terms(scaled, tril, log_shares)).logsumexp(-1) - math.log(_POINTS)

    return by_rows(estimate, (limits, df, log_gamma.exp(), tril), (1, 0, 1, 2), _POINTS * dim)


def log_normal_orthant_terms(limits: Tensor, scale_tril: Tensor, log_shares: Tensor) -> Tensor:
    r"""The logarithms of terms whose mean estimates :math:`P(Lz \le h)`, by sequential conditioning (Genz 1992).

    Args:
        limits: :math:`h` for each term, of shape ``(..., terms, dim)``.
        scale_tril: :math:`L`, of shape ``(..., dim, dim)``.
        log_shares: The logarithms of uniform points, of shape ``(terms, dim - 1)``.
    """
    total = limits.new_zeros(())
    for column in range(limits.shape[-1]):
        log_mass = log_ndtr(limits[..., 0] / scale_tril[..., column, column, None])
        total = total + log_mass
        if limits.shape[-1] > 1:
            score = Probability.from_log(log_mass + log_shares[:, column]).normal_score
            limits = limits[..., 1:] - score.unsqueeze(-1) * scale_tril[..., None, column + 1 :, column]
    return total


def _log_bivariate(df: Tensor, h: Tensor, k: Tensor, angle: Tensor) -> Tensor:
    """The probability at a correlation of -1, plus the integral of its slope up to ``tanh(angle)`` (Genz 2004).

    Both terms are positive, so nothing cancels in a tail.
    """
    # Where h + k = 0 the two terms have opposite kinks. Right beside it both are left out, to keep the gradient.
    tied = (h + k).abs() < 1e-7 * angle.clamp(max=0).exp()
    together, apart = (h + k).masked_fill(tied, 0.0).square() / (4 * df), (h - k).square() / (4 * df)
    log_integral = by_rows(_log_slope_integral, (df, together, apart, angle), (0, 0, 0, 0), 80)

    absent = (h + k < 0) & ~tied
    ends = student_t_cdf(df.unsqueeze(-1), torch.stack([torch.minimum(h, k), -torch.maximum(h, k)], -1)).log
    ends = torch.where(absent.unsqueeze(-1), log_integral.unsqueeze(-1), ends)
    top = torch.maximum(ends[..., 0], log_integral).detach()
    between = (ends[..., 0] - top).exp() - (ends[..., 1] - top).exp()
    return top + ((log_integral - top).exp() + torch.where(tied, between / 2, between)).log()


def _log_slope_integral(*rows: Tensor) -> Tensor:
    df, together, apart, angle = (each.unsqueeze(-1) for each in rows)

    def exponent(offset: Tensor) -> Tensor:
        y = angle + offset
        odds = (2 * y).exp()
        return y - odds.log1p() - df / 2 * ((1 + odds) * (together / odds + apart)).log1p()

    # The exponent is concave, so a search from the middle finds its peak.
    low, high = df.new_full((), -48.0), df.new_zeros(())
    return log_peak_integral(exponent, low, high, torch.full_like(df, -24.0), 24.0, nodes=40) - math.log(math.pi)
