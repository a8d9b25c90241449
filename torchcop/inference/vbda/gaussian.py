"""VA1, VA2 and VA3: Gaussian shares that are independent of the parameters (Loaiza-Maya and Smith 2019, 3.2.1)."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from pyro.distributions import TorchDistribution
from pyro.nn import PyroModule
from torch import Tensor, nn
from torch.distributions import constraints
from torch.nn.functional import pad

from torchcop.copulas import LatentUniforms


class BandedNormal(TorchDistribution):
    r"""Shares :math:`z \sim N(\eta, (LL')^{-1})` of a table's latent cells, with :math:`L` lower bidiagonal.

    Exact cells get a share of zero, and the standard normal density there, which cancels the model's.

    Args:
        cells: The positions ``(n,)`` of the latent cells in the flattened table.
        event_shape: The table's shape.
        batch_shape: The draws' shape.
        loc: :math:`\eta`, of shape ``(..., n)``.
        log_scale: Minus the logarithm of the diagonal of :math:`L`, likewise.
        band: The subdiagonal of :math:`L`, of shape ``(..., n - 1)``, or None for zeros.
    """

    arg_constraints: dict[str, Any] = {}
    support = constraints.independent(constraints.real, 2)
    has_rsample = True

    def __init__(
        self,
        cells: Tensor,
        event_shape: Sequence[int],
        batch_shape: Sequence[int],
        loc: Tensor,
        log_scale: Tensor,
        band: Tensor | None = None,
    ) -> None:
        self.cells, self.loc, self.log_scale, self.band = cells, loc, log_scale, band
        super().__init__(torch.Size(batch_shape), torch.Size(event_shape), validate_args=False)

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> "BandedNormal":
        return BandedNormal(self.cells, self.event_shape, batch_shape, self.loc, self.log_scale, self.band)

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        shape, scale = (*sample_shape, *self.batch_shape), self.log_scale.exp()
        offset = scale * self.loc.new_empty(*shape, len(self.cells)).normal_()
        if self.band is not None:
            offset = _recur_backwards(-scale * pad(self.band, (0, 1))[..., : len(self.cells)], offset)
        table = offset.new_zeros(*shape, self.event_shape.numel()).index_copy(-1, self.cells, self.loc + offset)
        return table.unflatten(-1, self.event_shape)

    def log_prob(self, value: Tensor) -> Tensor:
        offset = value.flatten(-2).index_select(-1, self.cells) - self.loc
        white = offset * (-self.log_scale).exp()
        if self.band is not None:
            white = white + pad(self.band * offset[..., 1:], (0, 1))
        return -(white.square().sum(-1) + self.event_shape.numel() * math.log(2 * math.pi)) / 2 - self.log_scale.sum(-1)


class GaussianShares(PyroModule):
    """The variational parameters of one site. They start where its latent values are uniform in their intervals.

    Args:
        site: The site's distribution, from which to take the shapes.
        family: ``"va1"`` has no parameters, ``"va2"`` has ``loc`` and ``log_scale``, and ``"va3"`` adds ``band``.
    """

    cells: Tensor

    def __init__(self, site: LatentUniforms, family: str) -> None:
        super().__init__()
        self.table_shape = site.event_shape
        self.register_buffer("cells", (~site.intervals.exact).flatten().nonzero()[:, 0])
        zeros = site.intervals.lower.new_zeros(*site.batch_shape, len(self.cells))
        starts = {"loc": zeros, "log_scale": zeros, "band": zeros[..., 1:]}
        self.names = list(starts)[: {"va1": 0, "va2": 2, "va3": 3}[family]]
        for name in self.names:
            setattr(self, name, nn.Parameter(starts[name].clone()))

    def forward(self, site: LatentUniforms, values: Mapping[str, Tensor] | None = None) -> BandedNormal:
        """The guide to a site, with any ``values`` in place of the parameters."""
        if not self.names:
            # VA1 is tied to no cells, so it also serves minibatches.
            zeros = site.intervals.lower.new_zeros(site.event_shape.numel())
            cells = torch.arange(len(zeros), device=zeros.device)
            return BandedNormal(cells, site.event_shape, site.batch_shape, zeros, zeros)
        if site.event_shape != self.table_shape:
            raise ValueError(
                f"This guide has parameters for each cell of a table of shape {tuple(self.table_shape)}, but now has "
                f"{tuple(site.event_shape)}. Make a new guide, or use latent='sequential', which has none."
            )
        return BandedNormal(self.cells, site.event_shape, site.batch_shape, **(values or self.values()))

    def values(self) -> dict[str, Tensor]:
        return {name: getattr(self, name) for name in self.names}


def _recur_backwards(slope: Tensor, offset: Tensor) -> Tensor:
    """Solve ``x[t] = offset[t] + slope[t] * x[t + 1]`` along the last axis, by cyclic reduction."""
    length = offset.shape[-1]
    if length <= 1:
        return offset
    (even_slope, odd_slope), (even, odd) = (
        pad(each, (0, length % 2)).unflatten(-1, (-1, 2)).unbind(-1) for each in (slope, offset)
    )
    even = _recur_backwards(even_slope * odd_slope, torch.addcmul(even, even_slope, odd))
    odd = torch.addcmul(odd, odd_slope, pad(even[..., 1:], (0, 1)))
    return torch.stack([even, odd], -1).flatten(-2)[..., :length]
