"""How near a selected vine comes to the one that made the data, beside pyvinecopulib with the same families."""

import time

import numpy as np
import pandas as pd
import pyvinecopulib as pv
import torch
from _common import run, show
from scipy.stats import rankdata

import torchcop as tc

FAMILIES = ("indep", "gaussian", "student", "clayton", "gumbel", "frank", "joe")
LEVELS = (2, 4, 6)


def random_vine(columns: int, trees: int) -> tc.VineCopula:
    """A D-vine in a random order, with taus of either sign that halve from each tree to the next."""

    def pair(level: int) -> tc.Copula:
        tau, kind = (0.4 + 0.3 * float(torch.rand(()))) / 2**level, int(torch.randint(6, ()))
        families = (
            tc.GaussianCopula,
            tc.StudentTCopula,
            tc.FrankCopula,
            tc.ClaytonCopula,
            tc.GumbelCopula,
            tc.JoeCopula,
        )
        base = families[kind].from_kendall_tau(tau, **({"df": 4.0} if kind == 1 else {}))
        degrees = 90 * int(torch.randint(4, ()))
        return tc.RotatedCopula(base, degrees) if degrees else base

    pairs = [[pair(level) for _ in range(columns - 1 - level)] for level in range(trees)]
    return tc.VineCopula.d_vine(pairs, order=torch.randperm(columns).tolist())


def coarsen(u: np.ndarray, missing: float) -> tuple[pd.DataFrame, list[int]]:
    """The table with every other column cut into a few levels and some cells hidden, and which columns are cut."""
    table, discrete = pd.DataFrame(u.copy()), list(range(0, u.shape[1], 2))
    for at, column in enumerate(discrete):
        table[column] = np.floor(table[column] * LEVELS[at % len(LEVELS)])
    return table.mask(torch.rand(table.shape).numpy() < missing), discrete


def with_torchcop(table: pd.DataFrame, discrete: list[int], criterion: str, test: torch.Tensor) -> tuple:
    margins = ["discrete" if column in discrete else "uniform" for column in table]
    started = time.process_time()
    posterior = tc.fit(
        tc.models.Multivariate("vine", margins, criterion=criterion), table, method="mle", progress=False
    )
    seconds, vine = time.process_time() - started, posterior.copula()
    return float(vine.log_prob(test).mean()), posterior.diagnostics["parameters"], len(vine.pairs), seconds


def with_pyvinecopulib(table: pd.DataFrame, discrete: list[int], criterion: str, test: torch.Tensor) -> tuple:
    upper, lower = table.to_numpy(copy=True), table.to_numpy(copy=True)
    for column in discrete:
        values, count = table[column], table[column].count()
        upper[:, column] = rankdata(values, "max", nan_policy="omit") / count
        lower[:, column] = (rankdata(values, "min", nan_policy="omit") - 1) / count
    controls = pv.FitControlsVinecop(
        family_set=[getattr(pv.BicopFamily, name) for name in FAMILIES],
        selection_criterion=criterion,
    )
    types, started = ["d" if column in discrete else "c" for column in table], time.process_time()
    data = np.asfortranarray(np.hstack([upper, lower[:, discrete]]))
    vine = pv.Vinecop.from_data(data, var_types=types, controls=controls)
    seconds, vine.var_types = time.process_time() - started, ["c"] * len(types)
    used = [level for level, tree in enumerate(vine.families) if set(tree) != {pv.BicopFamily.indep}]
    return vine.loglik(np.asfortranarray(test)) / len(test), vine.npars, max(used, default=0) + 1, seconds


def main(rows: int, columns: int, trees: int, vines: int, missing: float, criteria: list[str], test_rows: int):
    """Print means over random vines: the Kullback-Leibler divergence of a fit from the truth, its size and its time.

    Args:
        rows: Of each table.
        columns: Of each table.
        trees: Of the true vines.
        vines: How many are drawn.
        missing: The share of hidden cells in the tables with gaps.
        criteria: Of "aic" and "bic".
        test_rows: New continuous draws, on which the divergence is estimated.
    """
    torch.set_num_threads(1)
    records = []
    for seed in range(vines):
        torch.manual_seed(seed)
        truth = random_vine(columns, trees)
        u, test = truth.sample((rows,)).double().numpy(), truth.sample((test_rows,)).double()
        best = float(truth.log_prob(test).mean())
        tables = {"continuous": (pd.DataFrame(u), []), "mixed": coarsen(u, 0.0), "with gaps": coarsen(u, missing)}
        for cells, data in tables.items():
            for criterion in criteria:
                for library, select in (("torchcop", with_torchcop), ("pyvinecopulib", with_pyvinecopulib)):
                    score, *rest = select(*data, criterion, test)
                    records.append((cells, criterion, library, best - score, *rest))
    keys = ["cells", "criterion", "library"]
    runs = pd.DataFrame(records, columns=[*keys, "divergence", "parameters", "trees", "seconds"])
    groups = runs.groupby(keys, sort=False)
    show(groups.mean().assign(least=groups["divergence"].min(), most=groups["divergence"].max()))


if __name__ == "__main__":
    run(main)
