"""The command ``sample``."""

import inspect
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchcop.cli._output import check_out, write_table
from torchcop.cli._predict import decode
from torchcop.cli._rows import Rows, read_rows, with_given
from torchcop.cli._summaries import check_count
from torchcop.data import DataError
from torchcop.io.saved_fit import load
from torchcop.training import Posterior
from torchcop.training._isolation import seeded

_ROWS = 1000


def sample(
    fit: Path,
    data: Path | None = None,
    *,
    n: int | None = None,
    given: Mapping[str, str] | None = None,
    seed: int = 0,
    time: list[str] | None = None,
    out: Path | None = None,
    overwrite: bool = False,
    reading: dict[str, Any],
) -> None:
    """Draw new rows in the data's own columns and labels, as CSV.

    A time series model draws one new series, or with given targets many versions of the next row. For paths that
    continue the fitted series, use forecast --paths.

    Args:
        fit: The folder of a saved fit.
        data: A file of covariates, if the fit has any. The draws cycle through its rows.
        n: How many rows. By default one for each row of the file, or else 1000.
        given: Values that hold in every row, as in cyl=4 mpg=20..25.
        seed: The same seed gives the same rows.
        time: The column of the rows' times. By default, the fit's.
        out: A file for the result, in place of standard output.
        overwrite: Replace that file if it exists.
    """
    check_out(out, overwrite)
    posterior = load(fit)
    model = posterior.model
    rows = read_rows(posterior, data, time, reading, in_order=model.is_series)
    n = (len(rows) or _ROWS) if n is None else n
    rows, targets = with_given(rows, given or {})
    check_count(n, "--n", len(model.response_names) + rows.table.shape[1])
    if model.is_series and targets:
        if model.covariates is not None and len(rows) > 1:
            raise DataError(f"With given targets the next row is drawn, but {data} has {len(rows):,}. Pass that one.")
    elif model.is_series and model.covariates is not None:
        if 1 < len(rows) < n:
            raise DataError(f"A series of {n:,} rows needs as many of covariates, but {data} has {len(rows):,}.")
        rows = rows[np.arange(n) % len(rows)]
    rows = rows[:n]
    # The models draw as often for each row of the covariates.
    total = n if model.covariates is None else -(-n // len(rows)) * len(rows)
    with seeded(seed, cuda=False), torch.no_grad():
        table = _draw(posterior, total, rows, targets).iloc[:n].reset_index(drop=True)
    if (x := rows[np.arange(n) % len(rows)].x) is not None:
        table = pd.concat([x.reset_index(drop=not rows.labels()), table], axis=1)
    write_table(table, out, overwrite)


def _draw(posterior: Posterior, n: int, rows: Rows, targets: Mapping[Hashable, Any]) -> pd.DataFrame:
    model: Any = posterior.model
    if not targets:
        return posterior.simulate(n, rows.x)
    if "given" in inspect.signature(model.simulate).parameters:
        return posterior.simulate(n, rows.x, given=targets)
    lower, upper = model.table.encode_given(targets)
    free = [name not in targets for name in model.response_names]
    if (lower != upper)[0, [not each for each in free]].any():
        raise DataError("Only the model multivariate takes a range in --given. Give one value.")
    prediction: Any = posterior.predict(rows.x)
    values = lower.repeat(n, 1)
    values[:, free] = prediction.condition(targets).sample((n // prediction.batch_shape.numel(),)).reshape(n, -1)
    return decode(model, values)
