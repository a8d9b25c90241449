"""Effective draws a second for the covariate-dependent model on the index returns, beside Pyro's NUTS."""

import sys
import warnings

import pandas as pd
import torch
from _common import clock, read, run, show
from pyro.infer import MCMC, NUTS

import torchcop as tc
from torchcop.inference.diagnostics import bulk_ess

SERIES = ("sp600", "sp100")


def index_rows(rows: int, device: str) -> tuple[torch.Tensor, torch.Tensor, dict[str, list[int]]]:
    """The returns, the 18 covariates, and the nine of them that each margin reads."""
    table = read("sp100_sp600_daily.csv.gz").iloc[:rows]
    y = table[[f"{each}_return" for each in SERIES]]
    x = table.drop(columns=["date", *y])
    own = {f"y{at}": [x.columns.get_loc(name) for name in x if name.startswith(each)] for at, each in enumerate(SERIES)}
    return torch.tensor(y.to_numpy(), device=device), torch.tensor(x.to_numpy(), device=device), own


def with_nuts(model: tc.models.CovariateDependent, y, x, whiten: bool, depth: int, warmup: int, draws: int):
    """One chain from the posterior's mode. Whitened, it is handed the Laplace covariance, and tunes only its step."""
    batch = model.prepare(y, x).training
    target, start = model.target(batch), model.start
    mean, precision = target.prior()

    def coefficients(site: torch.Tensor) -> torch.Tensor:
        return start.push(site) if whiten else start.mode + site

    def potential(sites: dict[str, torch.Tensor]) -> torch.Tensor:
        flat = coefficients(sites["site"])
        return (flat - mean) @ precision @ (flat - mean) / 2 - target.log_likelihood(target.predictors(flat)).sum()

    kernel = NUTS(potential_fn=potential, max_tree_depth=depth, adapt_mass_matrix=not whiten)
    chain = MCMC(kernel, draws, warmup, initial_params={"site": torch.zeros_like(mean)}, disable_progbar=True)
    chain.run()
    return coefficients(chain.get_samples(group_by_chain=True)["site"])


def with_torchcop(model: tc.models.CovariateDependent, y, x, chains: int, warmup: int, draws: int):
    with warnings.catch_warnings():
        # The table gives the figure that the warning is about.
        warnings.simplefilter("ignore", tc.FitWarning)
        posterior = tc.fit(model, y, x, method="mcmc", chains=chains, warmup=warmup, draws=draws, progress=False)
    return posterior.model.layout.flat(posterior.samples)


def main(rows: int, runs: dict[str, list[int]], device: str = "cpu"):
    """Print the least bulk ESS of the coefficients over processor time on one thread, with start and warm-up included.

    Args:
        rows: The first rows of the file.
        runs: For hamiltonian and newton: chains, warm-up and draws. For NUTS and whitened NUTS: the deepest tree,
            warm-up and draws. No covariate is selected.
        device: Where the data are put.
    """
    torch.set_num_threads(1)
    y, x, covariates = index_rows(rows, device)
    records, first = {}, None
    for name, sizes in runs.items():
        torch.manual_seed(0)
        sampler = "hamiltonian" if "NUTS" in name else name
        model = tc.models.CovariateDependent(select=False, covariates=covariates, sampler=sampler)
        started = clock(device)
        if "NUTS" in name:
            drawn = with_nuts(model, y, x, name.startswith("whitened"), *sizes)
        else:
            drawn = with_torchcop(model, y, x, *sizes)
        seconds, ess = clock(device) - started, bulk_ess(drawn).nan_to_num(0.0)
        mean, variance = drawn.mean((0, 1)), drawn.var((0, 1))
        first = first or (mean, variance / ess)
        shift = float(((mean - first[0]) / (variance / ess + first[1]).sqrt()).abs().max())
        # Draws that alternate about the mean flatter the bulk ESS, and this one shows what that costs.
        spread = float(bulk_ess((drawn - mean).abs()).nan_to_num(0.0).min())
        records[name] = (seconds, float(ess.median()), float(ess.min()), float(ess.min()) / seconds, spread, shift)
        print(name, records[name], file=sys.stderr, flush=True)
    columns = ["seconds", "median ESS", "least ESS", "ESS a second", "least ESS of spread", "largest shift, se"]
    result = pd.DataFrame.from_dict(records, "index", columns=columns)
    result["times slower"] = result["ESS a second"].iloc[0] / result["ESS a second"]
    show(result, 2)


if __name__ == "__main__":
    run(main)
