"""What follows a dynamic factor copula's SVI: its draws, and its check."""

from __future__ import annotations

import copy
from typing import TYPE_CHECKING, Any

import torch

from torchcop.inference.approximation import Approximation
from torchcop.inference.chains import ChainPlan
from torchcop.inference.diagnostics import Samples, bulk_ess, pick, verdict
from torchcop.inference.paths import PathRecorder, PathSummary
from torchcop.models.base import Batch
from torchcop.models.dynamic_factor._guide import FactorGuide

if TYPE_CHECKING:
    from torchcop.models.dynamic_factor.model import DynamicFactor

_CELLS_AT_ONCE, _KEPT_CELLS, _FEWEST_PATHS, _MOST_PATHS = 2**18, 2**22, 100, 400
_LARGEST_SHIFT, _LARGEST_SD_ERROR, _LARGEST_LONE_SHIFT = 0.5, 0.3, 1.0
_WARM_UP, _DRAWS, _CHAIN_CELLS, _GUIDE_DRAWS = 30, 40, 2**16, 1000
_ASSURANCE, _LONE_ASSURANCE, _LARGEST_MEMORY = 2.0, 4.0, 0.7


@torch.no_grad()
def draw(model: DynamicFactor, approximation: Approximation, count: int) -> tuple[Samples, dict[str, PathSummary]]:
    """The parameters ``(1, count, ...)``, and the loadings' paths under evenly spaced ones of them."""
    structure, guide = model.structure, approximation.guide
    if not structure.dynamics.moves:
        return model.report({name: each[None] for name, each in approximation.sample(count).items()}), {}
    cells = structure.layout.free().numel() * model.rows
    size = max(_CELLS_AT_ONCE // cells, 1)

    def loadings(paths: torch.Tensor) -> torch.Tensor:
        return structure.layout.unit_loadings(paths.unflatten(-2, structure.layout.shape)).movedim(-1, -3)

    if not isinstance(guide, FactorGuide):
        recorder, parts = PathRecorder(1, count), []
        for done in range(0, count, size):
            sites = {
                name: each[None] for name, each in approximation.sample(min(size, count - done), paths=True).items()
            }
            recorder.add(loadings(sites["paths"]))
            parts.append(model.report(sites))
        return {name: torch.cat([each[name] for each in parts], 1) for name in parts[0]}, {
            "loadings": recorder.summary()
        }

    free, kept = approximation.sample(count), min(count, _MOST_PATHS, max(_KEPT_CELLS // cells, _FEWEST_PATHS))
    p, like = structure.constrain(free), free["loading_mean"]
    draws = like.new_empty(kept, model.rows, *structure.layout.shape, dtype=torch.float32)
    total, squares = (like.new_zeros(draws.shape[1:]) for _ in range(2))
    for places in torch.arange(kept, device=like.device).split(size):
        at = (2 * places + 1) * count // (2 * kept)
        # A path and its mirror image leave almost no Monte Carlo error in the mean.
        pairs = loadings(guide.sites.mirrored(structure.dynamics.paths({n: v[at] for n, v in p.items()}, model.rows)))
        draws[places] = pairs[0].float()
        total += pairs.mean((0, 1)) * (len(at) / kept)
        squares += pairs.square().mean((0, 1)) * (len(at) / kept)
    summary = PathSummary(total, (squares - total.square()).clamp(min=0).sqrt(), draws)
    return model.report({name: each[None] for name, each in free.items()}), {"loadings": summary}


def check(model: DynamicFactor, approximation: Approximation, batch: Batch) -> dict[str, Any]:
    """Start short chains of the exact sampler from the fit, and see whether they drift away.

    Chains that start from the posterior stay in it. So each parameter's entries are pooled, and a large panel needs no
    more iterations than a small one. A parameter fails if its means are surely more than 0.5 sd from the chains', in
    the root mean square, if one is surely more than 1 sd away, or if its sds are surely off by more than 30%. It also
    fails if the chains have not left their start.
    """
    shown, chains = model.shown(), min(max(_CHAIN_CELLS // batch["scores"].numel(), 1), 8)
    start, probe = approximation.sample(chains, paths=True), copy.copy(model)
    probe.sampler = "hamiltonian"
    with torch.enable_grad():
        exact = probe.sample_posterior(batch, ChainPlan(chains, _WARM_UP, _DRAWS), start).samples
    fitted, first, exact = (
        pick(each, shown) for each in (model.report(approximation.sample(_GUIDE_DRAWS)), model.report(start), exact)
    )
    problems, shifts, ratios = [], {}, {}
    for name, guide in fitted.items():
        mean, sd = guide.mean(0), guide.std(0)
        scores = ((exact[name] - mean) / sd).reshape(chains, _DRAWS, -1).cpu()
        if not scores.isfinite().all():
            return verdict(["a short MCMC run met values that are not finite"], iterations=_WARM_UP + _DRAWS)
        found, shifts[name], ratios[name] = _judge(name, scores, ((first[name] - mean) / sd).reshape(chains, -1).cpu())
        problems += found
    ratio = max(ratios.values(), key=lambda each: abs(each - 1))
    figures = {"mean_shift": max(shifts.values()), "sd_ratio": ratio, "mean_shifts": shifts, "sd_ratios": ratios}
    return verdict(problems, **figures, iterations=_WARM_UP + _DRAWS)


def _judge(name: str, scores: torch.Tensor, first: torch.Tensor) -> tuple[list[str], float, float]:
    """From the chains ``(chain, draw, entries)`` and their starts, both in the guide's sds from its means."""
    entries, means = scores.shape[-1], scores.mean((0, 1))
    if (scores == scores[:, :1]).all():
        return [f"a short MCMC run did not move in {name}, so it cannot confirm the fit"], 0.0, 1.0
    # The entries mix alike, and one estimate from so few draws is rough.
    ess = float((1 / bulk_ess(scores).nan_to_num(1.0).clamp(1, scores.shape[:2].numel())).mean() ** -1)
    variance = float(scores.var((0, 1), correction=0).mean()) / (1 - 1 / max(ess, 2.0))
    ratio, square = variance**-0.5, float(means.square().mean()) / variance - 1 / ess
    shift = max(square, 0.0) ** 0.5
    # The series of a panel move a little together, so many entries are worth fewer independent ones.
    error = (ess * min(entries, 25)) ** -0.5
    lone = float(means.abs().max()) / max(variance, float(scores[..., means.abs().argmax()].var())) ** 0.5
    problems = []
    if shift - _ASSURANCE * error > _LARGEST_SHIFT:
        problems.append(f"the mean of {name} is {shift:.2f} sd from that of a short MCMC run")
    elif lone - _LONE_ASSURANCE * ess**-0.5 > _LARGEST_LONE_SHIFT:
        problems.append(f"one mean of {name} is {lone:.2f} sd from that of a short MCMC run")
    if abs(ratio - 1) - _ASSURANCE * ratio * error / 2**0.5 > _LARGEST_SD_ERROR:
        problems.append(f"the sd of {name} is {ratio:.2f} times that of a short MCMC run")
    # From an exact guide, a chain that has forgotten its start is at a mean squared distance of 2 from it.
    memory = 1 - float((scores - first.unsqueeze(1)).square().mean()) / 2
    if not problems and memory > _LARGEST_MEMORY + first.numel() ** -0.5 / 4:
        problems.append(f"a short MCMC run mixed too slowly in {name} to confirm it")
    return problems, shift, ratio
