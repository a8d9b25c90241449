"""The default fit's time beside NGBoost's, and its growth with the rows. Each fit has a new process and one thread."""

import contextlib
import io

import numpy as np
import pandas as pd
from _common import clock, hardware, in_processes, process_megabytes, read, run, show

import torchcop as tc

SCORED = 5000


def load(data: str, split: int) -> tuple[np.ndarray, ...]:
    """Concrete, or this many rows of Friedman's (1991) function with skewed, heteroscedastic noise."""
    if data == "concrete":
        table = read("uci_concrete.csv")
        test = table[f"test_{split:02d}"].to_numpy() == 1
        y, x = table["y"].to_numpy(), table.iloc[:, :8].to_numpy()
        return y[~test], x[~test], y[test], x[test]
    random = np.random.default_rng(split)
    x = random.uniform(size=(int(data) + SCORED, 8))
    y = 10 * np.sin(np.pi * x[:, 0] * x[:, 1]) + 20 * (x[:, 2] - 0.5) ** 2 + 10 * x[:, 3] + 5 * x[:, 4]
    y += (0.5 + x[:, 5]) * random.gumbel(size=len(x))
    return y[SCORED:], x[SCORED:], y[:SCORED], x[:SCORED]


def time_fit(library: str, data: str, split: int, steps: int | None, device: str) -> dict:
    y, x, y_new, x_new = load(data, split)
    # Imports are not timed.
    if library == "torchcop":
        from torchcop.training import CopulaModule  # noqa: F401
    else:
        from ngboost import NGBRegressor

        device = "cpu"
    before, started = process_megabytes(device), clock(device)
    if library == "torchcop":
        posterior = tc.fit(tc.models.Regression(), y, x, steps=steps, progress=False, **hardware(device))
    else:
        # Its own defaults, among them at most 500 trees.
        booster = NGBRegressor(n_estimators=steps or 500, early_stopping_rounds=20, random_state=split, verbose=False)
        with contextlib.redirect_stdout(io.StringIO()):
            booster.fit(x, y)
    seconds, megabytes = clock(device) - started, process_megabytes(device) - before
    if library == "torchcop":
        log_score = posterior.log_score(y_new, x_new).mean()
    else:
        log_score = booster.pred_dist(x_new, max_iter=booster.best_val_loss_itr).logpdf(y_new).mean()
    return {"library": library, "data": data, "seconds": seconds, "extra_MB": megabytes, "nll": -float(log_score)}


def main(
    repeats: int, against: list[int], alone: list[int], workers: int, steps: int | None = None, device: str = "cpu"
):
    """Print median processor times, memory beyond the imports and the data, and held-out negative log scores.

    Args:
        repeats: The splits of concrete that both libraries fit.
        against: Sizes of simulated table that both fit.
        alone: Sizes that only torchcop fits.
        workers: The number of fits that run at once.
        steps: A limit on the steps and the trees, for a quick run.
        device: Where torchcop fits. NGBoost stays on the CPU.
    """
    cases = [("concrete", split) for split in range(repeats)] + [(str(rows), 0) for rows in against]
    jobs = [("torchcop", str(rows), 0, steps, device) for rows in alone]
    jobs += [(library, *case, steps, device) for case in cases for library in ("torchcop", "ngboost")]
    results = pd.DataFrame(in_processes(time_fit, jobs, workers, fresh=True))
    table = results.groupby(["data", "library"]).median().unstack()
    table["time ratio"] = table["seconds", "torchcop"] / table["seconds", "ngboost"]
    show(table, 2)


if __name__ == "__main__":
    run(main)
