"""The speed of copulas beside pyvinecopulib's, in float64 on one thread each, with validation on."""

import functools
import math
from collections.abc import Callable

import numpy as np
import pandas as pd
import pyvinecopulib as pv
import torch
from _common import clock, run, show

from torchcop.copulas import Copula
from torchcop.copulas.clayton import ClaytonCopula
from torchcop.copulas.frank import FrankCopula
from torchcop.copulas.gaussian import GaussianCopula
from torchcop.copulas.gumbel import GumbelCopula
from torchcop.copulas.joe_clayton import JoeClaytonCopula
from torchcop.copulas.student_t import StudentTCopula
from torchcop.copulas.vine import VineCopula

# By pyvinecopulib's names and in its order of parameters. Each has a Kendall's tau of about 1/2.
FAMILIES = {
    "gaussian": (lambda rho: GaussianCopula(rho=rho), [0.7]),
    "student": (lambda rho, df: StudentTCopula(df, rho=rho), [0.7, 4.5]),
    "clayton": (ClaytonCopula, [2.0]),
    "gumbel": (GumbelCopula, [2.0]),
    "frank": (FrankCopula, [5.7]),
    "bb7": (JoeClaytonCopula, [1.7, 1.3]),
}
# The same at a tau of about 0.15, for a vine's later trees.
WEAK = {"gaussian": [0.2], "student": [0.2, 8.5], "clayton": [0.3], "gumbel": [1.2], "frank": [1.4], "bb7": [1.1, 0.2]}

# A function to time, and the number of points or calls that its time is spread over.
Job = tuple[Callable[[], object], int]


def race(ours: Job, theirs: Job, repeats: int, device: str, unit: float = 1e-9) -> dict[str, float]:
    """Each job's least time. They take turns, so that a busy spell on the machine falls on both."""
    least = [math.inf, math.inf]
    for _ in range(repeats):
        for side, (function, count) in enumerate((ours, theirs)):
            started = clock(device)
            function()
            least[side] = min(least[side], (clock(device) - started) / count / unit)
    return {"torchcop": least[0], "pyvinecopulib": least[1], "speed-up": least[1] / least[0]}


def make(name: str, values: list[float], device: str) -> tuple[Copula, pv.Bicop]:
    peer = pv.Bicop(family=getattr(pv.BicopFamily, name), parameters=np.array(values)[:, None])
    return FAMILIES[name][0](*torch.tensor(values, dtype=torch.float64, device=device)), peer


def check(name: str, log_density: torch.Tensor, density: np.ndarray) -> None:
    """Refuse to compare the times of two different functions. The peer's own errors in the tails are let pass."""
    if not np.quantile(np.abs(log_density.cpu().numpy() - np.log(density)), 0.95) < 1e-5:
        raise RuntimeError(f"The two libraries disagree on the density of {name}.")


