r"""The density of a grouped t vector, as an integral over its groups' inverse scales :math:`r`.

Given those, the vector is normal, with the exponent :math:`-r' M r / 2`. The matrix :math:`M` has a row for each group.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchcop.special import Probability, inverse_incomplete_gamma, log_ndtr
from torchcop.special._peaks import by_rows, log_peak_integral, sobol_scores

Integral = Callable[[Tensor], Tensor]

# The normal score of the common uniform is 3 sinh(y), and the inverse scales are tabulated at even steps of y.
_LOW, _HIGH, _STEPS = -4.2, 2.4, 512
_POINTS = 2048


def comonotone_integral(df: Tensor, sizes: Tensor) -> Integral:
    r"""The map from :math:`M` to :math:`\log E[e^{-r' M r / 2} \prod_g r_g^{n_g}]`, when one uniform sets every scale.

    Args:
        df: Shape ``(..., groups)``.
        sizes: :math:`n`, of shape ``(groups,)``.
    """
    cubics, groups = _log_inverse_scales(df), df.shape[-1]
    table = cubics.reshape(-1, groups, 4)
    first = _STEPS * torch.arange(df[..., 0].numel(), device=df.device).view(df.shape[:-1])

    def integrate(form: Tensor, first: Tensor) -> Tensor:
        def exponent(y: Tensor) -> Tensor:
            place = (y - _LOW) * (_STEPS / (_HIGH - _LOW))
            piece = place.long().clamp(0, _STEPS - 1)
            index, t = first.unsqueeze(-1) + piece, (place - piece).unsqueeze(-1)
            a, b, c, d = table.index_select(0, index.flatten()).view(*index.shape, groups, 4).unbind(-1)
            log_r = a.addcmul(t, b.addcmul(t, c.addcmul(t, d)))
            r = log_r.exp()
            return log_r @ sizes - ((r @ form) * r).sum(-1) / 2 - 4.5 * y.sinh().square() + y.cosh().log()

        return log_peak_integral(exponent, _LOW, _HIGH, form, nodes=40, zooms=5) + math.log(3 / math.sqrt(2 * math.pi))

    return lambda form: by_rows(integrate, (form, first), (2, 0), 80 * groups)


def independent_integral(df: Tensor, sizes: Tensor) -> Integral:
    """As :func:`comonotone_integral`, for independent scales.

    Their common size is integrated in closed form. That leaves their ratios, for a rule centred on the mode.
    """
    groups, powers = df.shape[-1], df + sizes
    total = powers.sum(-1)
    constant = (math.log(2) + df / 2 * (df / 2).log() - (df / 2).lgamma()).sum(-1)
    constant = constant + (total / 2 - 1) * math.log(2) + (total / 2).lgamma()
    nodes, log_weights = _rule(groups - 1, df.device)

    def integrate(form: Tensor, powers: Tensor) -> Tensor:
        total = powers.sum(-1, keepdim=True)
        mode = _mode(form, powers)
        curvature = _curvature(form, powers, mode)
        along = curvature.sum(-1, keepdim=True)
        precision = (curvature - along * along.mT / along.sum(-2, keepdim=True))[:, :-1, :-1]
        identity = torch.eye(groups - 1, groups, dtype=form.dtype, device=form.device)
        spread = torch.linalg.solve_triangular(torch.linalg.cholesky_ex(precision).L.mT, identity, upper=True)
        log_r = mode.log().unsqueeze(-1) + spread.mT @ nodes.T
        log_r = log_r - log_r.detach().amax(-2, keepdim=True)
        r = log_r.clamp(min=-300).exp()
        terms = (powers.unsqueeze(-1) * log_r).sum(-2) - total / 2 * ((form @ r) * r).sum(-2).log()
        return (terms + log_weights).logsumexp(-1) + spread.diagonal(dim1=-2, dim2=-1).log().sum(-1)

    def integral(form: Tensor) -> Tensor:
        # With a unit diagonal, a point far in a tail is no harder than any other.
        form = form + df.diag_embed()
        roots = form.diagonal(dim1=-2, dim2=-1).sqrt()
        result = constant - (powers * roots.log()).sum(-1)
        if groups == 1:
            return result
        form = form / roots.unsqueeze(-1) / roots.unsqueeze(-2)
        return result + by_rows(integrate, (form, powers), (2, 1), len(nodes) * groups)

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


def _mode(form: Tensor, powers: Tensor) -> Tensor:
    """The maximum, up to a factor that makes it so, of ``powers . log r - r' form r / 2``, which is concave."""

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


def _rule(dim: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Nodes and log weights for an integrand that is like a standard normal density, but with exponential tails."""
    if dim > 2:
        scores = sobol_scores(dim, _POINTS, device)
        odds = log_ndtr(scores) - log_ndtr(-scores)
        return 0.65 * odds, (math.log(0.65) - logsigmoid(odds) - logsigmoid(-odds)).sum(-1) - math.log(_POINTS)
    step, count = (0.25, 20) if dim == 2 else (0.16, 38)
    axis = step * torch.arange(-count, count + 1, dtype=torch.float64, device=device)
    grid = torch.cartesian_prod(axis, axis) if dim == 2 else axis.unsqueeze(-1)
    return 1.5 * grid.sinh(), (1.5 * step * grid.cosh()).log().sum(-1)
