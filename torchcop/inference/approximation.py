"""Draws from a fitted guide, and their importance weights."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import pyro
import torch
from pyro import poutine
from torch import Tensor

from torchcop.inference.traces import common_plate, global_sites, holds_paths, holds_shares, sample_sites, use_estimates

# Latent cells times draws in one run of a guide, which bounds its memory.
_PIECE = 2**19


class Approximation:
    """A model with a fitted guide.

    Args:
        model: A Pyro model of one argument.
        guide: Its guide.
        example: An argument, such as a small batch, from which to learn the shapes of the sites.
        broadcasts: Whether the model and the guide accept a batch of draws on the left. If not, they run once a draw.

    Attributes:
        shapes: Of the global sites, which are all but the latent uniforms and paths.
        cells: How many latent uniforms and points of paths there are.
    """

    @torch.no_grad()
    def __init__(self, model: Callable[..., Any], guide: Callable[..., Any], example: Any, broadcasts: bool) -> None:
        self.model, self.guide, self.example, self.broadcasts = model, guide, example, broadcasts
        traces = self._trace(example)
        self.shapes = {name: site["value"].shape for name, site in global_sites(traces[0]).items()}
        sites = sample_sites(traces[0])
        self._path_shapes = {name: site["value"].shape for name, site in sites.items() if holds_paths(site)}
        self.cells = sum(site["value"].numel() for site in sites.values() if holds_shares(site) or holds_paths(site))
        self.plate_nesting = max(len(site["fn"].batch_shape) for each in traces for site in sample_sites(each).values())
        block = common_plate(*traces)
        self.block_shape = () if block is None or block.dim != -self.plate_nesting else (block.size,)

    @torch.no_grad()
    def sample(self, count: int, *, paths: bool = False) -> dict[str, Tensor]:
        """The model's global variables, and with ``paths`` its latent paths too, each of shape ``(count, ...)``."""
        parts, guide = [], self.guide if paths else getattr(self.guide, "draw_globals", self.guide)
        shapes = self.shapes | self._path_shapes if paths else self.shapes
        for size in self._sizes(count, self._affordable(count) if guide is self.guide else count):
            with self._particles(size):
                parts.append(self._values(poutine.trace(guide).get_trace(self.example), size, shapes))
        return {name: torch.cat([part[name] for part in parts]) for name in shapes}

    @torch.no_grad()
    def weighted_sample(self, data: Any, count: int, at_once: int) -> tuple[dict[str, Tensor], Tensor]:
        """Draws as from :meth:`sample`, and the log ratios of the joint density on ``data`` to the guide's.

        The ratios have shape ``(count,)``, or ``(count, slices)`` if the problem separates along a plate.
        """
        parts, ratios = [], []
        for size in self._sizes(count, self._affordable(at_once)):
            with self._particles(size):
                joint, proposal = self._trace(data)
            use_estimates(joint, proposal)
            parts.append(self._values(proposal, size, self.shapes))
            ratios.append(self._log_density(joint, size) - self._log_density(proposal, size))
        return {name: torch.cat([part[name] for part in parts]) for name in self.shapes}, torch.cat(ratios)

    def _affordable(self, count: int) -> int:
        return min(count, max(_PIECE // self.cells, 1)) if self.cells else count

    def _sizes(self, count: int, at_once: int) -> list[int]:
        step = at_once if self.broadcasts else 1
        return [min(step, count - done) for done in range(0, count, step)]

    def _particles(self, size: int) -> Any:
        return pyro.plate("_draws", size, dim=-self.plate_nesting - 1) if self.broadcasts else nullcontext()

    def _trace(self, data: Any) -> tuple[poutine.Trace, poutine.Trace]:
        proposal = poutine.trace(self.guide).get_trace(data)
        return poutine.trace(poutine.replay(self.model, proposal)).get_trace(data), proposal

    def _values(self, trace: poutine.Trace, size: int, shapes: dict[str, torch.Size]) -> dict[str, Tensor]:
        sites = sample_sites(trace)
        return {name: sites[name]["value"].reshape(size, *shape) for name, shape in shapes.items()}

    def _log_density(self, trace: poutine.Trace, size: int) -> Tensor:
        trace.compute_log_prob()
        terms = [site["log_prob"].reshape(size, *self.block_shape, -1) for site in sample_sites(trace).values()]
        return torch.stack([term.double().sum(-1) for term in terms]).sum(0)
