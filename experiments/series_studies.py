"""The studies of Loaiza-Maya and Smith (2019): posterior Spearman correlations beside the published ones."""

import time
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from _common import read, run, show
from scipy.special import expit

import torchcop as tc


@dataclass
class Study:
    """A table, a Markov order, and what the paper found.

    Attributes:
        order: Of the vine.
        file: The data. With none, the auto-logistic series is simulated.
        columns: The series, in the paper's order.
        until: The last month.
        spearman: The paper's posterior means, as ``[lag, earlier series, later series, value]``.
        kendall: Its posterior mean of each pair copula's tau.
    """

    order: int
    file: str | None = None
    columns: list[str] = field(default_factory=list)
    until: str | None = None
    spearman: list[tuple[int, str, str, float]] = field(default_factory=list)
    kendall: list[float] = field(default_factory=list)

    def table(self) -> pd.DataFrame:
        if self.file:
            return read(self.file).set_index("date").loc[: self.until, self.columns]
        random, values = np.random.default_rng(0), [1]
        while len(values) < 200:
            values.append(int(random.random() < expit(-2.197 + 4.394 * values[-1])))
        return pd.DataFrame({"state": values})


def main(
    studies: dict[str, Study],
    fits: dict[str, dict[str, Any]],
    only: list[str] | None = None,
    methods: list[str] | None = None,
    draws: int = 200,
    figures: bool = False,
) -> None:
    """Fit each study's table in each way, with the default pair copulas and margins.

    Args:
        studies: By name.
        fits: Keywords of ``tc.fit``, by name.
        only: The studies to run. By default all.
        methods: The fits to run. By default all.
        draws: The posterior draws behind each correlation.
        figures: Whether to save each study's last fit as a picture, in the working directory.
    """
    for name in only or studies:
        study, table = studies[name], studies[name].table()
        spearman, kendall, records = {}, {}, {}
        for label in methods or fits:
            started = time.process_time()
            posterior = tc.fit(tc.models.MarkovVine(study.order), table, progress=False, **fits[label])
            seconds, summary = time.process_time() - started, posterior.summary()
            records[label] = {"CPU seconds": round(seconds, 1), "ran": posterior.method}
            records[label] |= {"passed": posterior.diagnostics["passed"]}
            if posterior.method == "mcmc":
                records[label] |= {"least ESS": round(summary["ess"].min()), "R-hat": round(summary["r_hat"].max(), 3)}
            measures = posterior.dependence(draws=draws)
            spearman[label] = measures.loc["spearman_rho", ["mean", "5%", "95%"]]
            spearman[label]["normalised"] = measures.loc["spearman_rho_normalised", "mean"]
            kendall[label] = summary[["mean", "sd"]].filter(like="kendall_tau", axis=0)
        correlations, taus = pd.concat(spearman, axis=1), pd.concat(kendall, axis=1)
        published = {(lag, first, second): value for lag, first, second, value in study.spearman}
        correlations["paper"] = [published.get(pair, np.nan) for pair in correlations.index]
        correlations["sample"] = [table[a].shift(lag).corr(table[b], "spearman") for lag, a, b in correlations.index]
        taus["paper"] = study.kendall or np.nan
        print(f"\n{name}: {table.size} values, {posterior.model.family.size} parameters")
        for each in (correlations, taus, pd.DataFrame(records).T):
            show(each.dropna(axis=1, how="all"))
        if figures:
            posterior.plot().savefig(f"{name}.png", dpi=80)


if __name__ == "__main__":
    run(main)
