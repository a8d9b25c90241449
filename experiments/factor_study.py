"""Eight copulas for 200 stocks (Creal and Tsay 2015, section 4.4): their scores, correlations and a backtest."""

import json
import resource
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from _common import read, run, show
from matplotlib.figure import Figure

import torchcop as tc

# The first is the default model. Its fit includes that of the margins, which the others then share.
MODELS: dict[str, dict[str, Any]] = {
    "t_moving": {"copula": "student_t"},
    "grouped_t_moving": {"copula": "grouped_t", "groups": "sector"},
    "gaussian_moving": {"copula": "gaussian"},
    "t_constant": {"copula": "student_t", "dynamics": "constant"},
    "grouped_t_constant": {"copula": "grouped_t", "groups": "sector", "dynamics": "constant"},
    "gaussian_constant": {"copula": "gaussian", "dynamics": "constant"},
    "t_one_block": {"copula": "student_t", "equicorrelation": True},
    "t_two_blocks": {"copula": "student_t", "blocks": "block"},
}
MONTH = 20


def fit_and_score(name: str, y: pd.DataFrame, rows: int, labels: pd.DataFrame, folder: Path, options: dict) -> None:
    """Fit the first ``rows``, and write the fit and its figures into ``folder``, unless they are there."""
    if (folder / f"{name}.json").exists():
        return
    keywords = {
        key: list(labels[value]) if key in ("groups", "blocks") else value for key, value in MODELS[name].items()
    }
    earlier = [path.with_suffix("") for path in sorted(folder.glob("*.json"))]
    if earlier:
        options = options | {"margins": tc.load(earlier[0]).model.fitted_margins}
    model, started = tc.models.DynamicFactor(margins=options["margins"], **keywords), time.process_time()
    posterior = tc.fit(model, y[:rows], **{key: each for key, each in options.items() if key != "margins"})
    result = {"fit_seconds": time.process_time() - started, "problems": posterior.diagnostics["problems"]}
    result["peak_gb"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    posterior.save(folder / name, overwrite=True)
    started = time.process_time()
    result |= dict(posterior.likelihood().loc["copula"]) | {"filter_seconds": time.process_time() - started}
    if rows < len(y):
        result["scores"] = list(posterior.log_score_parts(y[rows:])["copula"])
        result["held_out_error"] = posterior.likelihood(y[rows:]).loc["copula", "error"]
    means = {key: each.mean((0, 1)) for key, each in posterior.samples.items()}
    result |= {key: [float(each.min()), float(each.median()), float(each.max())] for key, each in means.items()}
    (folder / f"{name}.json").write_text(json.dumps(result))
    print(folder.name, name, {key: each for key, each in result.items() if key != "scores"}, flush=True)


def results(folder: Path) -> pd.DataFrame:
    found = {name: path for name in MODELS if (path := folder / f"{name}.json").exists()}
    return pd.DataFrame([json.loads(path.read_text()) for path in found.values()], list(found))


def show_in_sample(folder: Path, rows: int) -> None:
    """The paper's Tables 2 and 3."""
    table = results(folder)
    table["lps"] = -table["log_likelihood"] / rows
    print(f"\nThe copulas on all {rows} days")
    show(table[["parameters", "log_likelihood", "error", "lps", "aic", "bic", "fit_seconds", "filter_seconds"]], 2)
    print("\nThe least, the median and the largest of the posterior means")
    spans = table.filter(["df", "persistence", "innovation_variance"])
    print(spans.map(lambda each: np.round(each, 4), na_action="ignore").to_string())
    if "grouped_t_moving" in table.index:
        show(tc.load(folder / "grouped_t_moving").summary().filter(regex=r"^df", axis=0)[["mean", "sd"]], 1)


def show_convergence(folder: Path, particles: dict[str, int]) -> None:
    """The log of an estimated likelihood is too low on average, by less as the particles grow."""
    finer = {
        name: tc.load(folder / name).likelihood(particles=count).loc["copula"] for name, count in particles.items()
    }
    table = pd.DataFrame(finer).T[["log_likelihood", "error"]].assign(particles=pd.Series(particles))
    print("\nWith more particles")
    show(table.assign(gain=table["log_likelihood"] - results(folder)["log_likelihood"]), 1)


def monthly_error(gains: pd.Series) -> float:
    """The standard error of a mean of dependent days, from the means of runs of them."""
    return gains.groupby(np.arange(len(gains)) * max(len(gains) // MONTH, 2) // len(gains)).mean().sem()


def show_held_out(folder: Path) -> str:
    """Gives the name of the best model."""
    table = results(folder)
    scores = pd.DataFrame(dict(table["scores"]))
    best = scores.mean().idxmax()
    behind = scores.sub(scores[best], axis=0)
    print(f"\nThe copulas' mean log scores on the last {len(scores)} days")
    columns = {"score": scores.mean(), "Monte Carlo error": table["held_out_error"] / len(scores)}
    show(pd.DataFrame(columns | {"less the best": behind.mean(), "its se": behind.apply(monthly_error)}))
    for name in scores.filter(like="_moving"):
        if (other := name.replace("moving", "constant")) in scores:
            gains = scores[name] - scores[other]
            print(
                f"{name} less {other}: {gains.mean():.2f} ± {monthly_error(gains):.2f}, wins {(gains > 0).mean():.0%}"
            )
    return best


def draw_correlations(folder: Path, labels: pd.DataFrame) -> Figure:
    """The paper's Figure 1. Neighbours in a sector stand in for its pairs of one firm's two securities."""
    factor, blocks = (tc.load(folder / name) for name in ("grouped_t_moving", "t_two_blocks"))
    options = {"level": 0.95, "measures": "correlation"}
    means = [each.dependence(groups=list(labels["block"]), **options).loc["correlation"] for each in (factor, blocks)]
    figure = Figure((11, 6), layout="constrained")
    *top, whole, spread = figure.subplots(2, 2, sharex=True).flat
    for axes, block in zip(top, ("financials", "others"), strict=True):
        axes.plot(means[1].loc[block, block]["mean"], color="C1", linewidth=0.7, label="two blocks")
        axes.plot(means[0].loc[block, block]["mean"], color="C0", linewidth=1.2, label="grouped t, moving loadings")
        axes.set_title(f"Mean correlation among the {block}", loc="left")
        axes.set_ylim(0, 1)
    top[0].legend(frameon=False, loc="lower center", ncols=2)
    every = means[0].loc["all", "all"]
    whole.fill_between(every.index, every["2.5%"], every["97.5%"], alpha=0.3, linewidth=0)
    whole.plot(every["mean"], linewidth=0.8)
    whole.set_title("Mean correlation of all pairs, with its 95% interval", loc="left")
    sectors = labels.groupby("sector")["ticker"].agg(list)
    pairs = [pair for each in sectors for pair in zip(each[::2], each[1::2], strict=False)]
    paths = factor.dependence(pairs=pairs, **options)["mean"].unstack(-1)
    for level, color in zip((0, 0.2, 0.5, 0.8, 1), ("0.6", "C0", "k", "C0", "0.6"), strict=True):
        spread.plot(paths.quantile(level), color=color, linewidth=0.8)
    spread.set_title(f"{len(pairs)} pairs within sectors: least, 20%, 50%, 80%, most", loc="left")
    return figure


def main(
    folder: Path,
    figures: Path,
    options: dict[str, Any],
    models: list[str] | None = None,
    parts: list[str] | None = None,
    particles: dict[str, int] | None = None,
    draws: int = 4000,
    every: int = 1,
    days: int | None = None,
) -> None:
    """Fit what ``folder`` does not yet hold, and print the tables.

    Args:
        folder: For the fits and their figures. Empty it after a change of the settings.
        figures: The folder for the pictures.
        options: Keywords of ``tc.fit``, and the ``margins``.
        models: By default, all eight.
        parts: Of ``"whole"``, ``"held_out"``, ``"figure"`` and ``"backtest"``. By default, all.
        particles: For the models whose likelihood is estimated again, the particles in each replicate.
        draws: Of each day's portfolio return, in the backtest.
        every: Take only one in so many stocks.
        days: Take only the first so many.
    """
    labels = read("us_largecap_sectors.csv")[::every]
    labels = labels.assign(block=np.where(labels["sector"] == "Financials", "financials", "others"))
    y = read("us_largecap_returns_daily.csv.gz").set_index("date")[labels["ticker"]][:days]
    y.index, split = pd.to_datetime(y.index), round(0.8 * len(y))
    parts, options = parts or ["whole", "held_out", "figure", "backtest"], {"progress": False} | options
    for part, rows in (("whole", len(y)), ("held_out", split)):
        for name in (models or MODELS) if part in parts else ():
            fit_and_score(name, y, rows, labels, folder / part, options)
    figures.mkdir(parents=True, exist_ok=True)
    if "whole" in parts:
        show_in_sample(folder / "whole", len(y))
    particles = {name: count for name, count in (particles or {}).items() if name in (models or MODELS)}
    if "whole" in parts and particles:
        show_convergence(folder / "whole", particles)
    if "figure" in parts:
        draw_correlations(folder / "whole", labels).savefig(figures / "factor_correlations.png", dpi=100)
    if {"held_out", "backtest"} & set(parts):
        best = show_held_out(folder / "held_out")
    if "backtest" in parts:
        print(f"\nThe value at risk of equal holdings under {best}")
        prediction = tc.load(folder / "held_out" / best).predict_each(y[split:])
        tested = tc.evaluation.backtest(prediction, y[split:], (0.01, 0.05), draws=draws)
        show(tested.summary().T)
        tc.evaluation.plot_backtest(tested).savefig(figures / "factor_backtest.png", dpi=100)


if __name__ == "__main__":
    run(main)
