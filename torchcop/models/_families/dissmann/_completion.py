"""A table whose discrete, censored and missing cells are filled in several times over (Smith 2013, section 4)."""

import math

import torch
from torch import Tensor

from torchcop.copulas import Copula
from torchcop.copulas.latent import Intervals, log_density
from torchcop.copulas.latent.gibbs import gaussian_sweep
from torchcop.models._families._start import rough_correlation, unit_diagonal
from torchcop.models._families.dissmann._newton import Total

_FEWEST_DRAWS, _MOST_DRAWS = 4, 32
_WORK = 1e5  # Draws times rows times edges, which sets the number of draws between those.
_GAUSSIAN_ROUNDS = 40


class Completions:
    """Independent Markov chains over the latent cells, started by stochastic EM for a Gaussian copula.

    Values over "the rows" have the complete rows, then the others as the first chain has them, then as the second has.

    Attributes:
        rows: The number of rows in the data.
        latent: How many of them have a latent cell.
        draws: The number of chains.
    """

    def __init__(self, intervals: Intervals, edges: int) -> None:
        complete = intervals.exact.all(-1)
        self._complete, self._cells = intervals.lower[complete], intervals.rows(~complete)
        self.rows, self.latent = len(complete), len(self._cells.exact)
        self.draws = min(max(int(_WORK / max(self.latent * edges, 1)), _FEWEST_DRAWS), _MOST_DRAWS)
        self._state = self._cells.place(self._noise())[0] if self.latent else self._complete[None, :0]
        if self.latent:
            self._precision = torch.linalg.inv(rough_correlation(intervals.centres()))
            for _ in range(_GAUSSIAN_ROUNDS):
                self._state = gaussian_sweep(self._precision, self._cells, self._state)
                scatter = self._complete.mT @ self._complete + (self._state.mT @ self._state).mean(0)
                # One imagined row of independent scores keeps the matrix invertible.
                self._precision = torch.linalg.inv(unit_diagonal(scatter + torch.eye(len(scatter)).to(scatter)))

    def scores(self) -> Tensor:
        return torch.cat([self._complete, self._state.flatten(0, 1)])

    def split(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Values ``(..., the rows)`` as the complete rows' and the others', ``(..., draws, latent)``."""
        complete = self.rows - self.latent
        return values[..., :complete], values[..., complete:].unflatten(-1, (self.draws, self.latent))

    def expected(self, values: Tensor, edges: Tensor | None = None) -> Tensor:
        """The sum over the data's rows of the mean over the chains: of log densities, the objective of EM."""
        complete, drawn = self.split(values)
        return complete.sum(-1) + drawn.sum((-1, -2)) / self.draws

    def observed(self, reference: Tensor) -> Total:
        """The log likelihood of what was seen, up to a constant, by importance weights (Geyer and Thompson 1992).

        The objective of EM favours whichever copula filled the cells in, so it cannot choose between families.

        Args:
            reference: The log densities ``(edges, the rows)`` under which the chains ran.
        """

        def total(values: Tensor, edges: Tensor) -> Tensor:
            complete, drawn = self.split(values - reference[edges])
            log_sum = drawn.logsumexp(-2, keepdim=True)
            # The logarithm of a mean is too low by half its squared relative error.
            bias = (self.draws * (2 * (drawn - log_sum)).exp().sum(-2) - 1) / (2 * (self.draws - 1))
            return complete.sum(-1) + (log_sum.squeeze(-2) - math.log(self.draws) + bias).sum(-1)

        return total

    def move(self, copula: Copula, steps: int) -> None:
        """Metropolis-Hastings steps for each row given its cells. Long and short proposals take turns."""
        current = log_density(copula, self._state)
        for step in range(steps):
            proposal, correction = self._nudge() if step % 2 else self._sweep()
            proposed = log_density(copula, proposal)
            accept = torch.rand_like(current).log() < proposed - current + correction
            current = torch.where(accept, proposed, current)
            self._state = torch.where(accept.unsqueeze(-1), proposal, self._state)

    def _sweep(self) -> tuple[Tensor, Tensor]:
        """Gibbs sweeps for the Gaussian copula, there and back so as to be reversible."""
        there = gaussian_sweep(self._precision, self._cells, self._state)
        mirrored = Intervals(*(each.flip(-1) for each in self._cells))
        back = gaussian_sweep(self._precision.flip(0, 1), mirrored, there.flip(-1)).flip(-1)
        new, old = (((each @ self._precision - each) * each).sum(-1) for each in (back, self._state))
        return back, (new - old) / 2

    def _nudge(self) -> tuple[Tensor, Tensor]:
        """A step of random length that is reversible for the independence copula, for rows far from Gaussian."""
        angle = math.pi / 2 * 0.05 ** torch.rand_like(self._state[..., :1])
        shares = angle.cos() * self._cells.locate(self._state) + angle.sin() * self._noise()
        return self._cells.place(shares)[0], angle.new_zeros(())

    def _noise(self) -> Tensor:
        return self._complete.new_empty(self.draws, *self._cells.exact.shape).normal_()
