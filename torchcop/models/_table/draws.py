"""Working with posterior draws: thinning them, and summarising what they imply."""

import numbers
from collections.abc import Iterator
from contextlib import contextmanager

import pandas as pd
import torch
from torch import Tensor

from torchcop.inference.diagnostics import Samples
from torchcop.models.base import Batch


def thin(samples: Samples, most: int, *, fill: bool = False) -> Samples:
    """Evenly spaced draws ``(most, ...)`` from ``(chain, draw, ...)``. If there are fewer, ``fill`` repeats them."""
    if not isinstance(most, numbers.Integral) or most < 1:
        raise ValueError(f"draws must be a whole number, 1 or more, not {most!r}.")
    total = next(iter(samples.values())).shape[:2].numel()
    count = most if fill else min(most, total)
    index = (2 * torch.arange(count) + 1) * total // (2 * count)
    return {name: values.flatten(0, 1)[index.to(values.device)] for name, values in samples.items()}


def count_draws(draws: Samples) -> int:
    return len(next(iter(draws.values())))


def in_chunks(draws: Samples, size: int) -> Iterator[Samples]:
    for start in range(0, count_draws(draws), max(size, 1)):
        yield {name: values[start : start + max(size, 1)] for name, values in draws.items()}


def for_rows(draws: Samples) -> Samples:
    """Draws ``(count, 1, ...)``, whose copula broadcasts with a table's rows."""
    return {name: values.unsqueeze(1) for name, values in draws.items()}


def beside(draws: Samples, batch: Batch) -> Batch:
    """The batch on the device of the draws."""
    device = next(iter(draws.values())).device
    return {name: values.to(device) for name, values in batch.items()}


def medoid(samples: Samples) -> Samples:
    """The one draw nearest to the parameters' medians, for where the medians together are no valid parameter."""
    draws = {name: values.flatten(0, 1) for name, values in samples.items()}
    flat = torch.cat([values.reshape(len(values), -1) for values in draws.values()], -1)
    gaps = (flat - flat.nanmedian(0).values).abs()
    at = int((gaps / gaps.nanmean(0)).square().nansum(-1).argmin())
    return {name: values[at] for name, values in draws.items()}


@contextmanager
def repeatable(device: torch.device, seed: int = 0) -> Iterator[None]:
    """Run from a fixed seed, and leave the caller's generators as they were."""
    with torch.random.fork_rng(devices=[device] if device.type == "cuda" else []):
        torch.default_generator.manual_seed(seed)
        if device.type == "cuda":
            with torch.cuda.device(device):
                torch.cuda.manual_seed(seed)
        yield


def summarise(values: Tensor, level: float, index: pd.Index) -> pd.DataFrame:
    """The mean, sd and central interval of draws ``(count, len(index))``."""
    pooled = pd.DataFrame(values.double().cpu().numpy())
    table = pd.DataFrame({"mean": pooled.mean(), "sd": pooled.std()})
    for tail in ((1 - level) / 2, (1 + level) / 2):
        table[f"{100 * tail:g}%"] = pooled.quantile(tail) if len(pooled) > 1 else float("nan")
    return table.set_axis(index)
