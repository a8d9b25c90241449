"""The default variational fit of a count series beside the estimator of Loaiza-Maya and Smith (2019), and MCMC."""

import logging
import warnings
from collections.abc import Callable

import lightning
import numpy as np
import pandas as pd
import torch
from _common import clock, hardware, read, run, show

import torchcop as tc

PARAMETERS = ("tau_a", "delta_a", "tau_b", "delta_b", "weight")
DRAWS = 4000


def make_model() -> tc.models.MarkovVine:
    return tc.models.MarkovVine(order=3, margins="discrete")


def moments(samples: dict[str, torch.Tensor]) -> dict[str, float]:
    values = torch.cat([samples[name] for name in PARAMETERS], -1).flatten(0, -2)
    figures = {"mean": values.mean(0), "sd": values.std(0)}
    return {f"{kind} {at}": value for kind, each in figures.items() for at, value in enumerate(each.tolist())}


class Recorder(lightning.Callback):
    """The guide's moments and the processor time so far, without the time of taking them."""

    def __init__(self, every: int, device: str) -> None:
        self.every, self.device, self.rows, self.started = every, device, [], clock(device)

    def on_train_batch_end(self, trainer, module, outputs, batch, at) -> None:
        if trainer.global_step % self.every and trainer.global_step < trainer.max_steps:
            return
        paused = clock(self.device)
        with torch.no_grad():
            draws = module.model.report(module._approximate().sample(DRAWS))
        self.rows.append({"steps": trainer.global_step, "seconds": paused - self.started} | moments(draws))
        self.started += clock(self.device) - paused


def train(
    y: pd.Series, guide: Callable | None, steps: int | None, every: int, device: str, seed: int = 0
) -> pd.DataFrame:
    torch.manual_seed(seed)
    recorder, module = Recorder(every, device), tc.training.CopulaModule(make_model(), guide)
    (batches,) = module.dataloaders(y)
    steps = steps or module.plan.steps
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = lightning.Trainer(
        max_steps=steps, callbacks=[recorder], enable_model_summary=False, **quiet, **hardware(device)
    )
    trainer.fit(module, batches)
    return pd.DataFrame(recorder.rows)


def papers_guide(model: tc.models.Model) -> tc.guides.VBDA:
    return tc.guides.VBDA(model, "va2", factors=3, estimator="score")


def distances(path: pd.DataFrame, exact: dict[str, float]) -> pd.DataFrame:
    """Root mean squares, over the parameters, of the means' errors in posterior sds and of the log ratios of sds."""
    means, sds = (path.filter(like=kind) for kind in ("mean", "sd"))
    exact_means, exact_sds = (pd.Series(exact)[each.columns].to_numpy() for each in (means, sds))
    errors = {"mean error": (means - exact_means) / exact_sds, "sd error": np.log(sds / exact_sds)}
    return path[["steps", "seconds"]].assign(**{name: (each**2).mean(axis=1) ** 0.5 for name, each in errors.items()})


def main(
    series: str,
    rows: int,
    paper_steps: int,
    default_steps: int | None,
    seeds: int,
    warmup: int,
    draws: int,
    device: str = "cpu",
):
    """Print each fit's distance from MCMC as it trains, and how much sooner the default is as close as the paper's.

    Args:
        series: A column of the homicide counts.
        rows: How many months to fit.
        paper_steps: Of the score estimator. The paper takes 5,000, and finds it converged within 1,000.
        default_steps: In place of the model's own number.
        seeds: How many default fits to make.
        warmup: Of each of four chains.
        draws: Likewise.
        device: Where every fit runs.
    """
    y, started = read("nsw_homicide_monthly.csv")[series][:rows], clock(device)
    mcmc = tc.fit(make_model(), y, method="mcmc", warmup=warmup, draws=draws, progress=False, **hardware(device))
    print(f"MCMC: {clock(device) - started:.0f} s, least ESS {mcmc.diagnostics.get('ess', 0):.0f}")
    exact = moments(mcmc.samples)
    paper = distances(train(y, papers_guide, paper_steps, max(paper_steps // 10, 1), device), exact)
    show(paper)
    goal, results = paper.iloc[-1], []
    for seed in range(seeds):
        path = distances(train(y, None, default_steps, 10, device, seed), exact)
        close = (path["mean error"] <= goal["mean error"]) & (path["sd error"] <= goal["sd error"])
        # A noisy iterate that passes through the goal does not count, so it must stay there to the end.
        stays = close[::-1].cummin()[::-1]
        soonest = path["seconds"][stays].min()
        ratios = {"times sooner": goal["seconds"] / soonest, "whole fit": goal["seconds"] / path["seconds"].iloc[-1]}
        results.append(path.iloc[-1].to_dict() | {"as close after": soonest} | ratios)
    show(pd.DataFrame(results).rename_axis("seed"))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    run(main)
