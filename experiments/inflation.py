"""The UCSV copula on US inflation (Smith 2023, section 4.3.3): its posterior, its figures, and held-out scores."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from _common import read, run, show
from matplotlib.figure import Figure
from scipy import stats
from statsmodels.tsa.ar_model import AutoReg
from torch.distributions import Uniform

import torchcop as tc

PAPER = {"rho_mu": 0.960, "sigma2_mu": 0.059, "rho_zeta": 0.896, "sigma2_zeta": 0.407}


class PaperPrior(tc.models.UCSV):
    """The prior 1 / (sigma2_mu sigma2_zeta), made proper by wide bounds on the stationary variances."""

    def prior(self):
        variances = {"log_variance_mu": Uniform(math.log(1e-3), 0.0), "log_variance_zeta": Uniform(-7.0, math.log(25))}
        return {"rho_mu": Uniform(-1.0, 1.0), "rho_zeta": Uniform(-1.0, 1.0)} | variances

    def derive(self, p):
        derived = {}
        for name in ("mu", "zeta"):
            derived[f"rho_{name}"] = p[f"rho_{name}"]
            derived[f"sigma2_{name}"] = p[f"log_variance_{name}"].exp() * (1 - p[f"rho_{name}"] ** 2)
        return derived


def draw_margin(posterior: tc.Posterior, y: pd.Series) -> Figure:
    """The paper's Figure 1."""
    figure, grid = Figure((6, 3.4), layout="constrained"), torch.linspace(-1, 3.5, 400, dtype=torch.float64)
    axes = figure.subplots()
    axes.hist(y, bins=35, density=True, color="0.8")
    axes.plot(grid, posterior.margins()[y.name].log_prob(grid).exp(), "k")
    axes.set(title="The margin: an adaptive kernel estimate", xlabel="quarterly inflation (%)", ylabel="density")
    return figure


def draw_states(posterior: tc.Posterior, y: pd.Series) -> Figure:
    """Its Figure 3."""
    figure = Figure((10, 5), layout="constrained")
    paths = {r"(a) $\exp(\zeta_t / 2)$": (posterior.states["zeta"].draws / 2).exp()}
    paths[r"(b) $\mu_t$"] = posterior.states["mu"].draws
    for axes, (name, draws) in zip(figure.subplots(2, sharex=True), paths.items(), strict=True):
        axes.fill_between(y.index, *np.quantile(draws, [0.05, 0.95], 0), alpha=0.25, linewidth=0)
        axes.plot(y.index, draws.mean(0), linewidth=1)
        axes.set_title(f"{name}: posterior mean and 90% interval", loc="left")
    return figure


def draw_copula(posterior: tc.Posterior, points: int) -> Figure:
    """Its Figure 4, at the posterior means."""
    copula = posterior.model.copula({name: each.mean().view(1, 1) for name, each in posterior.samples.items()})
    grid = torch.linspace(0.01, 0.99, points, dtype=torch.float64)
    density = torch.stack([copula.log_prob(torch.cartesian_prod(each, grid)) for each in grid.split(1)]).exp()
    figure, labels = Figure((10, 4.2), layout="constrained"), {"xlabel": "$u_{t-1}$", "ylabel": "$u_t$"}
    surface, flat = figure.add_subplot(121, projection="3d"), figure.add_subplot(122, aspect="equal", **labels)
    surface.plot_surface(*np.meshgrid(grid, grid), density.T.numpy(), cmap="viridis", vmax=6)
    surface.set(title="The copula density of successive quarters", **labels)
    levels = [0, 0.05, 0.1, 0.2, 0.5, 1, 2, 4, 8]
    figure.colorbar(flat.contourf(grid, grid, density.T, levels, norm="asinh", vmin=0, vmax=8, extend="max"))
    return figure


def gaussian_scores(y: pd.Series, rows: int, order: int) -> np.ndarray:
    """Of the values after ``rows``, under an autoregression fitted by least squares to those before."""
    fitted = AutoReg(y.to_numpy()[:rows], order).fit()
    mean = np.column_stack([np.ones(len(y)), *(y.shift(lag) for lag in range(1, order + 1))]) @ fitted.params
    return stats.norm.logpdf(y, mean, fitted.sigma2**0.5)[rows:]


def compare_scores(y: pd.Series, rows: int, mcmc: dict[str, Any]) -> None:
    scores = pd.DataFrame({"Gaussian AR(4)": gaussian_scores(y, rows, 4)})
    # Prices can fall. Where none has yet, "auto" would take the series to be positive.
    for name, model in (("AR(4) copula", tc.models.Autoregressive(4, "kde")), ("UCSV copula", tc.models.UCSV("kde"))):
        scores[name] = tc.fit(model, y[:rows], **mcmc).log_score(y[rows:]).numpy()
    print(f"\nFitted to {y.index[rows - 1]:%Y-%m} ({rows} quarters), scored to {y.index[-1]:%Y-%m} ({len(scores)})")
    gains = scores.sub(scores["Gaussian AR(4)"], axis=0)
    show(pd.DataFrame({"mean log score": scores.mean(), "gain": gains.mean(), "its se": gains.sem()}))


def main(mcmc: dict[str, Any], splits: list[list[str]], figures: Path, compare: bool = True, points: int = 50) -> None:
    """Print the posterior beside the paper's means, and then mean one-step log scores. Higher is better.

    Args:
        mcmc: Keywords of ``tc.fit``.
        splits: The last quarter that is fitted and the last that is scored, for each comparison of scores.
        figures: The folder for the pictures.
        compare: Whether to fit by SVI and under the paper's prior too.
        points: On each side of the copula's picture.
    """
    whole = read("us_gdp_deflator.csv").set_index("date")["inflation"]["1954-04-01":]
    whole.index = pd.to_datetime(whole.index)
    y, mcmc = whole[:"2020-07-01"], {"method": "mcmc", "progress": False} | mcmc
    fits = {"MCMC": tc.fit(tc.models.UCSV(), y, **mcmc)}
    if compare:
        fits["SVI"] = tc.fit(tc.models.UCSV(), y, method="svi", progress=False)
        fits["MCMC under the paper's prior"] = tc.fit(PaperPrior(), y, **mcmc)
    for name, posterior in fits.items():
        table = posterior.summary().assign(paper=PAPER)
        print(f"\n{name}: {posterior.diagnostics}")
        show(table.assign(inside=table["paper"].between(table["5%"], table["95%"])))
    figures.mkdir(parents=True, exist_ok=True)
    pictures = {"margin": draw_margin(fits["MCMC"], y), "states": draw_states(fits["MCMC"], y)}
    for name, figure in (pictures | {"copula": draw_copula(fits["MCMC"], points)}).items():
        figure.savefig(figures / f"inflation_{name}.png", dpi=100)

    for last_fitted, last_scored in splits:
        compare_scores(whole[:last_scored], len(whole[:last_fitted]), mcmc)


if __name__ == "__main__":
    run(main)
