r"""A variational family for the indicators together with the coefficients.

It is the exact prior times a Gaussian stand-in for the likelihood, :math:`\exp(b'\beta - \beta' J \beta / 2)`. So
indicators depend on each other as they do in a linear model, and collinear covariates share their evidence, which
independent indicators cannot do. :math:`J` and :math:`b` follow natural-gradient steps (Khan and Lin 2017), towards
the likelihood's information and gradient averaged over the family itself.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torchcop.inference.approximation import Approximation
from torchcop.models.covariate_dependent._curvature import Expansion, concave, expand, stages
from torchcop.models.covariate_dependent._families import Predictors
from torchcop.models.covariate_dependent._target import Block, Target

_CHAINS, _SWEEPS = 32, 2
_RATE, _CLOSING_RATES = 0.6, (0.5, 0.33, 0.25)
_MOST_STEPS, _TRIES, _AGREEMENT = 25, 4, 0.15
_LEAST_ROWS = 1500  # A small table is repeated up to this, each copy with draws of its own.
_LARGEST_PIECE = 200


class Surrogate(Approximation):
    """The fitted family. Its draws are ``"coefficients"`` and, if there are indicators, ``"inclusion"``.

    They come from a Gibbs sampler that integrates the coefficients out, and that never reads the data.

    Args:
        target: The posterior to approximate.
        draws: Coefficients ``(count, size)`` from a fit with every covariate in.
    """

    @torch.no_grad()
    def __init__(self, target: Target, draws: Tensor) -> None:
        self.target, (mean, self._precision) = target, target.prior()
        self._pull, self._placed = self._precision @ mean, list(zip(target.blocks, target.slices, strict=True))
        self._firsts = [at.start + group[0] for block, at in self._placed for group in block.groups]
        self._flat = draws[torch.arange(_CHAINS) % len(draws)]
        self._kept = torch.ones_like(self._flat)
        self._pool = self._flat[:0]
        self._fit(draws)

    @torch.no_grad()
    def sample(self, count: int, *, paths: bool = False) -> dict[str, Tensor]:
        """The first of a growing pool of draws, so that the check judges those that the posterior holds."""
        if (lacking := count - len(self._pool)) > 0:
            self._pool = torch.cat([self._pool, *(self._sweep() for _ in range(math.ceil(lacking / _CHAINS)))])
        # Chain after chain, so that an effective sample size sees their autocorrelation.
        flat = self._pool[(torch.arange(count) % _CHAINS).argsort(stable=True)]
        return {"coefficients": flat} | ({"inclusion": (flat[:, self._firsts] != 0).to(flat)} if self._firsts else {})

    @torch.no_grad()
    def weighted_sample(self, data: Any, count: int, at_once: int) -> tuple[dict[str, Tensor], Tensor]:
        """The weights are the likelihood over its stand-in, since the prior is exact."""
        draws = self.sample(count)
        centre = draws["coefficients"].mean(0)
        return draws, torch.cat([self._log_ratio(part, centre) for part in draws["coefficients"].split(at_once)])

    def _fit(self, draws: Tensor) -> None:
        """Damped steps until the stand-in agrees with the likelihood, and then a few that average the noise away."""
        gradient, self.information = self._expand(predictors := self._scatter(draws))
        # The first stand-in leaves the mean where it is, since a whole Newton step can land anywhere.
        self.shift = (self.information + self._precision) @ draws.mean(0) - self._pull
        information, closing = self.information, list(_CLOSING_RATES)
        for step in range(_MOST_STEPS):
            shift = gradient + information @ draws.mean(0)
            settled = step and (len(closing) < len(_CLOSING_RATES) or self._agrees(information, shift, draws.mean(0)))
            rate = closing.pop(0) if settled else _RATE
            draws, predictors = self._step(information, shift, rate, predictors) or (draws, self._scatter(draws))
            if not closing:
                break
            gradient, information = self._expand(predictors)

    def _step(
        self, information: Tensor, shift: Tensor, rate: float, predictors: Predictors
    ) -> tuple[Tensor, Predictors] | None:
        """Move towards this stand-in, less far if the likelihood falls by more than widening can explain."""

        def fit_of(at: Predictors) -> Tensor:
            return self.target.log_likelihood(at).sum(-1).mean()

        before, floor = (self.information, self.shift, self._flat, self._kept), fit_of(predictors) - self.target.size
        for _ in range(_TRIES):
            self.information, self.shift = before[0].lerp(information, rate), before[1].lerp(shift, rate)
            draws = torch.cat([self._sweep() for _ in range(_SWEEPS)])
            if fit_of(predictors := self._scatter(draws)) > floor:
                return draws, predictors
            self.information, self.shift, self._flat, self._kept = before
            rate /= 3
        return None

    def _agrees(self, information: Tensor, shift: Tensor, centre: Tensor) -> bool:
        """Whether a whole step would move the mean and the variances but little, on average over the coefficients."""
        inverse, change = torch.linalg.inv(self.information + self._precision), information - self.information
        pull = shift - self.shift - change @ centre
        return bool(max(pull @ inverse @ pull, (inverse * change.T).sum().abs()) < _AGREEMENT * len(centre))

    def _expand(self, predictors: Predictors) -> Expansion:
        gradient, information = expand(self.target, predictors)
        if not (gradient.isfinite().all() and information.isfinite().all()):
            raise FloatingPointError(
                "The likelihood has no finite slope near its mode. Look for wild values in y and x."
            )
        return Expansion(gradient, concave(self.target, information))

    def _log_ratio(self, flat: Tensor, centre: Tensor) -> Tensor:
        target, last = self.target, stages(self.target)[-1]

        def stand_in(at: Tensor, own: slice) -> Tensor:
            linear = self.shift[own] - at[..., : own.start] @ self.information[own, : own.start].T
            return ((linear - at[..., own] @ self.information[own, own] / 2) * at[..., own]).sum(-1)

        predictors = target.predictors(flat)
        if not target.two_stage or not last.start:
            return target.log_likelihood(predictors).sum(-1) - stand_in(flat, last)
        # The second stage is normalised for each value of the first. Its ratio at a typical point stands for that.
        densities, uniforms = target.all_margins(predictors)
        typical = torch.cat([flat[:, : last.start], centre[last].expand(len(flat), -1)], -1)
        given = [target.copula(target.predictors(at), uniforms).sum(-1) - stand_in(at, last) for at in (flat, typical)]
        first = sum(each.sum(-1) for each in densities) - sum(stand_in(flat, each) for each in stages(target)[:-1])
        return first + given[0] - given[1]

    def _scatter(self, draws: Tensor) -> Predictors:
        """Predictors in which each row has draws of its own, so that one pass over the rows averages over them all.

        They come in pairs about the mean, which cancels the gradient's noise wherever the likelihood is quadratic.
        """
        rows, centre, predictors = self.target.rows, draws.mean(0), {}
        pairs = math.ceil(_LEAST_ROWS / rows)
        which = torch.randperm(pairs * rows, device=draws.device).view(pairs, rows) % len(draws)
        for block, at in self._placed:
            if block.design is None:
                predictors[block.name] = centre[at].expand(2 * pairs, -1)
            else:
                offsets = ((draws - centre)[:, at][which] * block.design).sum(-1)
                predictors[block.name] = block.design @ centre[at] + torch.cat([offsets, -offsets])
        return predictors

    def _sweep(self) -> Tensor:
        flat = self._flat = self._flat.clone()
        self._kept = self._kept.clone()
        for piece in self._pieces():
            flat[:, piece] = 0
            precision = self.information[piece, piece] + self._precision[piece, piece]
            linear = (self.shift + self._pull)[piece] - flat @ self.information[piece].T
            kept = self._kept[:, piece]
            switched = [
                (block, at) for block, at in self._placed if block.groups and piece.start <= at.start < piece.stop
            ]
            for block, at in switched:
                self._switch(block, slice(at.start - piece.start, at.stop - piece.start), precision, linear, kept)
            root = _masked_root(precision, kept if switched else kept[0])
            white = _solve(root, (linear * kept).unsqueeze(-1)) + torch.randn_like(linear).unsqueeze(-1)
            flat[:, piece] = torch.linalg.solve_triangular(root.mT, white, upper=True).squeeze(-1) * kept
        return flat

    def _pieces(self) -> list[slice]:
        """The coefficients that are integrated out together: a stage, or as much of one as is affordable."""
        if not self._firsts:
            return stages(self.target)
        starts, pieces = {stage.start for stage in stages(self.target)}, list[slice]()
        for _, at in self._placed:
            if at.start in starts or at.stop - pieces[-1].start > _LARGEST_PIECE:
                pieces.append(at)
            pieces[-1] = slice(pieces[-1].start, at.stop)
        return pieces

    def _switch(self, block: Block, own: slice, precision: Tensor, linear: Tensor, kept: Tensor) -> None:
        """Update a block's indicators in ``kept``, one by one, with the piece's other coefficients integrated out."""
        others = kept.clone()
        others[:, own] = 0
        joined = torch.cat([precision[:, own].expand(len(kept), -1, -1), linear.unsqueeze(-1)], -1)
        half = _solve(_masked_root(precision, others), joined * others.unsqueeze(-1))
        reduced = joined[:, own] - half[..., :-1].mT @ half
        both = torch.stack([reduced[..., :-1], block.precision.expand(len(kept), -1, -1)])
        firsts = [group[0] for group in block.groups]
        priors = self.target.inclusion.log_prob(torch.arange(len(firsts) + 1, device=kept.device), len(firsts))

        def log_evidence(mask: Tensor) -> Tensor:
            roots = _masked_root(both, mask)
            posterior, prior = roots.diagonal(dim1=-2, dim2=-1).log().sum(-1)
            fit = _solve(roots[0], reduced[..., -1:] * mask.unsqueeze(-1)).square().sum((-2, -1)) / 2
            return fit + prior - posterior + priors[mask[:, firsts].sum(-1).long()]

        mask = kept[:, own]
        current = log_evidence(mask)
        for group, threshold in zip(
            block.groups, kept.new_empty(len(firsts), len(kept)).uniform_().logit(), strict=True
        ):
            flipped = mask.clone()
            flipped[:, group] = 1 - mask[:, group]
            proposed = log_evidence(flipped)
            moves = proposed - current > threshold
            mask, current = torch.where(moves.unsqueeze(-1), flipped, mask), torch.where(moves, proposed, current)
        kept[:, own] = mask


def _masked_root(matrix: Tensor, kept: Tensor) -> Tensor:
    """The Cholesky factor of the rows and columns that are kept, with the identity's in place of the others."""
    masked = matrix * (kept.unsqueeze(-1) * kept.unsqueeze(-2))
    masked.diagonal(dim1=-2, dim2=-1).add_(1 - kept)
    return torch.linalg.cholesky_ex(masked).L


def _solve(root: Tensor, right: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(root, right, upper=False)
