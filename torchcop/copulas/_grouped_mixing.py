r"""The density of a grouped t vector, as an integral over its groups' inverse scales :math:`r`.

Given those, the vector is normal, with the exponent :math:`-r' M r / 2`. The matrix :math:`M` has a row for each group.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchcop.copulas._normal_mixture import log_determinant
from torchcop.special import Probability, inverse_incomplete_gamma
from torchcop.special._host import known_to_hold
from torchcop.special._peaks import by_rows, log_peak_integral, sobol_scores

Integral = Callable[[Tensor], Tensor]

# The normal score of the common uniform is 3 sinh(y), and the inverse scales are tabulated at even steps of y.
_LOW, _HIGH, _STEPS = -4.2, 2.4, 1024
_SCAN = 48
_POINTS = 2048


def comonotone_integral(df: Tensor, sizes: Tensor) -> Integral:
    r"""The map from :math:`M` to :math:`\log E[e^{-r' M r / 2} \prod_g r_g^{n_g}]`, when one uniform sets every scale.

    Args:
        df: Shape ``(..., groups)``.
        sizes: :math:`n`, of shape ``(groups,)``.
    """
    cubics, groups = _log_inverse_scales(df), df.shape[-1]
    table = cubics.reshape(-1, groups, 4).permute(2, 1, 0).reshape(4 * groups, -1)
    first = _STEPS * torch.arange(df[..., 0].numel(), device=df.device).view(df.shape[:-1])

    def integrate(form: Tensor, first: Tensor) -> Tensor:
        def scales(y: Tensor) -> tuple[Tensor, Tensor]:
            """The inverse scales ``(rows, groups, k)``, and the part of the exponent that is not the quadratic form."""
            place = (y - _LOW) * (_STEPS / (_HIGH - _LOW))
            piece = place.long().clamp(0, _STEPS - 1)
            index, t = first.unsqueeze(-1) + piece, place - piece
            a, b, c, d = table.gather(1, index.view(1, -1).expand(4 * groups, -1)).view(4, groups, *index.shape)
            log_r, grown = a.addcmul(t, b.addcmul(t, c.addcmul(t, d))), y.exp()
            cosh = (grown + 1 / grown) / 2
            return log_r.exp().transpose(0, 1), torch.tensordot(sizes, log_r, 1) - 4.5 * (cosh * cosh - 1) + cosh.log()

        def exponent(y: Tensor) -> Tensor:
            r, rest = scales(y)
            return rest - ((form @ r) * r).sum(1) / 2

        with torch.no_grad():
            shares = torch.linspace(0, 1, _SCAN + 1, dtype=form.dtype, device=form.device)
            grid = (_LOW + (_HIGH - _LOW) * shares).expand(len(form), -1)
            # A first scan finds the stretch that can matter, and a second its peaks.
            grid = torch.lerp(*_stretch_that_matters(form, grid, *scales(grid)), shares)
            heights, steps, valley = _two_peaks(*_step_heights(form, *scales(grid)))
            step = grid[:, 1:2] - grid[:, :1]
            peaks, valley = grid.gather(1, steps) + step / 2, grid.gather(1, valley)
        before = peaks[:, 1:] < peaks[:, :1]
        result = log_peak_integral(
            exponent, valley.where(before, _LOW), valley.where(~before, _HIGH), peaks[:, :1], step, nodes=32
        )
        absent = heights[:, 1] < heights[:, 0] - 60
        if known_to_hold(absent):
            return result
        second = log_peak_integral(
            exponent, valley.where(~before, _LOW), valley.where(before, _HIGH), peaks[:, 1:], step, nodes=32
        )
        return torch.where(absent, result, torch.logaddexp(result, second))

    return lambda form: by_rows(integrate, (form, first), (2, 0), 64 * groups) + math.log(3 / math.sqrt(2 * math.pi))


def independent_integral(df: Tensor, sizes: Tensor) -> Integral:
    """As :func:`comonotone_integral`, for two or more independent scales.

    Their common size is integrated in closed form. That leaves their ratios, for a rule centred on the mode.
    """
    groups, powers = df.shape[-1], df + sizes
    constant, (nodes, log_weights) = _log_ratio_constant(df, powers.sum(-1)), _rule(powers)
    rules = torch.arange(nodes.shape[:-2].numel(), device=df.device).view(nodes.shape[:-2])
    nodes, log_weights = nodes.reshape(-1, *nodes.shape[-2:]).mT, log_weights.reshape(-1, nodes.shape[-2])

    def integrate(form: Tensor, powers: Tensor, rule: Tensor) -> Tensor:
        total, mode = powers.sum(-1, keepdim=True), _mode(form, powers)
        root, chosen = _ratio_root(_curvature(form, powers, mode)), 0 if len(nodes) == 1 else rule
        identity = torch.eye(groups - 1, groups, dtype=form.dtype, device=form.device)
        log_r = mode.log().unsqueeze(-1) + identity.T @ torch.linalg.inv_ex(root).inverse.mT @ nodes[chosen]
        log_r = log_r - log_r.detach().amax(-2, keepdim=True)
        r = log_r.clamp(min=-300).exp()
        terms = (powers.unsqueeze(-1) * log_r).sum(-2) - total / 2 * ((form @ r) * r).sum(-2).log()
        return (terms + log_weights[chosen]).logsumexp(-1) - log_determinant(root)

    def integral(form: Tensor) -> Tensor:
        # With a unit diagonal, a point far in a tail is no harder than any other.
        form = form + df.diag_embed()
        roots = form.diagonal(dim1=-2, dim2=-1).sqrt()
        form = form / roots.unsqueeze(-1) / roots.unsqueeze(-2)
        ratios = by_rows(integrate, (form, powers, rules), (2, 1, 0), nodes.shape[-1] * groups)
        return constant - (powers * roots.log()).sum(-1) + ratios

    return integral


def _log_inverse_scales(df: Tensor) -> Tensor:
    """Hermite cubics for each group's log inverse scale, of shape ``(..., steps, groups, 4)``."""
    y = torch.linspace(_LOW, _HIGH, _STEPS + 1, dtype=df.dtype, device=df.device).unsqueeze(-1)
    score, shape = 3 * y.sinh(), df.unsqueeze(-2) / 2
    log_gamma = inverse_incomplete_gamma(shape, Probability.from_normal_score(score))
    log_ratio = -score.square() / 2 - (shape * log_gamma - log_gamma.exp() - shape.lgamma())
    slope = log_ratio.exp() * y.cosh() * (1.5 * (_HIGH - _LOW) / _STEPS / math.sqrt(2 * math.pi))
    value = (log_gamma - shape.log()) / 2
    rise, start, end = value.diff(dim=-2), slope[..., :-1, :], slope[..., 1:, :]
    return torch.stack([value[..., :-1, :], start, 3 * rise - 2 * start - end, start + end - 2 * rise], -1)


