r"""A day's common variables: their density with each series' loadings integrated out, its mode, and draws about it.

They are the factors :math:`z`, followed by the normal scores of the mixing variables, so their prior is standard
normal. Given them the series are independent, and series :math:`i` has the standard normal residual
:math:`e_i = (r x_i - \gamma_i / r) \sqrt{1 + \|C_i\|^2} - C_i' z`, where :math:`r = \zeta^{-1/2}` is its group's.
Every tensor has its batch last.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchcop.inference.diagnostics import Samples
from torchcop.inference.path_guide import LOG_ROOT_TWO_PI
from torchcop.models.dynamic_factor._mixing import StudentT
from torchcop.models.dynamic_factor._structure import Structure
from torchcop.models.dynamic_factor._tables import Knots

_REACH, _STEP, _SCAN_STRIDE = 40, 1 / 64, 16
_LEAST_CURVATURE, _LONGEST_STEP, _CLOSE_ENOUGH = 0.5, 3.0, 0.5
_USUAL_WIDTH, _WIDE_SHARE = 1.05, 1 / 8


class Day(NamedTuple):
    """The auxiliary ``values`` and 1.0 where one is ``seen``, both ``(series, batch or 1)``."""

    values: Tensor
    seen: Tensor


class Nodes(NamedTuple):
    r"""A quadrature over each series' loadings.

    Attributes:
        loadings: :math:`C`, of shape ``(series, factors + covariates, points, batch or 1)``.
        spread: :math:`\sqrt{1 + \|C\|^2}`, ``(series, points, batch or 1)``.
        weights: ``(points, 1)``.
    """

    loadings: Tensor
    spread: Tensor
    weights: Tensor

    @classmethod
    def of(cls, loadings: Tensor, weights: Tensor) -> "Nodes":
        total = loadings.new_ones(())
        for each in loadings.unbind(1):
            total = torch.addcmul(total, each, each)
        return cls(loadings, total.sqrt_(), weights.unsqueeze(-1))


class Peak(NamedTuple):
    """A ``mode`` ``(size, batch)``, and the curvature's ``axes`` ``(batch, size, size)`` and ``widths`` along them."""

    mode: Tensor
    axes: Tensor
    widths: Tensor

    def draw(self, count: int) -> tuple[Tensor, Tensor]:
        """Draws ``(size, batch * count)`` from a Latin hypercube, and their log densities ``(batch, count)``.

        A fixed share of them comes from a wider normal, which keeps the importance weights bounded.
        """
        (batch, size), like = self.widths.shape, self.widths
        places = like.new_empty(batch, size + 1, count).uniform_().argsort(-1)
        noise = torch.special.ndtri(
            (places[:, 1:] + like.new_empty(batch, size, count).uniform_(1e-9, 1 - 1e-9)) / count
        )
        wide_count, wide = math.ceil(_WIDE_SHARE * count), 1 + 2 / math.sqrt(size)
        noise = noise * torch.where(places[:, :1] < wide_count, like.new_full((), wide), _USUAL_WIDTH)
        squares = noise.square().sum(1)
        parts = (
            math.log(share / count) - size * math.log(width) - squares / (2 * width**2)
            for share, width in ((count - wide_count, _USUAL_WIDTH), (wide_count, wide))
        )
        log_density = torch.logaddexp(*parts) - self.widths.log().sum(-1, keepdim=True) - size * LOG_ROOT_TWO_PI
        draws = self.mode.unsqueeze(-1) + (self.axes @ (self.widths.unsqueeze(-1) * noise)).transpose(0, 1)
        return draws.flatten(1), log_density


