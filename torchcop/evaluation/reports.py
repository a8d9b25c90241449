"""A fit as one self-contained HTML page."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd
import torch

from torchcop._version import __version__
from torchcop.evaluation import _html
from torchcop.evaluation._evidence import Evidence
from torchcop.evaluation._html import element, in_words, table
from torchcop.evaluation._labels import find_fonts, short
from torchcop.evaluation.goodness import LEAST_ROWS, GoodnessOfFit, apart, judge
from torchcop.evaluation.pictures import pictures_of
from torchcop.evaluation.scores import share_inside
from torchcop.training import Posterior

_MOST_SCORED_COLUMNS, _MOST_ENTRIES, _LEVEL = 20, 150, 0.05
_METHODS = {
    "svi": "variational inference (SVI), which approximates the posterior",
    "mcmc": "Markov chain Monte Carlo (MCMC), which draws from the exact posterior",
    "mle": "maximum likelihood",
}
_QUESTIONS = {
    "uniform": "Is each value's predicted distribution right?",
    "pairs": "Is the dependence between columns right?",
    "pairs_spread": "Do extremes come together as often as predicted?",
    "lags": "Is the dependence on earlier rows right?",
    "lags_spread": "Do calm and wild spells last as predicted?",
}
_TOLD_ELSEWHERE = ("passed", "problems", "standard_errors", "run")


@torch.no_grad()
def report(posterior: Posterior, y: Any = None, x: Any = None, *, seed: int = 0) -> str:
    """One HTML page, with no script and no outside request: the fit, its checks and scores, pictures and parameters.

    Of a large fit it shows a part, and says which. Write it with ``Path.write_text(page, encoding="utf-8")``.

    Args:
        posterior: The fit.
        y: Held-out rows, which continue a time series. Without them, the checks use the fitted rows.
        x: Their covariates.
        seed: Of every draw. The global generators are left as they were.
    """
    if not isinstance(posterior, Posterior):
        raise TypeError(f"report takes what tc.fit or tc.load returns, not {type(posterior).__name__}.")
    evidence, left_out = Evidence(posterior, y, x, seed), list[str]()
    with apart(seed):
        scores, test = list(_scores(evidence, left_out)), _test(evidence, left_out)
        parts = [*_verdicts(evidence, test), *_fitted(evidence), *scores, *_goodness(test)]
        parts += [*_pictures(evidence, left_out), *_parameters(evidence, left_out), *_record(posterior, left_out)]
    if left_out:
        parts += [element("h2", "What was left out"), _html.bullets(dict.fromkeys(left_out))]
    names = evidence.names
    subject = ", ".join(map(short, names)) if len(names) <= 2 else f"{len(names):,} columns"
    footer = element("p", f"Made by torchcop {__version__}.")
    return _html.page(f"{type(posterior.model).__name__} fit of {subject}", [*parts, footer])


def _verdicts(evidence: Evidence, test: GoodnessOfFit | None) -> Iterator[str]:
    diagnostics = evidence.posterior.diagnostics
    if diagnostics["passed"]:
        yield element("p", "The fit passed its check: the computation shows no sign of trouble.", "good")
    else:
        problems = "; ".join(map(str, diagnostics["problems"]))
        yield element("p", f"The fit failed its check, so the figures below may be off: {problems}.", "bad")
    if test is not None:
        rows, fits = "held-out" if test.held_out else "fitted", test.p_value >= _LEVEL
        finding = (
            f"finds no conflict between the model and the {rows} rows"
            if fits
            else f"finds that the {rows} rows depart from the model"
        )
        name = "test of fit" if test.held_out else "test of fit, a lenient one without held-out rows,"
        yield element("p", f"The {name} {finding} (p = {test.p_value:.2g}).", "good" if fits else "bad")


def _fitted(evidence: Evidence) -> Iterator[str]:
    model: Any = evidence.model
    method = evidence.posterior.method
    facts = [("model", type(model).__name__), ("columns", [short(each, 60) for each in evidence.names])]
    if model.covariates is not None and model.covariates.row_shape is None:
        facts.append(("covariates", [short(each, 60) for each in model.covariates.feature_names]))
    rows = f"{model.rows:,}" + (f", from {_day(model.index[0])} to {_day(model.index[-1])}" if _is_dated(model) else "")
    facts += [("fitted rows", rows), ("method", _METHODS.get(method, method))]
    yield element("h2", "What was fitted")
    yield table([*facts, *((name.replace("_", " "), _grouped(each)) for name, each in model.choices().items())])


def _is_dated(model: Any) -> bool:
    return model.is_series and isinstance(getattr(model, "index", None), pd.DatetimeIndex | pd.PeriodIndex)


def _day(time: Any) -> str:
    return str(time).removesuffix(" 00:00:00")


def _grouped(choice: Any) -> Any:
    """A choice for each column is said once if all are the same."""
    if not isinstance(choice, Mapping):
        return choice
    kinds = {in_words(each) for each in choice.values()}
    return kinds.pop() if len(kinds) == 1 else [f"{short(name, 60)}: {in_words(each)}" for name, each in choice.items()]


def _scores(evidence: Evidence, left_out: list[str]) -> Iterator[str]:
    yield element("h2", "Held-out scores")
    if evidence.y is None:
        yield element("p", "No held-out rows were given. Rows that the fit has not seen show how well it predicts.")
        return
    try:
        parts = evidence.posterior.log_score_parts(evidence.y, evidence.x)
    except NotImplementedError as error:
        yield element("p", f"There are none. {error}")
        return
    gain = "covariates add" if evidence.model.response_kind == "column" else "dependence adds"
    facts = [("held-out rows", in_words(len(parts)) + f" of {evidence.given:,}" * (len(parts) < evidence.given))]
    facts += [
        ("mean log score", _mean(parts.sum(axis=1, skipna=False))),
        (f"of which the {gain}", _mean(parts.iloc[:, -1])),
    ]
    yield table(facts)
    yield element(
        "p",
        "A higher log score is better, among models of the same rows. Below, the error is the mean distance from the "
        "predicted median, and CRPS judges the whole prediction. Both are in the column's units, and lower is better.",
    )
    yield table(_by_column(evidence), ["column", "rows", "error", "CRPS", "% in the 50% band", "% in the 90% band"])
    which = "the first" if evidence.model.is_series else "an evenly spaced"
    if len(parts) < evidence.given:
        left_out.append(f"The report uses {which} {len(parts):,} of the {evidence.given:,} held-out rows.")
    if (drawn := len(evidence.predicted.labels)) < len(parts):
        left_out.append(f"The bands and the columns' scores use {which} {drawn:,} of the held-out rows.")
    if len(evidence.names) > _MOST_SCORED_COLUMNS:
        left_out.append(f"Scores are listed for the first {_MOST_SCORED_COLUMNS} of {len(evidence.names):,} columns.")


def _mean(scores: pd.Series) -> str:
    values = torch.tensor(scores.to_numpy(float))
    if impossible := int((values == -math.inf).sum()):
        return f"minus infinity: the fit rules out {impossible:,} of the rows"
    error = f" \N{PLUS-MINUS SIGN} {float(values.std()) / len(values) ** 0.5:.2g}" if len(values) > 1 else ""
    return in_words(float(values.mean())) + error


def _by_column(evidence: Evidence) -> Iterator[tuple[Any, ...]]:
    draws, lower, upper, _ = evidence.predicted
    count = len(draws)
    # Half the mean distance between two different draws, from their order.
    weights = (2 * torch.arange(1, count + 1).to(draws) - count - 1) / (count * (count - 1))
    for at, (name, levels) in enumerate(zip(evidence.names[:_MOST_SCORED_COLUMNS], evidence.levels, strict=False)):
        seen = lower[:, at].isfinite() | upper[:, at].isfinite()
        own, low, high = draws[:, seen, at], lower[seen, at], upper[seen, at]
        ends = (own < low).sum(0) / (count + 1), ((own <= high).sum(0) + 1) / (count + 1)
        shares = [round(100 * float(share_inside(*ends, level).mean()), 1) for level in (0.5, 0.9)]
        errors = [(own[count // 2] - low).abs().mean(), ((own - low).abs().mean(0) - weights @ own).mean()]
        # Labels have no distances, and a censored value's is unknown.
        measured = not levels and bool((low == high).all())
        yield short(name, 60), len(low), *(float(each) if measured else math.nan for each in errors), *shares


def _test(evidence: Evidence, left_out: list[str]) -> GoodnessOfFit | None:
    if "calibration" not in pictures_of(evidence):
        left_out.append("Calibration, predictive bands and the test of fit need predictions of held-out rows.")
        return None
    try:
        rows, columns = evidence.transforms.shape
    except NotImplementedError as error:
        left_out.append(f"The test of fit. {error}")
        return None
    if evidence.y is None and rows < evidence.model.rows:
        which = "the last" if evidence.model.is_series else "an evenly spaced"
        left_out.append(f"Calibration, pairs and the test of fit use {which} {rows:,} of {evidence.model.rows:,} rows.")
    if columns < len(evidence.names):
        left_out.append(f"Calibration and the test of fit use {columns} of the {len(evidence.names):,} columns.")
    if rows < LEAST_ROWS:
        left_out.append(f"The test of fit needs at least {LEAST_ROWS} rows.")
        return None
    return judge(evidence.posterior, evidence.transforms, evidence.y is not None, evidence.seed)


def _goodness(test: GoodnessOfFit | None) -> Iterator[str]:
    if test is None:
        return
    caveat = (
        "The p-values allow for the error of the estimates."
        if test.held_out
        else "These are the rows that the model was fitted to, so the test is conservative: it can miss a misfit."
    )
    yield element("h2", "Test of fit")
    yield element(
        "p",
        f"Under a right model, the Rosenblatt transform turns these {len(test.transforms):,} rows into independent "
        f"uniform numbers. A p-value under {_LEVEL / len(test.tests):.2g} answers its question with no. {caveat} With "
        "many rows, even a small and harmless misfit shows.",
    )
    rows = []
    for name, statistic, expected, p_value, worst in test.tests.itertuples():
        if name.startswith("lags"):
            where = f"{short(worst[0])}, lag {worst[1]}"
        else:
            where = " and ".join(map(short, worst if name.startswith("pairs") else [worst]))
        rows.append((_QUESTIONS[name], float(f"{p_value:.2g}"), statistic, expected, where))
    yield table(rows, ["question", "p-value", "distance", "expected", "furthest off"])


def _pictures(evidence: Evidence, left_out: list[str]) -> Iterator[str]:
    pictures = pictures_of(evidence)
    if evidence.model.response_kind != "column" or "effects" in pictures:
        del pictures["parameters"]  # Their scales differ too much for one axis, and the table has them.
    for title, reading, draw in pictures.values():
        try:
            figure = find_fonts(draw(evidence))
        except NotImplementedError as error:
            left_out.append(f"{title}. {error}")
            continue
        titles = [figure.get_suptitle(), *(axes.get_title(side) for axes in figure.axes for side in ("left", "center"))]
        yield element("h2", title)
        yield _html.picture(figure, f"{title}: {'; '.join(filter(None, titles))}", reading)


def _parameters(evidence: Evidence, left_out: list[str]) -> Iterator[str]:
    summary, _, total = evidence.parameters
    reading = "Each parameter's estimate, its uncertainty, and the ends of its 90% interval."
    if evidence.posterior.method == "mcmc":
        reading += " The effective number of draws, ess, should be in the hundreds, and r_hat close to 1."
    else:
        summary = summary.drop(columns=["ess", "r_hat"])
    if len(summary) < total:
        left_out.append(f"The table has {len(summary)} of the {total:,} parameters. summary() gives them all.")
    yield from (element("h2", "Parameters"), element("p", reading))
    yield table(((short(name, 100), *rest) for name, *rest in summary.itertuples()), ["parameter", *summary.columns])


def _record(posterior: Posterior, left_out: list[str]) -> Iterator[str]:
    figures = {name: each for name, each in posterior.diagnostics.items() if name not in _TOLD_ELSEWHERE}
    for title, record in (("The figures behind the check", figures), ("The run", posterior.diagnostics.get("run"))):
        if entries := list(_flat(record or {}, "")):
            yield from (element("h2", title), table(entries[:_MOST_ENTRIES]))
        if len(entries) > _MOST_ENTRIES:
            left_out.append(f"{title}: all but {_MOST_ENTRIES} of {len(entries):,} entries.")


def _flat(record: Any, path: str) -> Iterator[tuple[str, Any]]:
    if isinstance(record, Mapping):
        for name, each in record.items():
            yield from _flat(each, f"{path}.{name}" if path else str(name))
    elif record is not None and not (isinstance(record, list | tuple) and not record):
        # A seed or a setting is to be copied, so it gets no separators.
        yield path, str(record) if type(record) is int else record