def _step_heights(form: Tensor, r: Tensor, rest: Tensor) -> tuple[Tensor, Tensor]:
    """The exponent at the points of a scan, and an estimate of its greatest value in each step between them.

    Under strong correlation there is a spike where the scales bring the columns into line, and it can be far narrower
    than a step. The least value of the quadratic form along each step's chord reveals it.
    """
    pulled = form @ r
    quadratic, chord = (pulled * r).sum(1), r.diff()
    slope, bend = (pulled[..., :-1] * chord).sum(1), (pulled.diff() * chord).sum(1)
    t = (-slope / bend).nan_to_num(0.0).clamp(0, 1)
    least = r[..., :-1] + t.unsqueeze(1) * chord
    values = rest - quadratic / 2
    inner = torch.lerp(rest[:, :-1], rest[:, 1:], t) - ((form @ least) * least).sum(1) / 2
    return values, torch.maximum(inner, torch.maximum(values[:, :-1], values[:, 1:]))


def _stretch_that_matters(form: Tensor, grid: Tensor, r: Tensor, rest: Tensor) -> tuple[Tensor, Tensor]:
    values, heights = _step_heights(form, r, rest)
    level, steps = values.amax(1, keepdim=True) - 25, torch.arange(_SCAN, device=r.device)
    # The exponent is at most rest, which is a sure bound from the left.
    first = steps.masked_fill(rest[:, 1:] < level, _SCAN - 1).amin(1, keepdim=True)
    last = (steps * (heights > level)).amax(1, keepdim=True)
    return grid.gather(1, first), grid.gather(1, (last + 2).clamp(max=_SCAN))


