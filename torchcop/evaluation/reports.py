"""A fit as one self-contained HTML page."""

from typing import Any

from torchcop.evaluation import _html
from torchcop.evaluation.pictures import plot_posterior
from torchcop.training import Posterior


def report(posterior: Posterior, y: Any = None, x: Any = None) -> str:
    """The fit, its check, the scores of any held-out rows, its pictures and its parameters."""
    model, table = posterior.model, posterior.summary().head(200)
    facts = {"columns": model.response_names, "rows": model.rows, "method": posterior.method, **model.choices()}
    facts["passed its check"] = posterior.diagnostics["passed"]
    if y is not None:
        facts["mean held-out log score"] = float(posterior.log_score(y, x).mean())
    parts = [_html.table(facts.items()), _html.bullets(posterior.diagnostics["problems"])]
    parts.append(_html.picture(plot_posterior(posterior, y, x), "The fit", "The fit"))
    parts.append(_html.table(table.itertuples(), ["parameter", *table.columns]))
    return _html.page(f"{type(model).__name__} fit", parts)
