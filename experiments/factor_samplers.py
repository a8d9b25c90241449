"""The two samplers of a dynamic factor copula side by side: their speed and agreement, and SVI's bias."""

import time
import warnings

import pandas as pd
import torch
from _common import run, show
from _factor_panels import simulate

import torchcop as tc
from torchcop.inference.diagnostics import Samples, bulk_ess, r_hat
from torchcop.models.dynamic_factor._structure import Cells
from torchcop.models.dynamic_factor.samplers._scheme import Scheme, first_state


def watch(
    u: torch.Tensor, sampler: str, particles: int, chains: int, warmup: int, draws: int, every: int, seed: int
) -> tuple[Samples, float]:
    """Every draw ``(chain, draw, entries)``, which a fit would not keep of the paths, and the seconds in all."""
    model, clock = tc.models.DynamicFactor(margins="uniform"), time.perf_counter if u.is_cuda else time.process_time
    cells = Cells.of({name: each.to(u.device) for name, each in model.prepare(u.cpu()).training.items()})
    torch.manual_seed(seed)
    started, kept = clock(), []
    scheme = Scheme(first_state(model.structure, cells, model.start, chains), sampler, particles)
    for iteration in range(warmup + draws):
        scheme.sweep(iteration / warmup if iteration < warmup else 1.0)
        if iteration >= warmup:
            loadings = model.structure.layout.loadings(scheme.state.states[..., ::every]).movedim(-1, -3)
            kept.append({name: each.cpu() for name, each in (of_loadings(loadings) | scheme.state.parameters).items()})
    found = {name: torch.stack([each[name].reshape(chains, -1) for each in kept], 1) for name in kept[0]}
    return found, clock() - started


def of_loadings(loadings: torch.Tensor) -> Samples:
    """From ``(..., days, series, 1)``. Conditioning on the factor slows the mean correlation most."""
    scaled, count = (loadings * (1 + loadings.square()).rsqrt())[..., 0], loadings.shape[-2]
    mean = (scaled.sum(-1).square() - scaled.square().sum(-1)) / (count * (count - 1))
    return {"loadings": loadings, "mean correlation": mean}


def speed(draws: torch.Tensor, seconds: float) -> dict[str, float]:
    ess = bulk_ess(draws)
    return {"ESS": ess.median(), "least": ess.min(), "R-hat": r_hat(draws).median(), "ESS/s": ess.median() / seconds}


def difference(draws: torch.Tensor, reference: torch.Tensor) -> dict[str, float]:
    """The means' differences in the reference's sds and in Monte Carlo errors, and the ratio of the sds."""
    sd, gap = reference.std((0, 1)), draws.mean((0, 1)) - reference.mean((0, 1))
    error = sd * (1 / bulk_ess(draws) + 1 / bulk_ess(reference)).sqrt()
    shifts = {"mean shift": (gap / sd).mean(), "rms shift": (gap / sd).square().mean().sqrt()}
    return shifts | {"rms z": (gap / error).square().mean().sqrt(), "sd ratio": (draws.std((0, 1)) / sd).median()}


def main(
    series: int,
    days: int,
    particles: int,
    chains: int,
    warmup: int,
    draws: int,
    reference_draws: int,
    every: int,
    steps: int | None = None,
    device: str = "cpu",
) -> None:
    """Print the speeds, and then the differences from a longer run of the default sampler with another seed.

    Args:
        series: Of the simulated panel.
        days: Likewise.
        particles: Of particle Gibbs.
        chains: Of each run. The two timed runs start from the same points.
        warmup: Iterations of each chain, which count in the time.
        draws: Of each timed chain.
        reference_draws: Of each chain of the longer run.
        every: The paths are watched on one day in so many.
        steps: Of SVI, by default the model's.
        device: Of the samplers.
    """
    u, runs, speeds = simulate(series, days, "equities", 0)[0], {}, {}
    for sampler in ("hamiltonian", "particle_gibbs"):
        runs[sampler], seconds = watch(u.to(device), sampler, particles, chains, warmup, draws, every, seed=0)
        speeds[sampler] = pd.DataFrame({name: speed(each, seconds) for name, each in runs[sampler].items()}).T.astype(
            float
        )
        print(f"{sampler}: {seconds:.1f} s, {1000 * seconds / chains / (warmup + draws):.0f} ms a sweep of a chain")
    table = pd.concat(speeds, axis=1)
    table["ratio", "measured"] = table["hamiltonian", "ESS/s"] / table["particle_gibbs", "ESS/s"]
    table["ratio", "if particle Gibbs drew independently"] = table["hamiltonian", "ESS/s"] * seconds / (chains * draws)
    show(table, 2)

    reference = watch(u.to(device), "hamiltonian", particles, chains, 3 * warmup, reference_draws, every, seed=1)[0]
    with warnings.catch_warnings(action="ignore", category=tc.FitWarning):
        fit = tc.fit(tc.models.DynamicFactor(margins="uniform"), u, method="svi", steps=steps, progress=False)
    paths = of_loadings(fit.states["loadings"].draws[None, :, ::every].double())
    runs["svi"] = {name: each.reshape(*each.shape[:2], -1) for name, each in (paths | fit.samples).items()}
    rows = {
        (method, name): difference(runs[method][name], each)
        for method in ("particle_gibbs", "svi")
        for name, each in reference.items()
    }
    show(pd.DataFrame(rows).T.astype(float), 2)
    print("The check of SVI:", fit.diagnostics["problems"] or "passed")


if __name__ == "__main__":
    run(main)