def _two_peaks(values: Tensor, heights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The heights and the steps of a scan's two highest peaks, and the point of the valley between them."""
    padded = torch.nn.functional.pad(heights, (1, 1), value=-math.inf)
    heights, steps = heights.masked_fill((heights <= padded[:, :-2]) | (heights < padded[:, 2:]), -math.inf).topk(2)
    # A lone peak gets a partner in the first step, or in the last if it lies that low itself.
    alone = heights[:, 1:] == -math.inf
    steps = torch.cat([steps[:, :1], torch.where(alone, (steps[:, :1] < 2) * (_SCAN - 1), steps[:, 1:])], 1)
    points = torch.arange(_SCAN + 1, device=values.device)
    between = (points > steps.amin(1, keepdim=True)) & (points <= steps.amax(1, keepdim=True))
    valley = values.masked_fill(~between, math.inf).argmin(1, keepdim=True)
    return heights, steps, valley.clamp(1, _SCAN - 1)


def _mode(form: Tensor, powers: Tensor) -> Tensor:
    """Where the concave ``powers . log r - r' form r / 2`` is largest."""

    def rescale(r: Tensor) -> Tensor:
        return r * (powers.sum(-1, keepdim=True) / _pull(form, r).sum(-1, keepdim=True)).sqrt()

    def newton(r: Tensor) -> Tensor:
        step = torch.linalg.solve_ex(_curvature(form, powers, r), powers - _pull(form, r)).result
        return rescale(r * (1 + step / (-2 * step.amin(-1, keepdim=True)).clamp(min=1)))

    if powers.shape[-1] == 2:
        first, second = powers.unbind(-1)
        half = form[:, 0, 1] * (first - second) / 2
        return rescale(torch.stack([half + (half.square() + first * second).sqrt(), second], -1))
    with torch.no_grad():
        r = rescale(powers.sqrt())
        for _ in range(9):
            r = newton(r)
    # One step from the mode carries its gradient, so that the estimate's gradient is the derivative of its value.
    return newton(r)


def _pull(form: Tensor, r: Tensor) -> Tensor:
    return r * (form * r.unsqueeze(-2)).sum(-1)


def _curvature(form: Tensor, powers: Tensor, r: Tensor) -> Tensor:
    return form * r.unsqueeze(-1) * r.unsqueeze(-2) + powers.diag_embed()


def _log_ratio_constant(df: Tensor, total: Tensor) -> Tensor:
    """The gamma densities' constants, times the integral over the common size of scales with this total power."""
    constants = math.log(2) + df / 2 * (df / 2).log() - (df / 2).lgamma()
    return constants.sum(-1) + (total / 2 - 1) * math.log(2) + (total / 2).lgamma()


def _ratio_root(curvature: Tensor) -> Tensor:
    """The Cholesky factor of the precision of the log ratios to the last scale."""
    along = curvature.sum(-1, keepdim=True)
    return torch.linalg.cholesky_ex((curvature - along * along.mT / along.sum(-2, keepdim=True))[..., :-1, :-1]).L


def _rule(powers: Tensor) -> tuple[Tensor, Tensor]:
    """Nodes ``(..., n, groups - 1)`` and log weights ``(..., n)`` for the log ratios, scaled to unit curvature."""
    groups = powers.shape[-1]
    if groups <= 3:
        step, count = (0.25, 20) if groups == 3 else (0.16, 38)
        axis = step * torch.arange(-count, count + 1, dtype=powers.dtype, device=powers.device)
        grid = torch.cartesian_prod(axis, axis) if groups == 3 else axis.unsqueeze(-1)
        return 1.5 * grid.sinh(), (1.5 * step * grid.cosh()).log().sum(-1)
    # Between uncorrelated groups the ratios are those of gamma variables. Lower powers make the tails safely heavier.
    lower = powers.unsqueeze(-2) / (1 + 1.5 / groups)
    scores = Probability.from_normal_score(sobol_scores(groups, _POINTS, powers.device))
    log_r, total = (inverse_incomplete_gamma(lower / 2, scores) - (lower / 2).log()) / 2, lower.sum(-1)
    log_density = (lower * log_r).sum(-1) - total / 2 * (lower.log() + 2 * log_r).logsumexp(-1)
    root = _ratio_root(2 * powers.diag_embed())
    log_weights = log_determinant(root).unsqueeze(-1) - log_density - _log_ratio_constant(lower, total)
    return (log_r[..., :-1] - log_r[..., -1:]) @ root, log_weights - math.log(_POINTS)
