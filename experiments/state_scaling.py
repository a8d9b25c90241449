"""The time and memory of the UCSV copula as a series grows: one variational step, and a whole run of MCMC."""

import torch
from _common import clock, cost, run, show_growth

import torchcop as tc

PARAMETERS = {"rho_mu": 0.96, "sigma2_mu": 0.059, "rho_zeta": 0.896, "sigma2_zeta": 0.407}


def simulate(length: int) -> torch.Tensor:
    model = tc.models.UCSV(torch.distributions.Normal(0.0, 1.0))
    model.prepare(torch.randn(3))
    samples = {name: torch.tensor([[value]], dtype=torch.float64) for name, value in PARAMETERS.items()}
    return torch.tensor(model.simulate(samples, length).to_numpy()[:, 0])


def variational_step(y: torch.Tensor, repeats: int, device: str) -> dict[str, float]:
    model = tc.models.UCSV()
    # The default plan takes fewer draws a step on a longer series, which would flatter the ratio.
    model.training_plan = lambda: tc.models.TrainingPlan(particles=4)
    module = tc.training.CopulaModule(model)
    module._logs, batch = False, next(iter(module.dataloaders(y)[0]))
    module.to(device)
    return cost(lambda: module.training_step(batch).backward(), repeats, device)


def main(short: int, long: int, repeats: int, warmup: int, draws: int, device: str = "cpu") -> None:
    """Print the costs and their growth. For MCMC, the memory is that of the paths which the posterior keeps.

    Args:
        short: The length of the shorter series.
        long: That of the longer.
        repeats: The variational steps that are timed.
        warmup: Of each of four chains.
        draws: Likewise.
        device: Where the series is.
    """
    torch.manual_seed(0)
    costs = {}
    for length in (short, long):
        y = simulate(length).to(device)
        costs["one SVI step", length] = variational_step(y, repeats, device)
        started = clock(device)
        posterior = tc.fit(tc.models.UCSV(), y, method="mcmc", warmup=warmup, draws=draws, progress=False)
        kept = sum(each.nbytes for path in posterior.states.values() for each in (path.mean, path.sd, path.draws))
        costs["a whole MCMC fit", length] = {"ms": 1000 * (clock(device) - started), "MB": kept / 2**20}
        print(f"T = {length}\n{posterior.summary().assign(truth=PARAMETERS).round(3).to_string()}")
    show_growth(costs)


if __name__ == "__main__":
    run(main)
