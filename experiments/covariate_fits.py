"""The covariate-dependent copula's variational fit beside MCMC, its bases on many series, and its likelihood's cost."""

import warnings

import pandas as pd
import torch
from _common import clock, hardware, read, run, show

import torchcop as tc
from torchcop.inference.diagnostics import bulk_ess


def timed_fit(model, y, x, device, **options):
    started = clock(device)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tc.FitWarning)
        posterior = tc.fit(model, y, x, **hardware(device), progress=False, **options)
    return posterior, clock(device) - started


def simulated_pair(rows, covariates):
    """Neighbouring covariates have correlation 0.9. The first moves the lower tail, and the last the upper."""
    torch.manual_seed(0)
    lags = torch.arange(covariates).double()
    x = torch.randn(rows, covariates).double() @ torch.linalg.cholesky(0.9 ** (lags[:, None] - lags).abs()).T
    copula = tc.JoeClaytonCopula.from_tail_dependence((0.5 * x[:, 0]).sigmoid(), (-0.5 * x[:, -1]).sigmoid())
    margins = [tc.margins.SplitT(0.3 * x[:, 0], 1.0, 1.5, 6.0), tc.margins.SplitT(0.0, (0.3 * x[:, 1]).exp(), 1.0, 6.0)]
    return tc.JointDistribution(copula, margins).sample(), x, None


def index_pair():
    """The first 80% of the S&P 600 and 100. Each margin reads its own nine covariates."""
    table = read("sp100_sp600_daily.csv.gz").set_index("date")
    table = table[: int(0.8 * len(table))]
    y = table[["sp600_return", "sp100_return"]]
    x = table.drop(columns=y.columns)
    return y, x, {name: [each for each in x if each[:5] == name[:5]] for name in y}


def beside_mcmc(y, x, covariates, steps, device, **sampling):
    model, options = tc.models.CovariateDependent(covariates=covariates), {"device": device}
    variational, seconds = timed_fit(model, y, x, method="svi", steps=steps, draws=2 * sampling["draws"], **options)
    exact, exact_seconds = timed_fit(model, y, x, method="mcmc", **options, **sampling)
    ours, theirs = (each.samples["inclusion"].mean((0, 1)).cpu() for each in (variational, exact))
    noise = (theirs * (1 - theirs) / bulk_ess(exact.samples["inclusion"])).sqrt().nan_to_num(0.0)
    paths = [(variational.states[name], exact.states[name]) for name in ("lower_tail", "upper_tail")]
    return {
        "indicators": len(ours),
        "mean inclusion gap": float((ours - theirs).abs().mean()),
        "largest inclusion gap": float((ours - theirs).abs().max()),
        "mean MCMC error": float(noise.mean()),
        "tail paths: gap in sd": float(torch.cat([(a.mean - b.mean).abs() / b.sd for a, b in paths]).mean()),
        "tail paths: sd ratio": float(torch.cat([a.sd / b.sd for a, b in paths]).mean()),
        "SVI check passed": variational.diagnostics["passed"],
        "SVI seconds": seconds,
        "MCMC seconds": exact_seconds,
    }


def bases(rows, series, names, steps, device):
    """A two-factor t copula. The first factor's loadings grow with |x0|, and the second's follow x1 times x2."""
    torch.manual_seed(0)
    x, weights = torch.randn(2 * rows, 4).double(), 0.7 + 0.6 * torch.rand(series, 2).double()
    weights[::2, 1] *= -1
    weights[0, 1] = 0
    levels = torch.stack([0.3 + 0.8 * x[:, 0].abs(), 0.7 + 0.6 * (x[:, 1] * x[:, 2]).tanh()], -1)
    truth = tc.FactorStudentTCopula(8.0, levels.unsqueeze(1) * weights)
    u = truth.sample()
    results = {"truth": {"log score": float(truth.log_prob(u)[rows:].mean())}}
    for name in names:
        keywords = {"covariates": []} if name == "constant" else {"basis": name, "covariates": {"df": []}}
        model = tc.models.CovariateDependent("factor_student_t", "uniform", False, factors=2, **keywords)
        posterior, seconds = timed_fit(model, u[:rows], x[:rows], method="svi", steps=steps, device=device)
        results[name] = {"log score": float(posterior.log_score(u[rows:], x[rows:]).mean()), "seconds": seconds}
    return pd.DataFrame(results).T


def gradient_costs(rows, device):
    """Nanoseconds a row for the log likelihood and its gradient, for four draws at once."""
    y, x, _ = simulated_pair(rows, 3)
    cases = {
        "joe_clayton, rank": {"margins": "rank"},
        "(lower, tau), rank": {"margins": "rank", "features": ("lower", "tau")},
        "student_t, rank": {"margins": "rank", "copula": "student_t"},
        "joe_clayton, split_t": {},
        "joe_clayton, split_t, constant df": {"covariates": {"margins.df": []}},
        "student_t, split_t": {"copula": "student_t"},
    }
    costs = {}
    for name, keywords in cases.items():
        model = tc.models.CovariateDependent(**keywords)
        target = model.target(model.prepare(y.to(device), x.to(device)).training)
        flat, times = model.start.push(torch.randn(4, target.size).to(target.y)).requires_grad_(), []
        for _ in range(9):
            started = clock(device)
            torch.autograd.grad(target.log_likelihood(target.predictors(flat)).sum(), flat)[0].cpu()
            times.append(clock(device) - started)
        costs[name] = 1e9 * sorted(times)[4] / (4 * rows)
    return pd.DataFrame({"ns a row": costs, "ratio": pd.Series(costs) / costs["joe_clayton, rank"]})


def main(
    parts: tuple[str, ...] = ("simulated", "bases", "costs"),
    rows: int = 2000,
    covariates: int = 6,
    series: int = 10,
    basis_names: tuple[str, ...] = ("constant", "linear", "spline", "mlp"),
    steps: int | None = None,
    chains: int = 4,
    draws: int = 500,
    warmup: int = 150,
    device: str = "cpu",
) -> None:
    """Run the study.

    Args:
        parts: Any of "simulated" and "indices", which compare SVI with MCMC, "bases" and "costs".
        rows: The training rows of each simulation.
        covariates: The covariates of the simulated pair.
        series: The series of the factor copula.
        basis_names: The bases to fit to it.
        steps: The steps of SVI, by default the model's own.
        chains: MCMC's chains.
        draws: The draws of each. The variational fit has twice that.
        warmup: The iterations before them.
        device: Where to run.
    """
    # So that no fit is charged for loading Lightning.
    tc.training.CopulaModule  # noqa: B018
    tables = {"simulated": lambda: simulated_pair(rows, covariates), "indices": index_pair}
    for part in parts:
        if part in tables:
            found = beside_mcmc(*tables[part](), steps, device, chains=chains, draws=draws, warmup=warmup)
            show(pd.DataFrame([found], index=[part]))
        elif part == "bases":
            show(bases(rows, series, basis_names, steps, device))
        elif part == "costs":
            show(gradient_costs(rows, device), 1)
        else:
            raise SystemExit(f"There is no part called {part!r}.")


if __name__ == "__main__":
    run(main)
