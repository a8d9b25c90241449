"""From a prepared model, and perhaps a trained guide, to a checked posterior."""

import sys
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from tqdm.auto import tqdm

from torchcop.inference.approximation import Approximation
from torchcop.inference.chains import ChainPlan, OutOfTimeError
from torchcop.inference.diagnostics import Samples, check_chains, pick
from torchcop.models.base import Data, Model
from torchcop.training.posterior import Posterior


class FitWarning(UserWarning):
    """A fit failed its check, so it may be wrong."""


class FallbackWarning(FitWarning):
    """The variational fit failed its check, and MCMC ran in its place."""


@dataclass(frozen=True)
class Sampling:
    """The keywords of ``fit`` that size the posterior's sample."""

    chains: int = 4
    draws: int = 1000
    warmup: int = 400
    max_time: float | None = 600.0
    progress: bool = True

    def __post_init__(self) -> None:
        for name, least in (("chains", 1), ("draws", 1), ("warmup", 0)):
            if not isinstance(value := getattr(self, name), int) or value < least:
                raise ValueError(f"{name} must be a whole number, {least} or more, not {value!r}.")
        if self.max_time is not None and not self.max_time >= 0:
            raise ValueError(f"max_time must be a number of seconds or None, not {self.max_time!r}.")


def conclude(
    method: str,
    model: Model,
    data: Data,
    approximation: Approximation | None,
    sampling: Sampling,
    notes: dict[str, Any],
) -> Posterior:
    """Finish a fit by ``method``, and warn if the result failed its check. ``notes`` join the diagnostics."""
    if approximation is not None:
        approximation = model.refine(approximation, data)
    if not model.has_unknowns:
        method = "mle"
    elif method == "auto" and model.needs_mcmc:
        method = "mcmc"
    if method == "mle":
        samples, diagnostics = model.maximize_likelihood(data.training)
        advice = "Try method='mcmc'."
    elif method == "mcmc":
        samples, diagnostics = _run_mcmc(model, data, approximation, sampling, None)
        advice = _MCMC_ADVICE
    else:
        assert approximation is not None
        method, samples, diagnostics, advice = _check_variational(
            model, data, approximation, sampling, method == "auto"
        )
    if data.validation is not None:
        notes = notes | {"validation_log_score": model.validate(samples, data.validation)}
    if not diagnostics["passed"]:
        problems = "; ".join(diagnostics["problems"])
        _warn(FitWarning(f"The {method.upper()} fit failed its check: {problems}. {advice}"))
    return Posterior(model.eval(), samples, method, diagnostics | notes)


_MCMC_ADVICE = "Run longer chains, with a larger draws= and warmup=."


def _check_variational(
    model: Model, data: Data, approximation: Approximation, sampling: Sampling, fallback: bool
) -> tuple[str, Samples, dict[str, Any], str]:
    samples = model.sample_variational(approximation, sampling.draws)
    if not all(values.isfinite().all() for values in samples.values()):
        raise FloatingPointError("The variational fit diverged. Lower learning_rate, or standardize the covariates.")
    check = model.check(approximation, data)
    if check["passed"] or not fallback:
        return "svi", samples, check, "It may be biased or too narrow. Use method='auto' or method='mcmc'."
    try:
        samples, diagnostics = _run_mcmc(model, data, approximation, sampling, sampling.max_time)
    except OutOfTimeError:
        advice = f"MCMC could not finish in max_time={sampling.max_time:g} seconds, so this fit is the variational one."
        return "svi", samples, check | {"out_of_time": True}, f"{advice} Raise max_time, or use method='mcmc'."
    problems = "; ".join(check["problems"])
    message = f"The variational fit failed its check ({problems}), so MCMC ran in its place."
    _warn(FallbackWarning(f"{message} Pass method='mcmc' to go straight there."))
    return "mcmc", samples, diagnostics | {"rejected": check}, _MCMC_ADVICE


def _run_mcmc(
    model: Model, data: Data, approximation: Approximation | None, sampling: Sampling, max_time: float | None
) -> tuple[Samples, dict[str, Any]]:
    start = None if approximation is None else approximation.sample(sampling.chains)
    with _progress_bar(sampling) as report, torch.enable_grad():
        plan = ChainPlan(sampling.chains, sampling.warmup, sampling.draws, max_time, report)
        samples, divergences = model.sample_posterior(data.training, plan, start)
    return samples, check_chains(pick(samples, model.shown()), divergences, model.members)


def _warn(warning: Warning) -> None:
    """Warn at the first line outside this layer, which is the user's."""
    modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(sys._getframe()))
    depth = next((depth for depth, name in enumerate(modules) if not name.startswith("torchcop.training")), 0)
    warnings.warn(warning, stacklevel=depth + 1)


@contextmanager
def _progress_bar(sampling: Sampling) -> Iterator[Callable[[float], None]]:
    with tqdm(total=sampling.warmup + sampling.draws, desc="MCMC", disable=not sampling.progress) as bar:
        yield lambda share: bar.update(round(share * bar.total) - bar.n)
