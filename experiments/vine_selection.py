"""Selecting a regular vine by AIC, beside pyvinecopulib with the same families."""

import numpy as np
import pandas as pd
import pyvinecopulib as pv
import torch
from _common import clock, read, run, show

import torchcop as tc

FAMILIES = ("indep", "gaussian", "student", "clayton", "gumbel", "frank", "joe")


def with_torchcop(u: pd.DataFrame, device: str) -> tuple[int, float]:
    values = torch.tensor(u.to_numpy(), device=device)
    posterior = tc.fit(tc.models.Multivariate("vine", margins="uniform"), values, method="mle", progress=False)
    return posterior.model.family.size, posterior.diagnostics["log_likelihood"]


def with_pyvinecopulib(u: pd.DataFrame) -> tuple[int, float]:
    families = [getattr(pv.BicopFamily, name) for name in FAMILIES]
    controls = pv.FitControlsVinecop(family_set=families, selection_criterion="aic", num_threads=1)
    vine = pv.Vinecop.from_data(np.asfortranarray(u), controls=controls)
    return int(vine.npars), vine.loglik()


def simulate(rows: int, columns: int) -> pd.DataFrame:
    loadings = torch.randn(columns, 2, dtype=torch.float64)
    return pd.DataFrame(tc.FactorStudentTCopula(6.0, loadings).sample((rows,)).numpy())


def main(data: str | None, rows: int, columns: int, repeats: int, device: str = "cpu"):
    """Print each library's AIC and processor time on one thread. A first call also pays for imports and tables.

    Args:
        data: A file of uniform columns, or null for draws from a t copula.
        rows: The most rows that are used.
        columns: The most columns.
        repeats: How often each library is run. They take turns.
        device: Where torchcop selects.
    """
    torch.set_num_threads(1)
    torch.manual_seed(0)
    u = simulate(rows, columns) if data is None else read(data).iloc[:rows, :columns]
    records = []
    for _ in range(repeats):
        for library, select in (
            ("torchcop", lambda u: with_torchcop(u, device)),
            ("pyvinecopulib", with_pyvinecopulib),
        ):
            started = clock(device)
            size, value = select(u)
            records.append((library, size, value, 2 * size - 2 * value, clock(device) - started))
    runs = pd.DataFrame(records, columns=["library", "parameters", "log_likelihood", "aic", "first seconds"])
    table = runs.groupby("library", sort=False).first()
    table["median seconds"] = runs.groupby("library")["first seconds"].median()
    table["time ratio"] = table["median seconds"] / table.loc["pyvinecopulib", "median seconds"]
    show(table, 2)


if __name__ == "__main__":
    run(main)
