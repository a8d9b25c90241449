"""Regression from a DataLoader: its memory on many rows, and its posterior against that of a fit in memory."""

import sys
from collections.abc import Iterator

import pandas as pd
import torch
from _common import clock, hardware, process_megabytes, run, show
from torch.utils.data import DataLoader, IterableDataset

import torchcop as tc

CHUNK = 10_000


class Rows(IterableDataset):
    """A skewed response of eight covariates, made afresh in each pass and never held."""

    def __init__(self, rows: int, seed: int) -> None:
        self.rows, self.seed = rows, seed

    def __iter__(self) -> Iterator[tuple[torch.Tensor, torch.Tensor]]:
        generator = torch.Generator().manual_seed(self.seed)
        for done in range(0, self.rows, CHUNK):
            noise, x = torch.randn(min(CHUNK, self.rows - done), 9, generator=generator).split([1, 8], 1)
            score = x @ torch.linspace(-0.4, 0.6, 8) + 0.5 * (2 * x[:, 0]).sin() + noise[:, 0]
            yield (score / 2).exp(), x

    def whole(self) -> list[torch.Tensor]:
        return [torch.cat(each) for each in zip(*self, strict=True)]


def main(
    rows: int, compared_rows: int, sample_rows: int | None, steps: int | None, network_steps: int, device: str = "cpu"
) -> None:
    """Print each fit's cost and held-out log score. The peak memory is that of the process so far.

    Args:
        rows: In the long stream.
        compared_rows: In the stream that is also fitted in memory, by MCMC.
        sample_rows: For ``fit``.
        steps: Of each round of SVI under the linear basis.
        network_steps: Of the default network.
        device: Where the fits run, and whose memory is measured.
    """
    held_out, results, summaries = Rows(20_000 if steps is None else 100, seed=1).whole(), {}, {}

    def fit(name: str, basis: str, count: int, *data: object, **options: object) -> None:
        started = clock(device)
        posterior = tc.fit(tc.models.Regression(basis), *data, progress=False, **hardware(device), **options)
        peak = process_megabytes(device) * 2**20
        results[name, count] = {"seconds": clock(device) - started, "peak GB": peak / 1e9}
        results[name, count] |= {key: posterior.diagnostics.get(key) for key in ("passed", "passes", "stream_error")}
        results[name, count]["log score"] = float(posterior.log_score(*held_out).mean())
        if basis == "linear":
            summaries[name, count] = posterior.summary().filter(like="beta", axis=0)
            results[name, count]["sd x root of rows"] = summaries[name, count]["sd"].mean() * count**0.5
        print(name, count, results[name, count], posterior.diagnostics["problems"], file=sys.stderr, flush=True)

    def stream(count: int) -> DataLoader:
        return DataLoader(Rows(count, seed=0), batch_size=None)

    fit("linear, streamed", "linear", rows, stream(rows), sample_rows=sample_rows, steps=steps)
    fit("network, streamed", "mlp", rows, stream(rows), sample_rows=sample_rows, steps=network_steps)
    fit("linear, streamed", "linear", compared_rows, stream(compared_rows), sample_rows=sample_rows, steps=steps)
    sizes = {"chains": 2, "warmup": steps or 100, "draws": steps or 200}
    fit("linear, in memory", "linear", compared_rows, *Rows(compared_rows, seed=0).whole(), method="mcmc", **sizes)
    show(pd.DataFrame(results).T.infer_objects(), 4)
    ours, exact = (summaries[f"linear, {how}", compared_rows] for how in ("streamed", "in memory"))
    show(
        pd.DataFrame(
            {"shift in sd": (ours["mean"] - exact["mean"]) / exact["sd"], "sd ratio": ours["sd"] / exact["sd"]}
        ),
        2,
    )


if __name__ == "__main__":
    run(main)
