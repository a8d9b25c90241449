"""The densities that the samplers move on: some blocks of coefficients given the rest, for a batch of folds."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchcop.inference.hmc import State
from torchcop.inference.spike_slab import Spikes, times
from torchcop.models.covariate_dependent._target import COPULA, Block, Target
from torchcop.special import Probability

_NUDGE = 1e-5


class Folds:
    """Targets of one shape as one, with a fold's axis before the rows'. Positions are ``(chain, fold, size)``.

    Attributes:
        target: Its designs, values and priors are stacked. A short fold is padded with copies of its first row.
        weights: ``(fold, rows)``, and zero for the padding.
        margin_blocks: How many blocks come before the copula's.
        fixed: The cdf values of each margin that has no coefficients.
    """

    def __init__(self, targets: Sequence[Target]) -> None:
        first, rows = targets[0], max(each.rows for each in targets)

        def stack(tensors: Sequence[Tensor]) -> Tensor:
            return torch.stack(
                [torch.cat([each, each[:1].expand(rows - len(each), *each.shape[1:])]) for each in tensors]
            )

        blocks = [
            alike[0]._replace(
                design=None if alike[0].design is None else stack([each.design.detach() for each in alike]),
                mean=torch.stack([each.mean for each in alike]),
                precision=torch.stack([each.precision for each in alike]),
            )
            for alike in zip(*(each.blocks for each in targets), strict=True)
        ]
        masks = [
            torch.zeros_like(each.y, dtype=torch.bool) if each.missing is None else each.missing for each in targets
        ]
        margins = replace(
            first.margins,
            centre=torch.stack([each.margins.centre for each in targets])[:, None],
            unit=torch.stack([each.margins.unit for each in targets])[:, None],
        )
        missing = None if all(each.missing is None for each in targets) else stack(masks)
        self.target = replace(
            first, blocks=blocks, margins=margins, y=stack([each.y for each in targets]), missing=missing
        )
        self.slices, self.margin_blocks = first.slices, sum(block.part != COPULA for block in blocks)
        self.weights = torch.stack([torch.arange(rows, device=first.y.device) < each.rows for each in targets]).double()
        self.fixed: dict[int, Probability] = {}
        for column in set(range(first.series)) - {block.part for block in blocks}:
            own = [each.margin(column, {})[1] for each in targets]
            self.fixed[column] = Probability.from_logs(
                stack([u.log for u in own]), stack([u.log_complement for u in own])
            )

    @staticmethod
    def can_hold(targets: Sequence[Target]) -> bool:
        """Not if a level of a covariate is absent from one fold, nor if a margin runs through each fold's own rows."""
        shapes = {tuple((block.name, block.size, block.groups) for block in each.blocks) for each in targets}
        return len(shapes) == 1 and all(block.design is not None for block in targets[0].blocks)


class Section:
    """Neighbouring blocks that are moved together, and their prior.

    Attributes:
        columns: Where they lie among all the coefficients.
        with_copula: Whether the copula's density counts, as it does not in the first of two stages.
    """

    def __init__(self, folds: Folds, start: int, end: int) -> None:
        target, slices = folds.target, folds.slices[start:end]
        self.folds, self.blocks = folds, target.blocks[start:end]
        self.columns = slice(slices[0].start, slices[-1].stop)
        self.slices = [slice(at.start - self.columns.start, at.stop - self.columns.start) for at in slices]
        self.parts = {block.part for block in self.blocks}
        self.with_copula = COPULA in self.parts or not target.two_stage
        self.mean = torch.cat([block.mean for block in self.blocks], -1)
        self.precision = self.mean.new_zeros(*self.mean.shape, self.mean.shape[-1])
        groups, families, totals = [], [], []
        for family, (block, at) in enumerate(zip(self.blocks, self.slices, strict=True)):
            self.precision[:, at, at] = block.precision
            groups += [[at.start + each for each in group] for group in block.groups]
            families += [family] * len(block.groups)
            totals += [len(block.groups)] * len(block.groups)
        total = self.mean.new_tensor(totals)[:, None]
        others = torch.arange(max(totals, default=1), device=total.device).minimum(total - 1)
        log_odds = target.inclusion.log_prob(others + 1, total) - target.inclusion.log_prob(others, total)
        self.spikes = Spikes(self.precision, groups, families, log_odds)

    def log_prior(self, coefficients: Tensor) -> Tensor:
        """The exponent of the slab."""
        gap = coefficients - self.mean
        return -(gap * times(self.precision, gap)).sum(-1) / 2

    def curvature(self, information: Tensor) -> Tensor:
        """The prior's precision plus the likelihood's, with its negative eigenvalues turned over."""
        return reshape_spectrum(information, self.precision, lambda values: 1 + values.abs())


