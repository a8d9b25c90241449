"""The augmented posterior of a Markov vine, in the coordinates that its sampler moves in."""

from __future__ import annotations

import itertools
import math
from typing import TYPE_CHECKING

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, one_hot, pad

from torchcop.copulas.latent import Intervals
from torchcop.copulas.markov_vine import MarkovProcess
from torchcop.inference.diagnostics import Samples
from torchcop.inference.hmc import LogDensity
from torchcop.models.base import Batch
from torchcop.models.markov_vine._family import MarkovFamily
from torchcop.special import Probability

if TYPE_CHECKING:
    from torchcop.models.markov_vine.model import MarkovVine

_LEAST_STRETCHED = 0.15  # The share of a series' cells that are open on one side, from which a stretch pays.


class Target:
    r"""A model with its data, as a function of positions ``(..., chain, size)``. A position has three parts.

    1. The copula's free numbers, as :math:`\Phi^{-1}(\mathrm{sigmoid}(\cdot))`. That makes a uniform prior standard
       normal, and so spares the chains the long flat tails of a parameter that the data say little about.
    2. The free numbers of the margins that are estimated jointly.
    3. Log stretches, which are zero between moves. In a cell that is open on one side, such as a count of zero, the
       data do not say how far the latent value lies from the end, and under strong dependence those distances pin the
       copula down. So all such distances in a series are scaled along with the parameters, by one factor for each side:
       a group move (Liu and Sabatti 2000). They also keep their distance when a margin moves the end.

    Any other latent value keeps its share of its cell.

    Attributes:
        fixed: The cells at the margins' start.
        sizes: Of the three parts.
        spikes: The places of the Gumbel mixtures' two taus, in all trees but the first.
    """

    def __init__(self, model: MarkovVine, batch: Batch) -> None:
        self.batch, self.family, self.margins = batch, model.family, model.fitted_margins.to(batch["lower"].device)
        self.fixed, self._estimate = self.margins.cells(batch)[0], model.start.to(batch["lower"])
        below, above = self.fixed.lower == -math.inf, self.fixed.upper == math.inf
        sides = torch.stack([below & ~above, above & ~below], -1)
        columns = one_hot(torch.arange(self.family.series, device=sides.device)).bool()
        members = (sides.unsqueeze(-2) & columns.unsqueeze(-1)).flatten(-2)
        members = members[..., members.any(-2).flatten(0, -2).to(self._estimate).mean(0) >= _LEAST_STRETCHED]
        self._members, self._stretched, self._below = members.to(self._estimate), members.any(-1), below
        self.sizes = [self.family.size, self.margins.size, members.shape[-1]]
        self.spikes = torch.tensor(_spikes(self.family), dtype=torch.long, device=sides.device)

    def position(self, sites: Samples, chains: int) -> Tensor:
        """At these values of the model's sites. One that is absent is at its first estimate."""
        defaults = {"copula": self._estimate, "margins": self.margins.initial()}
        free, margins = (sites.get(name, each).to(self._estimate).expand(chains, -1) for name, each in defaults.items())
        scores = Probability.from_logs(logsigmoid(free), logsigmoid(-free)).normal_score
        return pad(torch.cat([scores, margins], -1), (0, self.sizes[2]))

    def sites(self, position: Tensor) -> Samples:
        """The inverse of :meth:`position`."""
        scores, margins, _ = position.split(self.sizes, -1)
        return {"copula": _free(scores)[0]} | ({"margins": margins} if self.margins.size else {})

    def process(self, position: Tensor) -> MarkovProcess:
        return self.family.process(self.sites(position)["copula"])

    def cells(self, position: Tensor) -> tuple[Intervals, Tensor | float]:
        """The intervals; and the log prior of the margins and density of the exact values, up to a constant."""
        if not self.margins.size:
            return self.fixed, 0.0
        free = position.split(self.sizes, -1)[1]
        cells, by_row = self.margins.cells(self.batch, self.margins.report(free))
        return cells, by_row.sum(-1) + self.margins.log_prior(free)

    def hold(self, cells: Intervals, scores: Tensor) -> Tensor:
        """What stays fixed of the latent scores ``(chain, time, series)`` while a position moves."""
        held = cells.locate(scores) if self.margins.size else scores
        return torch.where(self._stretched, scores - self._ends(cells), held)

    def place(self, position: Tensor, cells: Intervals, held: Tensor) -> tuple[Tensor, Tensor | float]:
        """The scores at a position, and the log Jacobian of their uniforms in ``held``, up to a constant."""
        if cells.all_exact:
            return cells.lower, 0.0
        scores, log_jacobian = cells.place(held) if self.margins.size else (held, held.new_zeros(()))
        if self.sizes[2]:
            log_stretch = (self._members * position[..., None, None, -self.sizes[2] :]).sum(-1)
            scores = torch.where(self._stretched, torch.addcmul(self._ends(cells), held, log_stretch.exp()), scores)
            log_jacobian = torch.where(self._stretched, log_stretch - scores.square() / 2, log_jacobian)
        return scores, log_jacobian.sum((-2, -1)) if log_jacobian.dim() else 0.0

    def unstretched(self, position: Tensor) -> Tensor:
        return pad(position[..., : sum(self.sizes[:2])], (0, self.sizes[2]))

    def conditional(self, held: Tensor) -> LogDensity:
        """The log density of positions, given what :meth:`hold` gave."""

        def log_density(position: Tensor) -> Tensor:
            free, log_slope = _free(position[..., : self.family.size])
            cells, log_margins = self.cells(position)
            scores, log_jacobian = self.place(position, cells, held)
            log_prior = self.family.log_prior(free) + log_slope
            return log_prior + self.family.process(free).log_density(scores) + log_margins + log_jacobian

        return log_density

    def _ends(self, cells: Intervals) -> Tensor:
        """The finite end of each stretched cell, and zero elsewhere."""
        return torch.where(self._below, cells.upper, cells.lower).masked_fill(~self._stretched, 0.0)


def _free(scores: Tensor) -> tuple[Tensor, Tensor]:
    """The logits that normal scores stand for, and the log Jacobian up to a constant."""
    log, log_complement = torch.special.log_ndtr(scores), torch.special.log_ndtr(-scores)
    return log - log_complement, -(scores.square() / 2 + log + log_complement).sum(-1)


def _spikes(family: MarkovFamily) -> list[int]:
    return [
        start + tau
        for (lag, first, second), start in zip(
            family.edges, itertools.accumulate(family.sizes, initial=0), strict=False
        )
        if family.pairs[lag - (family.series == 1)] == "gumbel_mixture" and lag * family.series + second - first > 1
        for tau in (0, 2)
    ]
