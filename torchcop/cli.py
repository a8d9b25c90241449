"""The command line. Results go to standard output, and progress and warnings to standard error."""

import difflib
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, get_args

import pandas as pd
import torch
from jsonargparse import ArgumentParser, Namespace

from torchcop._version import __version__
from torchcop.data import DataError
from torchcop.io._folder import check_destination
from torchcop.io.saved_fit import load
from torchcop.io.tables import match_columns, read_table
from torchcop.models import Regression
from torchcop.training import fit

_MODELS = {"regression": Regression}
_MODEL_OPTIONS: dict[str, tuple[Any, str]] = {
    "basis": (str, "mlp, linear, spline or radial."),
    "margin": (str, "auto, kde, log_kde, inflated_kde, discrete, asymmetric_laplace or normal."),
    "prior": (str, "ridge, horseshoe or spike_slab."),
    "knots": (int, "The size of a spline or radial basis."),
    "heteroscedastic": (bool, "Whether the noise depends on the features."),
    "members": (int, "The size of the ensemble."),
    "standardize": (bool, "Whether to centre and scale the covariates."),
    "hidden": (list[int], "The widths of the network's hidden layers, such as 64 64."),
    "holdout": (float, "The share of rows that each network keeps for early stopping and recalibration."),
}
_FIT_OPTIONS: dict[str, tuple[Any, str]] = {
    "method": (str, "auto, svi, mcmc or mle."),
    "seed": (int, "The same seed gives the same fit."),
    "progress": (bool, "Whether to show progress bars."),
    "steps": (int, "The most steps of SVI."),
    "batch_size": (int, "The rows in a step of SVI."),
    "learning_rate": (float, "The peak learning rate of SVI."),
    "chains": (int, "The number of MCMC chains."),
    "draws": (int, "The draws kept from each chain."),
    "warmup": (int, "The iterations of each chain that are dropped."),
    "max_time": (float, "The seconds that the method auto may spend on MCMC."),
    "accelerator": (str, "cpu or cuda."),
}
_FILE_OPTIONS: dict[str, tuple[Any, str]] = {
    "encoding": (str, "The file's encoding, such as cp1251."),
    "delimiter": (str, "The character between fields, or tab."),
    "decimal": (str, "The decimal mark."),
    "day_first": (bool, "Whether 01/02/2024 is the first of February."),
    "header_line": (int, "The line of the column names, counted from 1."),
    "missing_values": (list[str], "Further spellings of a gap."),
    "categorical": (list[str], "Columns to read as labels, whatever they look like."),
}
_ROWS_AT_ONCE = 20_000


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return the exit status: 0, or 2 for bad input."""
    parsed = _parser().parse_args(arguments)
    command: Callable[[Namespace], None] = {"fit": _fit, "predict": _predict}[parsed.subcommand]
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print(f"torchcop: warning: {message}", file=sys.stderr)
        try:
            command(parsed[parsed.subcommand])
        except BrokenPipeError:
            # The reader, such as head, has all that it wants. Python would complain again when it flushes on exit.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        except (ValueError, OSError, FloatingPointError) as error:
            print(f"torchcop: error: {error}", file=sys.stderr)
            return 2
    return 0


def _parser() -> ArgumentParser:
    fitting = ArgumentParser(description="Fit a model to a CSV file, save the fit, and print its summary.")
    fitting.add_argument("data", help="A CSV file.")
    fitting.add_argument("--target", type=str, required=True, help="The column to predict.")
    fitting.add_argument("--out", type=str, required=True, help="The folder to save the fit in.")
    fitting.add_argument("--covariates", type=str, nargs="+", help="The columns to predict from. By default, the rest.")
    fitting.add_argument("--overwrite", action="store_true", help="Replace a fit that is already in that folder.")
    fitting.add_argument("--config", action="config", help="A YAML file of these options.")
    fitting.add_argument("--model", choices=list(_MODELS), default="regression", help="The model.")
    _add_options(fitting, "The model", _MODEL_OPTIONS)
    _add_options(fitting, "Inference", _FIT_OPTIONS)
    _add_options(fitting, "Reading the file", _FILE_OPTIONS)

    predicting = ArgumentParser(description="Print each new row's predictive mean, sd and quantiles, as CSV.")
    predicting.add_argument("fit", help="The folder of a saved fit.")
    predicting.add_argument("data", help="A CSV file with the covariates.")
    predicting.add_argument("--quantiles", type=float, nargs="+", default=[0.05, 0.25, 0.5, 0.75, 0.95], help="Levels.")
    _add_options(predicting, "Reading the file", _FILE_OPTIONS)

    parser = ArgumentParser(prog="torchcop", description="Distributional modelling with copulas.", version=__version__)
    commands = parser.add_subcommands()
    commands.add_subcommand("fit", fitting, help=fitting.description)
    commands.add_subcommand("predict", predicting, help=predicting.description)
    return parser


def _add_options(parser: ArgumentParser, title: str, options: dict[str, tuple[Any, str]]) -> None:
    group = parser.add_argument_group(title)
    for name, (kind, text) in options.items():
        form = {"type": get_args(kind)[0], "nargs": "+"} if get_args(kind) else {"type": kind}
        group.add_argument(f"--{name}", help=text, **form)


def _given(arguments: Namespace, options: dict[str, Any]) -> dict[str, Any]:
    """The options that were set. The library's own defaults hold for the rest."""
    return {name: arguments[name] for name in options if arguments.get(name) is not None}