def reshape_spectrum(matrix: Tensor, reference: Tensor, function: Callable[[Tensor], Tensor]) -> Tensor:
    """Apply a function to the eigenvalues of a symmetric matrix relative to a positive definite one. NaN is 0."""
    root = torch.linalg.cholesky(reference)
    inverse = torch.linalg.inv(root)
    values, vectors = torch.linalg.eigh((inverse @ matrix @ inverse.mT).nan_to_num(0.0, 0.0, 0.0))
    axes = root @ vectors
    return (axes * function(values).unsqueeze(-2)) @ axes.mT


class Conditional:
    """A section's smooth log density, given all else at ``position``. Margins that stay put are worked on once."""

    def __init__(self, section: Section, position: Tensor) -> None:
        self.section, folds = section, section.folds
        self._held = {
            block.name: _predictor(block, position[..., at])
            for block, at in zip(folds.target.blocks, folds.slices, strict=True)
        }
        self._uniforms = dict(folds.fixed)
        if section.with_copula:
            for column in set(range(folds.target.series)) - section.parts - set(folds.fixed):
                self._uniforms[column] = folds.target.margin(column, self._held)[1]

    def __call__(self, coefficients: Tensor) -> Tensor:
        return self._log_likelihood(self._predictors(coefficients)) + self.section.log_prior(coefficients)

    def expand(self, coefficients: Tensor) -> tuple[State, Tensor]:
        """The log density with its gradient, and a positive definite curvature."""
        state, information = self.differentiate(coefficients)
        return state, self.section.curvature(information)

    def differentiate(self, coefficients: Tensor) -> tuple[State, Tensor]:
        """The log density with its gradient, and the likelihood's negative Hessian ``(chain, fold, n, n)``.

        A row depends on a block only through its predictor. So one difference of the rows' gradients gives all of a
        block's columns, however many covariates it has.
        """
        section, predictors = self.section, self._predictors(coefficients)
        value, slopes = self._slopes(predictors)
        pairs = list(zip(section.blocks, section.slices, strict=True))
        information = coefficients.new_zeros(*coefficients.shape, coefficients.shape[-1])

        def changes(name: str, nudge: Tensor | float) -> list[Tensor]:
            moved = self._slopes(predictors | {name: predictors[name] + nudge * _NUDGE})[1]
            return [(before - after) / _NUDGE for before, after in zip(slopes, moved, strict=True)]

        for block, at in pairs:
            if (design := _design(block)) is not None:
                for (other, rows), change in zip(pairs, changes(block.name, 1.0), strict=True):
                    if (left := _design(other)) is not None:
                        information[..., rows, at] = left.mT @ (change.unsqueeze(-1) * design)
                continue
            for column, axis in enumerate(torch.eye(at.stop - at.start).to(coefficients), at.start):
                information[..., column] = information[..., column, :] = self._gather(changes(block.name, axis))
        gradient = self._gather(slopes) - times(section.precision, coefficients - section.mean)
        return State(coefficients, value + section.log_prior(coefficients), gradient), (
            information + information.mT
        ) / 2

    def _predictors(self, coefficients: Tensor) -> dict[str, Tensor]:
        pieces = coefficients.split([at.stop - at.start for at in self.section.slices], -1)
        return {block.name: _predictor(block, piece) for block, piece in zip(self.section.blocks, pieces, strict=True)}

    def _log_likelihood(self, own: dict[str, Tensor]) -> Tensor:
        section, target = self.section, self.section.folds.target
        predictors, uniforms, terms = self._held | own, dict(self._uniforms), []
        columns = sorted(section.parts - {COPULA})
        margins = target.margins.evaluate(
            columns, predictors, target.y, target.missing, target.first, section.with_copula
        )
        for column, (log_density, u) in zip(columns, margins, strict=True):
            terms.append(log_density)
            if u is not None:
                uniforms[column] = u
        if section.with_copula:
            terms.append(target.copula(predictors, [uniforms[column] for column in range(target.series)]))
        return (sum(terms) * section.folds.weights).sum(-1)

    def _slopes(self, predictors: dict[str, Tensor]) -> tuple[Tensor, Sequence[Tensor]]:
        """The log likelihood, and its gradient in each predictor."""
        with torch.enable_grad():
            leaves = {name: each.detach().requires_grad_() for name, each in predictors.items()}
            value = self._log_likelihood(leaves)
            return value.detach(), torch.autograd.grad(value.sum(), list(leaves.values()))

    def _gather(self, slopes: Sequence[Tensor]) -> Tensor:
        """From gradients in the predictors to one in the coefficients."""
        pairs = zip(map(_design, self.section.blocks), slopes, strict=True)
        return torch.cat([each if at is None else torch.einsum("cfr,frk->cfk", each, at) for at, each in pairs], -1)


def _design(block: Block) -> Tensor | None:
    """None if the coefficients are themselves the predictor."""
    return None if block.design is None or block.design.shape[-1] == 1 else block.design


def _predictor(block: Block, coefficients: Tensor) -> Tensor:
    design = _design(block)
    return coefficients if design is None else (coefficients.transpose(0, 1) @ design.mT).transpose(0, 1).contiguous()
