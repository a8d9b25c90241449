"""The margins of return series: their calibration on stocks, what they recover, and the error of the filter."""

import runpy
import time

import numpy as np
import pandas as pd
import torch
from _common import ROOT, read, run, show
from scipy import stats

from torchcop.models._volatility import PanelMargins

# The simulator and the particle filter that the tests compare with.
PLAIN = runpy.run_path(str(ROOT / "tests" / "models" / "volatility" / "volatility_reference.py"))
MODELS = {"equity": "sv", "credit": "sv", "gaussian": "gaussian_sv"}


def timed_fit(kind: str, y: np.ndarray) -> tuple[PanelMargins, float]:
    started = time.process_time()
    return PanelMargins.fit(kind, torch.tensor(y), range(y.shape[1])), time.process_time() - started


def calibrate(kinds: list[str], stocks: int, days: int, held_out: int) -> None:
    y, records = read("us_largecap_returns_daily.csv.gz").iloc[:days, 1 : 1 + stocks].to_numpy(), {}
    for kind in kinds:
        margins, seconds = timed_fit(kind, y)
        p = margins.cells().probability
        squares = p.normal_score.square() - p.normal_score.square().mean(0)
        later = timed_fit(kind, y[:-held_out])[0].extend(torch.tensor(y[-held_out:])).cells(days - held_out)
        records[kind] = {
            "seconds": seconds,
            "KS rejections": (stats.kstest(p.value.numpy(), "uniform").pvalue < 0.05).sum(),
            "% under 0.01": 100 * float((p.value < 0.01).double().mean()),
            "% over 0.99": 100 * float((p.value > 0.99).double().mean()),
            "autocorrelation of squares": float((squares[1:] * squares[:-1]).mean() / squares.square().mean()),
            "held-out log score": float(later.log_density.mean()),
        }
        show(margins.estimates()["estimate"].unstack().agg(["mean", "min", "max"]))
    show(pd.DataFrame(records).T)


def recover(series: int, rows: int) -> None:
    truth = pd.Series(PLAIN["EQUITY"])
    margins, seconds = timed_fit("sv", PLAIN["simulate"](truth, rows, series)[0])
    estimate, sd = (margins.estimates()[name].unstack()[truth.index] for name in ("estimate", "sd"))
    print(f"{series} series of {rows} rows: {seconds:.1f} seconds")
    show(
        pd.DataFrame(
            {"truth": truth, "median": estimate.median(), "coverage": (abs(estimate - truth) < 1.96 * sd).mean()}
        )
    )


def compare_filters(rows: int, particles: int) -> None:
    records = {}
    for name, kind in MODELS.items():
        y = PLAIN["simulate"](PLAIN[name.upper()], rows, 1)[0]
        margins = timed_fit(kind, y)[0]
        cells, own = margins.cells(), margins.estimates()["estimate"][0].to_dict()
        first, second = (PLAIN["particle_filter"](own, y[:, 0], particles, seed) for seed in (0, 1))
        ours = torch.hstack([cells.probability.value, cells.log_density]).numpy().T
        for other, result in (("ours", ours), ("another seed", second)):
            records[name, other] = np.sqrt(np.square(result - first).mean(1))
    show(pd.DataFrame(records, ["rms gap in the transform", "in the log density"]).T, 4)


def main(
    kinds: list[str], stocks: int, days: int, held_out: int, sizes: list[tuple[int, int]], rows: int, particles: int
):
    """Print the tables, with processor time on one thread.

    Args:
        kinds: The margins that are fitted to the stocks.
        stocks: How many of the 200.
        days: How many of their first days.
        held_out: A second fit leaves out this many of those days, at the end, and scores them.
        sizes: The series and rows of each simulated panel.
        rows: Of the series on which the filters are compared.
        particles: Of the particle filter.
    """
    torch.set_num_threads(1)
    compare_filters(rows, particles)
    for size in sizes:
        recover(*size)
    calibrate(kinds, stocks, days, held_out)


if __name__ == "__main__":
    run(main)
