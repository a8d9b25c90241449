"""From unrestricted states ``(..., units, factors, time)`` to the unscaled loadings of the series."""

import torch
from torch import Tensor


class FactorLayout:
    """Each series is a unit, with a state for each factor (Creal and Tsay 2015, section 2.1).

    The top rows are lower triangular, and the states on their diagonal are logarithms. A state above the diagonal
    stands for nothing, and keeps its prior.

    Attributes:
        shape: ``(units, factors)``.
    """

    def __init__(self, series: int, factors: int) -> None:
        self.shape = (series, factors)

    def free(self, device: torch.device | None = None) -> Tensor:
        """Which states bear on the loadings."""
        return torch.ones(self.shape, dtype=torch.bool, device=device).tril()

    def in_logs(self, device: torch.device | None = None) -> Tensor:
        return torch.eye(*self.shape, dtype=torch.bool, device=device)

    def unit_loadings(self, states: Tensor) -> Tensor:
        """Of each unit, in the shape of the states."""
        count = self.shape[1]
        top, rest = states.split([count, self.shape[0] - count], -3)
        diagonal, free = (each(states.device)[:count].unsqueeze(-1) for each in (self.in_logs, self.free))
        return torch.cat([torch.where(diagonal, (top * diagonal).exp(), top * free), rest], -3)

    def loadings(self, states: Tensor) -> Tensor:
        """Of shape ``(..., series, factors, time)``."""
        return self.by_series(self.unit_loadings(states))

    def by_series(self, unit_loadings: Tensor) -> Tensor:
        return unit_loadings

    def states(self, loadings: Tensor) -> Tensor:
        """The inverse of :meth:`unit_loadings`, with zeros above the diagonal."""
        diagonal = self.in_logs(loadings.device).unsqueeze(-1)
        return torch.where(diagonal, loadings.abs().log(), loadings)


class BlockLayout(FactorLayout):
    r"""Each block of series is a unit, and there is a factor for each block: the equicorrelation models.

    The correlation within block :math:`a` is :math:`\rho_a = 1 / (1 + e^{-h_{aa}})`. Its loadings have the direction
    :math:`d_a \propto (h_{a1}, \dots, h_{a,a-1}, 1, 0, \dots)`, so the correlation between two blocks is
    :math:`\sqrt{\rho_a \rho_b}\, d_a' d_b`. Any states give a positive definite matrix.

    Args:
        blocks: Each series' block, counted from 0.
    """

    def __init__(self, blocks: Tensor) -> None:
        self.blocks, self.shape = blocks, (int(blocks.max()) + 1,) * 2

    def unit_loadings(self, states: Tensor) -> Tensor:
        diagonal, free = (each(states.device).unsqueeze(-1) for each in (self.in_logs, self.free))
        direction, log_odds = torch.where(diagonal, 1.0, states * free), (states * diagonal).sum(-2, keepdim=True)
        return direction * ((log_odds / 2).exp() * direction.square().sum(-2, keepdim=True).rsqrt())

    def by_series(self, unit_loadings: Tensor) -> Tensor:
        return unit_loadings.index_select(-3, self.blocks.to(unit_loadings.device))

    def states(self, loadings: Tensor) -> Tensor:
        diagonal = self.in_logs(loadings.device).unsqueeze(-1)
        direction = loadings / (loadings * diagonal).sum(-2, keepdim=True)
        return torch.where(diagonal, loadings.square().sum(-2, keepdim=True).log(), direction)
