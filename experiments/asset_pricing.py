"""The five-factor model of American Express's excess returns in Smith (2023, section 6.3.4), by MCMC and by SVI."""

from pathlib import Path

import numpy as np
import pandas as pd
import torch
from _common import read, run, show
from matplotlib.figure import Figure

import torchcop as tc

FACTORS = ["mkt_rf", "smb", "hml", "rmw", "cma"]
PAPER = [0.1889, -0.0351, 0.0441, -0.0020, -0.0303]
# From an independent sampler on this file, which is a later vintage than the paper's.
REFERENCE_MEAN, REFERENCE_SD = [0.190, -0.038, 0.047, -0.004, -0.043], [0.0128, 0.016, 0.021, 0.013, 0.032]


def draw(posterior: tc.Posterior, y: pd.Series, x: pd.DataFrame) -> Figure:
    """The paper's Figures 5 and 6: the margin, and predictive densities as one factor moves."""
    figure = Figure((12, 3.2), layout="constrained")
    first, *others = figure.subplots(1, 4, sharey=True)
    grid = torch.linspace(-30, 30, 600, dtype=torch.float64)
    first.hist(y, bins=50, density=True, color="0.8")
    first.plot(grid, posterior.model.margin.log_prob(grid).exp(), "k")
    first.set(title="Asymmetric Laplace margin", ylabel="density")
    for axes, factor in zip(others, FACTORS, strict=False):
        rows = pd.DataFrame([x.median()] * 5).assign(
            **{factor: np.quantile(x[factor], [0.025, 0.25, 0.5, 0.75, 0.975])}
        )
        axes.plot(grid, posterior.predict(rows).log_prob(grid[:, None]).exp(), label=[f"{v:.2f}" for v in rows[factor]])
        axes.set_title(f"Predictive density by {factor}")
        axes.legend(frameon=False, fontsize="small")
    for axes in (first, *others):
        axes.set(xlabel="excess return (%)", xlim=(-30, 30))
    return figure


def main(draws: int, figure: Path, steps: int | None = None):
    """Print the coefficients beside the references, with their errors in reference standard deviations.

    Args:
        draws: The draws in each chain.
        figure: Where to write the picture.
        steps: A limit on the steps of SVI, for a quick run.
    """
    data = read("ff5_axp_monthly.csv")
    y, x = data["axp_excess"], data[FACTORS]
    model = tc.models.Regression(
        basis="linear", margin="asymmetric_laplace", prior="horseshoe", heteroscedastic=False, standardize=False
    )
    table = pd.DataFrame({"paper": PAPER, "reference": REFERENCE_MEAN, "reference_sd": REFERENCE_SD}, index=FACTORS)
    fits = {method: tc.fit(model, y, x, method=method, draws=draws, steps=steps) for method in ("mcmc", "svi")}
    for method, posterior in fits.items():
        beta = posterior.samples["beta"].flatten(0, 1).numpy()
        table[method], table[f"{method}_sd"] = beta.mean(0), beta.std(0)
        table[f"{method}_error"] = (table[method] - table["reference"]) / table["reference_sd"]
    show(table, 4)
    figure.parent.mkdir(parents=True, exist_ok=True)
    draw(fits["mcmc"], y, x).savefig(figure, dpi=110)


if __name__ == "__main__":
    run(main)