def _fit(arguments: Namespace) -> None:
    model = _MODELS[arguments.model](**_given(arguments, _MODEL_OPTIONS))
    try:
        check_destination(arguments.out, arguments.overwrite)
    except FileExistsError as error:
        raise FileExistsError(str(error).replace("overwrite=True", "--overwrite")) from error
    named = [arguments.target, *(arguments.covariates or ())]
    table = match_columns(read_table(arguments.data, **_given(arguments, _FILE_OPTIONS)), named)
    for name in named:
        if name not in table:
            close = difflib.get_close_matches(name, map(str, table.columns), n=1)
            hint = f"Did you mean {close[0]!r}?" if close else f"Its columns are {', '.join(map(repr, table.columns))}."
            raise DataError(f"{arguments.data} has no column {name!r}. {hint}")
    if arguments.target in named[1:]:
        raise DataError(f"Column {arguments.target!r} is the target. Take it out of --covariates.")
    covariates = table[arguments.covariates] if arguments.covariates else table.drop(columns=arguments.target)
    # pandas and R write the row numbers as a first column with no name.
    if not arguments.covariates and table.columns[0] == "column 1" and table["column 1"].is_unique:
        warnings.warn("The first column has no name, so it is taken for row labels and left out.", stacklevel=1)
        covariates = covariates.drop(columns="column 1", errors="ignore")
    if not pd.api.types.is_numeric_dtype(table[arguments.target]):
        raise DataError(f"Column {arguments.target!r} does not hold numbers. Choose a numeric target.")
    posterior = fit(model, table[arguments.target], covariates, **_given(arguments, _FIT_OPTIONS))
    posterior.save(arguments.out, overwrite=arguments.overwrite)
    print(posterior)
    if "validation_log_score" in posterior.diagnostics:
        print(f"Log score on validation rows: {posterior.diagnostics['validation_log_score']:.3f}")
    # A network's coefficients mean nothing to a reader.
    if not posterior.model.has_weights:
        print(posterior.summary().to_string(float_format="{:.4g}".format))
    print(f"Saved the fit in {Path(arguments.out)}", file=sys.stderr)


@torch.no_grad()
def _predict(arguments: Namespace) -> None:
    if not all(0 < level < 1 for level in arguments.quantiles):
        raise ValueError(f"--quantiles must lie strictly between 0 and 1, but are {arguments.quantiles}.")
    posterior = load(arguments.fit)
    if posterior.model.response_kind != "column":
        raise DataError(f"{arguments.fit} holds a {type(posterior.model).__name__}. Open it in Python, with tc.load.")
    schema = posterior.model.covariates
    names = [column.name for column in schema.columns] if schema else []
    table = match_columns(read_table(arguments.data, **_given(arguments, _FILE_OPTIONS)), names)
    # All rows are predicted before any is printed, so that an error leaves no partial table.
    parts = []
    for start in range(0, max(len(table), 1), _ROWS_AT_ONCE):
        prediction = posterior.predict(table.iloc[start : start + _ROWS_AT_ONCE])
        mean = prediction.mean
        columns = {"mean": mean, "sd": prediction.stddev}
        columns |= {f"q{level:g}": prediction.icdf(mean.new_tensor(level)) for level in arguments.quantiles}
        parts.append(pd.DataFrame({name: values.numpy() for name, values in columns.items()}))
    pd.concat(parts).to_csv(sys.stdout, index=False, float_format="%.10g", lineterminator="\n")