def time_pair(
    name: str, points: int, slow_points: int, batch: int, calls: int, repeats: int, device: str
) -> dict[str, dict]:
    build, values = FAMILIES[name]
    copula, peer = make(name, values, device)
    u = copula.sample((points,))
    # Each library gets the memory layout that it prefers.
    table, few, small = (np.asfortranarray(u[:rows].cpu().numpy()) for rows in (points, slow_points, batch))
    varied = [value * (0.8 + 0.4 * torch.rand_like(u[:, 0])) for value in values]
    varied_few = np.asfortranarray(torch.stack(varied, -1)[:slow_points].cpu().numpy())
    check(name, copula.log_prob(u[:slow_points]), peer.pdf(few))
    check(name, build(*varied).log_prob(u)[:slow_points], peer.pdf(few, parameters=varied_few))
    leaves = [torch.tensor(value, dtype=torch.float64, device=device, requires_grad=True) for value in values]

    def gradient(rows: torch.Tensor) -> None:
        torch.autograd.grad(build(*leaves).log_prob(rows).sum(), leaves)

    def peer_gradient(rows: np.ndarray) -> None:
        peer.loglik(rows)
        peer.gradient(rows)

    def often(function: Callable, rows: object) -> Job:
        return lambda: [function(rows) for _ in range(calls)], calls

    # The peer takes microseconds a point for these draws.
    drawn = len(few) if name in ("student", "frank", "bb7") else points
    versus = functools.partial(race, repeats=repeats, device=device)
    return {
        "Log density, ns a point": versus((lambda: copula.log_prob(u), points), (lambda: peer.pdf(table), points)),
        "Sampling, ns a draw": versus((lambda: copula.sample((points,)), points), (lambda: peer.sample(drawn), drawn)),
        "Log density and its gradient in the parameters, ns a point": versus(
            (lambda: gradient(u), points), (lambda: peer_gradient(few), len(few))
        ),
        "Log density with parameters for each row, ns a point": versus(
            (lambda: build(*varied).log_prob(u), points), (lambda: peer.pdf(few, parameters=varied_few), len(few))
        ),
        f"Log density of {batch} rows, microseconds a call": versus(
            often(copula.log_prob, u[:batch]), often(peer.pdf, small), unit=1e-6
        ),
        f"Construction, log density and gradient of {batch} rows, microseconds a call": versus(
            often(gradient, u[:batch]), often(peer_gradient, small), unit=1e-6
        ),
    }


def time_vine(dim: int, points: int, drawn: int, repeats: int, device: str) -> dict[str, dict]:
    """A D-vine whose edges take the six families in turn."""
    names = list(FAMILIES)
    trees = [[names[(tree + edge) % len(names)] for edge in range(dim - 1 - tree)] for tree in range(dim - 1)]
    pairs = [
        [make(name, WEAK[name] if tree else FAMILIES[name][1], device) for name in row]
        for tree, row in enumerate(trees)
    ]
    vine = VineCopula.d_vine([[ours for ours, _ in row] for row in pairs])
    structure = pv.DVineStructure(list(range(1, dim + 1)))
    peer = pv.Vinecop.from_structure(structure=structure, pair_copulas=[[each for _, each in row] for row in pairs])
    u = vine.sample((points,))
    table = np.asfortranarray(u.cpu().numpy())
    check("the vine", vine.log_prob(u[:drawn]), peer.pdf(np.asfortranarray(table[:drawn])))
    return {
        "log density": race(
            (lambda: vine.log_prob(u), points), (lambda: peer.pdf(table), points), repeats, device, 1e-6
        ),
        "sampling": race(
            (lambda: vine.sample((points,)), points), (lambda: peer.sample(drawn), drawn), repeats, device, 1e-6
        ),
    }


def main(points: int, repeats: int, batch: int, vine_dim: int, families: list[str], device: str = "cpu"):
    """Print processor times and their ratios, with geometric means over the families.

    Where pyvinecopulib takes microseconds a point, or is given parameters for each row, it is timed on a twentieth of
    the points.

    Args:
        points: The rows of a large call. The vine gets a hundredth of them.
        repeats: Each time is the least of this many.
        batch: The rows of a small call.
        vine_dim: The vine's columns, or 0 for no vine.
        families: The pair copulas to time, by pyvinecopulib's names.
        device: Where torchcop's copulas are. pyvinecopulib stays on the CPU.
    """
    torch.set_num_threads(1)
    torch.manual_seed(0)
    calls = max(points // 10_000, 1)
    results = {name: time_pair(name, points, max(points // 20, 1), batch, calls, repeats, device) for name in families}
    for title in next(iter(results.values()), ()):
        table = pd.DataFrame({name: result[title] for name, result in results.items()}).T
        table.loc["geometric mean"] = np.exp(np.log(table).mean())
        print(f"\n{title}")
        show(table, 1)
    if vine_dim:
        print(f"\nA vine of {vine_dim} columns, microseconds a point")
        show(pd.DataFrame(time_vine(vine_dim, max(points // 100, 20), max(points // 2000, 20), repeats, device)).T, 1)


if __name__ == "__main__":
    run(main)