class Common:
    """The common variables of a structure, at one set of parameters.

    Attributes:
        factors: How many of them are factors, those of the covariates included.
        size: How many there are.
    """

    def __init__(self, structure: Structure, p: Samples) -> None:
        law, like = structure.law, p["loading_mean"]
        self.factors = structure.layout.shape[1] + structure.covariates
        self.size = self.factors + law.latent_count
        self._skewness, self._groups = (
            p["skewness"].unsqueeze(-1) if "skewness" in p else None,
            law.groups.to(like.device),
        )
        scores = torch.linspace(-_REACH, _REACH, round(2 * _REACH / _STEP) + 1).to(like)
        log_scale = scores.new_zeros(law.group_count, len(scores))
        if isinstance(law, StudentT):
            knots = Knots(scores[-1])
            log_scale = -knots.reader(scores)(law._exact_quantiles(p, knots.scores)) / 2
        # Differences over many steps, since the interpolation has slight kinks.
        slope = _smooth_slope(log_scale)
        self._table = torch.stack([log_scale[:, :-1], log_scale.diff(), slope[:, :-1], _smooth_slope(slope)[:, :-1]])
        self._members = (self._groups == torch.arange(law.group_count, device=like.device).unsqueeze(-1)).to(like)
        # For each group, the places of the factors and of its own score among all the common variables.
        self._places = torch.eye(self.factors + 1, self.size).to(like).repeat(law.group_count, 1, 1)
        if law.latent_count > 1:
            self._places[:, -1] = torch.eye(self.size).to(like)[self.factors :]

    def guess(self, day: Day) -> Tensor:
        """Factors of 0, and the scores that a scan finds best for uncorrelated series.

        From a score of 0, Newton's method would take a step for each power of e in a wild value.
        """
        factors = day.values.new_zeros(self.factors, day.values.shape[-1])
        if self.size == self.factors:
            return factors
        log_scale = self._table[0, :, ::_SCAN_STRIDE, None]
        scores = (_STEP * _SCAN_STRIDE) * torch.arange(log_scale.shape[1]).to(factors) - _REACH
        terms = [(log_scale, day.seen), (-(2 * log_scale).exp() / 2, day.values.square())]
        if self._skewness is not None:
            terms.append((-(-2 * log_scale).exp() / 2, self._skewness.square()))
        fit = torch.stack([each * (self._members @ (cells * day.seen)).unsqueeze(1) for each, cells in terms]).sum(0)
        fit = fit.sum_to_size(self.size - self.factors, *fit.shape[1:]) - scores.square().unsqueeze(-1) / 2
        return torch.cat([factors, scores[fit.nan_to_num(-math.inf).argmax(1)]])

    def weigh(self, common: Tensor, nodes: Nodes, day: Day) -> tuple[Tensor, Tensor]:
        """The joint log density ``(batch,)`` of ``common`` and the day, and the nodes' weights given both."""
        log_scale = self._log_scales(common)[0][self._groups]
        return self._weigh(
            common, nodes, day, log_scale, self._residuals(common, nodes, self._unmix(day, log_scale)[0])
        )

    def climb(self, common: Tensor, nodes: Nodes, day: Day, steps: int, early: bool = False) -> Peak:
        """Newton's method, with steps that halve until they gain. If ``early``, it ends once all modes are near."""
        best = self._newton(common, nodes, day)
        length = torch.ones_like(best[0])
        for _ in range(steps):
            _, common, step, gain, _, _ = best
            if early and bool((gain < _CLOSE_ENOUGH).all()):
                break
            trial = self._newton(common.T + length * step.T, nodes, day)
            better = trial[0] >= best[0]
            best = tuple(
                new.where(better.view(-1, *(1,) * (new.dim() - 1)), old) for new, old in zip(trial, best, strict=True)
            )
            length = (length / 2).masked_fill(better, 1.0)
        _, common, step, gain, axes, widths = best
        return Peak(torch.where(gain < _CLOSE_ENOUGH, (common + step).T, common.T), axes, widths)

    def _newton(self, common: Tensor, nodes: Nodes, day: Day) -> tuple[Tensor, ...]:
        """With the batch first: the log density, the point, the step, its promised gain, and the axes and widths."""
        log_scale, slope, bend = (each[self._groups] for each in self._log_scales(common))
        normal, change = self._unmix(day, log_scale)
        residuals = self._residuals(common, nodes, normal)
        log_density, shares = self._weigh(common, nodes, day, log_scale, residuals.clone())
        shares = shares * day.seen.unsqueeze(1)
        # Minus the residuals' derivatives, in the factors and in the series' own mixing score.
        last = -(slope * change).unsqueeze(1) * nodes.spread
        falls = torch.cat([nodes.loadings.expand(-1, -1, -1, last.shape[-1]), last.unsqueeze(1)], 1)
        pulls = shares * residuals
        gradient = (falls * pulls.unsqueeze(1)).sum(2)
        # Louis (1982): the mean curvature over the nodes, less the variance of the gradient.
        weighted = falls * (shares - pulls * residuals).unsqueeze(1)
        curvature = (weighted.unsqueeze(1) * falls.unsqueeze(2)).sum(3) + gradient.unsqueeze(1) * gradient.unsqueeze(2)
        curvature[:, -1, -1] += (pulls * nodes.spread).sum(1) * (
            slope.square() * normal + bend * change
        ) - bend * day.seen
        gradient[:, -1] += slope * day.seen
        gradient, curvature = (torch.tensordot(self._members, each, 1).movedim(-1, 0) for each in (gradient, curvature))
        gradient = gradient.flatten(1) @ self._places.flatten(0, 1) - common.T
        curvature = self._places.flatten(0, 1).T @ (curvature @ self._places).flatten(1, 2)
        # A wild trial point may overflow. Its density is then no number either, and it is turned down.
        values, axes = torch.linalg.eigh(curvature.nan_to_num(0.0, 0.0, 0.0))
        widths = (values + 1).abs().clamp(min=_LEAST_CURVATURE).rsqrt()
        whitened = (gradient.unsqueeze(1) @ axes)[:, 0] * widths
        step = (axes @ (whitened * widths).unsqueeze(-1))[..., 0]
        longest = _LONGEST_STEP + common.abs().amax(0)
        step = step * (longest / step.abs().amax(-1)).clamp(max=1).unsqueeze(-1)
        return log_density, common.T, step, whitened.square().sum(-1) / 2, axes, widths

    def _log_scales(self, common: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        r""":math:`\log r` ``(groups, batch)``, and about its two derivatives in the score. The table's ends go on."""
        scores = common[self.factors :] if self.size > self.factors else torch.zeros_like(common[:1])
        place = (scores + _REACH) / _STEP
        piece = place.long().clamp(0, self._table.shape[-1] - 1)
        level, rise, slope, bend = self._table.gather(-1, piece.expand(*self._table.shape[:2], -1))
        return torch.addcmul(level, rise, place - piece), slope, bend

    def _unmix(self, day: Day, log_scale: Tensor) -> tuple[Tensor, Tensor]:
        r""":math:`r x - \gamma / r`, and its derivative in :math:`\log r`."""
        scale = log_scale.exp()
        scaled = day.values * scale
        if self._skewness is None:
            return scaled, scaled
        return scaled - self._skewness / scale, scaled + self._skewness / scale

    def _residuals(self, common: Tensor, nodes: Nodes, normal: Tensor) -> Tensor:
        residuals = normal.unsqueeze(1) * nodes.spread
        for loading, factor in zip(nodes.loadings.unbind(1), common[: self.factors], strict=True):
            residuals.addcmul_(loading, factor, value=-1)
        return residuals

    def _weigh(
        self, common: Tensor, nodes: Nodes, day: Day, log_scale: Tensor, residuals: Tensor
    ) -> tuple[Tensor, Tensor]:
        """As :meth:`weigh`. It overwrites the residuals."""
        squares = residuals.square_()
        least = squares.amin(1, keepdim=True)
        shares = squares.sub_(least).mul_(-0.5).exp_().mul_(nodes.spread).mul_(nodes.weights)
        total = shares.sum(1, keepdim=True)
        cells = (total.log() - least / 2)[:, 0] + log_scale - LOG_ROOT_TWO_PI
        # A gap leaves its nodes' weights as they were.
        shares = shares.div_(total)
        if not bool(day.seen.all()):
            shares = shares.where(day.seen.bool().unsqueeze(1), nodes.weights)
        return (cells * day.seen).sum(0) - common.square().sum(0) / 2 - self.size * LOG_ROOT_TWO_PI, shares


def _smooth_slope(values: Tensor, span: int = 16) -> Tensor:
    inner = (values[:, 2 * span :] - values[:, : -2 * span]) / (2 * span * _STEP)
    return torch.nn.functional.pad(inner, (span, span), mode="replicate")
