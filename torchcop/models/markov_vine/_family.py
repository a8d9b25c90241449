"""All the pair copulas of a Markov vine, as one vector of free numbers."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import pyro
import torch
from torch import Tensor

from torchcop.copulas import MarkovVineCopula
from torchcop.copulas.markov_vine import MarkovProcess, edges
from torchcop.inference.diagnostics import Samples
from torchcop.models._families._names import make_pair
from torchcop.models._families._start import rough_correlation, unit_diagonal
from torchcop.models._families.base import Family, FreePrior

# The data say little about most of a Gumbel mixture's five logits, however long the series is.
_LEAST_MIXTURE_WIDTH = 0.2


class MarkovFamily(Family):
    """``free`` holds each edge's numbers in turn, and the edges' priors are independent.

    Each name in the report ends in an axis over the edges that have that parameter. All have ``kendall_tau``.

    Args:
        pairs: A pair family for each lag. With several series, the first is for lag 0.
        series: The number of series.

    Attributes:
        edges: The distinct pair copulas' lags and series.
        sizes: How many free numbers each has.
    """

    name = "markov_vine"

    def __init__(self, pairs: Sequence[str], series: int) -> None:
        self.pairs, self.series, self.order = list(pairs), series, len(pairs) - (series > 1)
        self.edges, self.dim = edges(self.order, series), (self.order + 1) * series
        names = [self.pairs[edge.lag - (series == 1)] for edge in self.edges]
        # Neighbouring edges of one family are transformed together.
        self._runs = [(make_pair(name), len(list(run))) for name, run in itertools.groupby(names)]
        self._families = [family for family, count in self._runs for _ in range(count)]
        self.sizes = [family.size for family in self._families]
        self.size = sum(self.sizes)
        self._own = {family.name: list(family.parameters(torch.zeros(family.size))) for family, _ in self._runs}

    def log_prior(self, free: Tensor) -> Tensor:
        terms = [family.log_prior(part).sum(-1) for family, part in self._parts(free)]
        return sum(terms[1:], terms[0])

    def sample_prior(self, shape: Sequence[int] = ()) -> Tensor:
        return torch.cat([family.sample_prior((*shape, count)).flatten(-2) for family, count in self._runs], -1)

    def start(self, scores: Tensor) -> Tensor:
        """Each edge at the tau of its partial correlation, from a table ``(time, series)``."""
        correlation, taus = rough_correlation(scores.unfold(0, self.order + 1, 1).mT.flatten(1)), []
        for lag, first, second in self.edges:
            span = slice(first, lag * self.series + second + 1)
            taus.append(-2 / torch.pi * unit_diagonal(torch.linalg.inv(correlation[span, span]))[0, -1].asin())
        return self.start_at(torch.stack(taus)).to(scores.dtype)

    def start_at(self, taus: Tensor) -> Tensor:
        """Free numbers at which the edges have about these taus."""
        parts = taus.split([count for _, count in self._runs])
        return torch.cat([family.start_at(tau).flatten() for (family, _), tau in zip(self._runs, parts, strict=True)])

    def report(self, free: Tensor) -> Samples:
        values: dict[str, list[Tensor]] = {"kendall_tau": []}
        for family, part in self._parts(free):
            for name, value in ({"kendall_tau": family.copula(part).kendall_tau()} | family.parameters(part)).items():
                values.setdefault(name, []).append(value)
        return {name: torch.cat(each, -1) for name, each in values.items()}

    def process(self, free: Tensor) -> MarkovProcess:
        """The vine of free numbers ``(..., size)``, with the batch shape ``(...)``."""
        return MarkovProcess([family.copula(part) for family, part in self._parts(free)], self.series)

    def build_process(self, reported: Mapping[str, Tensor]) -> MarkovProcess:
        """The vine of what :meth:`report` gives. Other entries are ignored."""
        taus, blocks, used = reported["kendall_tau"], [], dict.fromkeys(reported, 0)
        for family, count in self._runs:
            own = {name: reported[name].narrow(-1, used[name], count) for name in self._own[family.name]}
            used |= {name: used[name] + count for name in own}
            blocks.append(family.build(own)._to(taus.dtype, taus.device).expand((*taus.shape[:-1], count)))
        return MarkovProcess(blocks, self.series)

    def build(self, reported: Mapping[str, Tensor]) -> MarkovVineCopula:
        """The copula of ``order + 1`` times, which determines that of any other length."""
        process = self.build_process(reported)
        pairs = [process.pair(place) for place in range(len(self.edges))]
        return MarkovVineCopula(pairs, self.order + 1, self.series, validate_args=False)

    def sample_process(self, start: Tensor, width: float) -> MarkovProcess:
        """Declare the site ``"copula"``. A guide starts at ``start``, and expects posterior sds of about ``width``."""
        if "gumbel_mixture" in self.pairs:
            width = max(width, _LEAST_MIXTURE_WIDTH)
        hints: Any = {"init_value": start, "init_scale": width, "step_unit": 4 * width}
        return self.process(pyro.sample("copula", FreePrior(self, start), infer=hints))

    def edge_labels(self, names: Sequence[Any]) -> list[str]:
        """Such as ``"lag 2"`` for one series, and ``"vix(t-1), filings(t)"`` for several."""
        if self.series == 1:
            return [f"lag {edge.lag}" for edge in self.edges]
        return [f"{names[i]}({f't-{lag}' if lag else 't'}), {names[j]}(t)" for lag, i, j in self.edges]

    def axes(self, names: Sequence[str]) -> dict[str, dict[str, list[Any]]]:
        labels: dict[str, list[Any]] = {}
        for family, label in zip(self._families, self.edge_labels(names), strict=True):
            for name in ("kendall_tau", *self._own[family.name]):
                labels.setdefault(name, []).append(label)
        return {name: {"pair" if len(own) == len(self.edges) else f"{name}_pair": own} for name, own in labels.items()}

    def shown(self) -> dict[str, Tensor]:
        return {} if all(self.sizes) else {"kendall_tau": torch.tensor(self.sizes) > 0}

    def _parts(self, free: Tensor) -> list[tuple[Family, Tensor]]:
        """Each run's family, and its numbers of shape ``(..., edges, size)``."""
        parts = free.split([count * each.size for each, count in self._runs], -1) if len(self._runs) > 1 else [free]
        pairs = zip(self._runs, parts, strict=True)
        return [(family, part.unflatten(-1, (count, family.size))) for (family, count), part in pairs]
