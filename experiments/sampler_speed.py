"""Effective draws a second on an ordinal table, beside Pyro's NUTS on the same Gaussian copula, margins and prior."""

import functools
import sys

import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from _common import clock, hardware, run, show
from _ordinal import above_diagonal, questionnaire
from pyro.infer import MCMC, NUTS
from pyro.infer.autoguide import init_to_value

import torchcop as tc
from torchcop.inference.diagnostics import bulk_ess


def bounded(lower: torch.Tensor, upper: torch.Tensor, shares: torch.Tensor, factor: torch.Tensor) -> torch.Tensor:
    """Albert and Chib's form: each latent normal value is confined to its cell."""
    scores = torch.special.ndtri(lower + (upper - lower) * shares)
    residuals = torch.linalg.solve_triangular(factor, scores.T, upper=False)
    return (scores.square().sum() - residuals.square().sum()) / 2 - len(scores) * factor.diagonal().log().sum()


def sequential(lower: torch.Tensor, upper: torch.Tensor, shares: torch.Tensor, factor: torch.Tensor) -> torch.Tensor:
    """The non-centred form of Geweke, Hajivassiliou and Keane: each value is placed given those before it."""
    # A finite stand-in for an open end keeps the gradient finite.
    ends = torch.special.ndtri(torch.stack([lower, upper])).clamp(-30, 30)
    means, total = torch.zeros_like(shares), 0.0
    for at, gains in enumerate(factor.T):
        start, end = torch.special.ndtr((ends[..., at] - means[:, at]) / gains[at])
        total = total + (end - start).log().sum()
        means = means + torch.special.ndtri(start + (end - start) * shares[:, at]).outer(gains)
    return total


FORMS = {"bounded": bounded, "sequential": sequential}


def with_nuts(table: pd.DataFrame, device: str, form: str, depth: int, warmup: int, draws: int) -> torch.Tensor:
    lower, upper = (
        torch.tensor(each.to_numpy() / len(table), device=device)
        for each in (table.rank(method="min") - 1, table.rank(method="max"))
    )

    def model() -> None:
        factor = pyro.sample("factor", dist.LKJCholesky(table.shape[1], lower.new_ones(())))
        shares = pyro.sample("shares", dist.Uniform(torch.zeros_like(lower), 1.0).to_event(2))
        pyro.factor("likelihood", FORMS[form](lower, upper, shares, factor))

    # Like torchcop's chains, this one starts at a rough estimate.
    start = {
        "factor": torch.linalg.cholesky(lower.new_tensor(table.corr().to_numpy())),
        "shares": torch.rand_like(lower),
    }
    kernel = NUTS(model, max_tree_depth=depth, init_strategy=init_to_value(values=start))
    chain = MCMC(kernel, draws, warmup, disable_progbar=True)
    chain.run()
    factors = chain.get_samples(group_by_chain=True)["factor"]
    return factors @ factors.mT


def with_torchcop(table: pd.DataFrame, device: str, chains: int, warmup: int, draws: int) -> torch.Tensor:
    model = tc.models.Multivariate(prior="lkj")
    posterior = tc.fit(
        model, table, method="mcmc", chains=chains, warmup=warmup, draws=draws, progress=False, **hardware(device)
    )
    return posterior.samples["correlation"]


def main(rows: int, columns: int, forms: list[str], depth: int, warmup: int, draws: int, device: str = "cpu"):
    """Print the least bulk ESS of the correlations over processor time on one thread, with the warm-up included.

    Args:
        rows: Of the table.
        columns: Likewise.
        forms: How the latent values are written for NUTS: bounded or sequential.
        depth: NUTS's deepest tree. Pyro's default of 10 spends minutes on the early warm-up.
        warmup: Iterations of every sampler's chains that are dropped.
        draws: Those that are kept.
        device: Where every sampler runs.
    """
    torch.set_num_threads(1)
    torch.manual_seed(0)
    table, records, first = questionnaire(rows, columns)[0], {}, None
    samplers = {
        f"torchcop, {count} chain(s)": functools.partial(with_torchcop, table, device, count) for count in (4, 1)
    }
    samplers |= {f"NUTS, {form}": functools.partial(with_nuts, table, device, form, depth) for form in forms}
    for name, sampler in samplers.items():
        started = clock(device)
        drawn = above_diagonal(sampler(warmup, draws))
        seconds, ess = clock(device) - started, float(bulk_ess(drawn).min())
        first = drawn if first is None else first
        shift = (drawn.mean((0, 1)) - first.mean((0, 1))) / first.std((0, 1))
        records[name] = (seconds, ess, ess / seconds, float(shift.abs().max()))
        print(name, records[name], file=sys.stderr, flush=True)
    result = pd.DataFrame.from_dict(
        records, "index", columns=["seconds", "least ESS", "ESS a second", "largest shift, sd"]
    )
    result["ratio to the best NUTS"] = result["ESS a second"] / result["ESS a second"].filter(like="NUTS").max()
    show(result, 2)


if __name__ == "__main__":
    run(main)
