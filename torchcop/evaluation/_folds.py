"""Fitting a model to some rows, and scoring others."""

import copy
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import torch
from tqdm.auto import tqdm

from torchcop.data.rows import take_rows
from torchcop.evaluation._draws import from_seed
from torchcop.inference.chains import ChainPlan
from torchcop.inference.diagnostics import check_chains, pick
from torchcop.models import Model
from torchcop.training import FitWarning, Posterior, fit
from torchcop.training._isolation import local_pyro
from torchcop.training.inference import Sampling


class Fold(NamedTuple):
    """The positions of the rows that a fit sees, and of those that it scores."""

    number: int
    training: Sequence[int]
    held_out: Sequence[int]


class Scored(NamedTuple):
    posterior: Posterior
    scores: pd.DataFrame


def fit_and_score(model: Model, y: Any, x: Any, seed: int, options: dict[str, Any], fold: Fold) -> Scored:
    if options.get("checkpoint") is not None:
        options = options | {"checkpoint": Path(options["checkpoint"]) / f"fold-{fold.number}"}
    with _naming(fold):
        rows = take_rows(y, fold.training), take_rows(x, fold.training)
        return _score(fit(model, *rows, seed=seed + fold.number, progress=False, **options), y, x, seed, fold)


def fit_together(
    model: Model, y: Any, x: Any, folds: list[Fold], seed: int, progress: bool, options: dict[str, Any]
) -> list[Scored]:
    """By one call of the model's sampler."""
    sizes = {name: value for name, value in options.items() if name != "method"}
    if options.get("method") != "mcmc" or not set(sizes) <= {"chains", "draws", "warmup"}:
        raise ValueError("together=True needs method='mcmc', and takes only chains, draws and warmup besides.")
    sampling, models, batches = Sampling(**sizes), [copy.deepcopy(model) for _ in folds], []
    with from_seed(seed), torch.enable_grad():
        for own, fold in zip(models, folds, strict=True):
            with _naming(fold):
                batches.append(own.prepare(take_rows(y, fold.training), take_rows(x, fold.training)).training)
            if own.has_weights or not own.has_unknowns:
                raise ValueError("together=True is for a model that MCMC alone fits, with no network. Leave it out.")
        with local_pyro(), tqdm(total=sampling.warmup + sampling.draws, desc="MCMC", disable=not progress) as bar:
            plan = ChainPlan(sampling.chains, sampling.warmup, sampling.draws)
            plan.report = lambda share: bar.update(round(share * bar.total) - bar.n)
            runs = type(model).sample_folds(models, batches, plan)
    results = []
    for own, fold, run in zip(models, folds, runs, strict=True):
        check = check_chains(pick(run.samples, own.shown()), run.divergences, own.members)
        check["seed"] = seed
        if not check["passed"]:
            message = f"The MCMC fit of fold {fold.number} failed its check: {'; '.join(check['problems'])}."
            warnings.warn(FitWarning(f"{message} Pass a larger draws= and warmup=."), stacklevel=3)
        with _naming(fold):
            results.append(_score(Posterior(own.eval(), run.samples, "mcmc", check), y, x, seed, fold))
    return results


def _score(posterior: Posterior, y: Any, x: Any, seed: int, fold: Fold) -> Scored:
    with from_seed(seed + fold.number):
        return Scored(posterior, posterior.log_score_parts(take_rows(y, fold.held_out), take_rows(x, fold.held_out)))


@contextmanager
def _naming(fold: Fold) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        error.add_note(f"This was in fold {fold.number}, which fits {len(fold.training):,} of the rows.")
        raise
