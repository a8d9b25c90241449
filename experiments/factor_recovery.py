"""How well a dynamic factor copula recovers simulated panels, and how often its intervals hold the truth."""

import warnings

import pandas as pd
import torch
from _common import run, show
from _factor_panels import simulate

import torchcop as tc


def scores(posterior: tc.Posterior, truth: dict[str, torch.Tensor]) -> list[dict]:
    draws = {name: each.flatten(0, 1) for name, each in posterior.samples.items()}
    rows = []
    for name, each in ({"loadings": posterior.states["loadings"].draws.double()} | draws).items():
        # The truth's place among the draws is uniform if they are right, however few they are.
        place = ((each < truth[name]).sum(0) + torch.rand_like(truth[name])) / (len(each) + 1)
        cover = {f"cover {level:.0%}": float(((place - 0.5).abs() < level / 2).double().mean()) for level in (0.5, 0.9)}
        errors = {"error": (each.mean(0) - truth[name]).square().mean(), "sd": each.var(0).mean()}
        rows.append({"quantity": name, **cover, **{key: float(value) for key, value in errors.items()}})
    return rows


def main(
    series: int,
    days: int,
    panels: int,
    designs: list[str],
    chains: int,
    warmup: int,
    draws: int,
    steps: int | None = None,
) -> None:
    """Print the coverage, with its standard error over the panels, and the root mean squares of the error and the sd.

    Args:
        series: Of each panel.
        days: Likewise.
        panels: Of each design.
        designs: ``prior``, under which the coverage of exact draws is nominal, or ``equities``.
        chains: Of MCMC.
        warmup: Of each chain.
        draws: Likewise.
        steps: Of SVI, by default the model's.
    """
    torch.manual_seed(0)
    rows, methods = [], {"mcmc": {"chains": chains, "warmup": warmup, "draws": draws}, "svi": {"steps": steps}}
    for design in designs:
        for seed in range(panels):
            u, truth = simulate(series, days, design, seed)
            for method, options in methods.items():
                with warnings.catch_warnings(action="ignore", category=tc.FitWarning):
                    model = tc.models.DynamicFactor(margins="uniform")
                    posterior = tc.fit(model, u, method=method, seed=seed, progress=False, **options)
                found = scores(posterior, truth)
                rows += [{"design": design, "method": method} | each for each in found]
                problems = "; ".join(posterior.diagnostics["problems"]) or "passed"
                print(f"{design} {seed} {method}: paths covered {found[0]['cover 90%']:.2f}; {problems}", flush=True)
    groups = pd.DataFrame(rows).groupby(["design", "method", "quantity"], sort=False)
    table = groups.mean()
    table[["error", "sd"]] **= 0.5
    table.insert(2, "se", groups["cover 90%"].sem())
    show(table, 4)


if __name__ == "__main__":
    run(main)
