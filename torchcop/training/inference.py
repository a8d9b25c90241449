"""From a prepared model, and perhaps a trained guide, to a checked posterior."""

import sys
import traceback
import warnings
from dataclasses import dataclass
from typing import Any

from torchcop.data.limits import check_memory
from torchcop.inference.approximation import Approximation
from torchcop.inference.chains import ChainPlan, OutOfTimeError
from torchcop.inference.diagnostics import Samples, check_chains, pick, verdict
from torchcop.models.base import Data, Model
from torchcop.training._chains import run_chains
from torchcop.training._run import FitInterrupted, Run
from torchcop.training.posterior import Posterior

_NUMBERS_A_DRAW = 16  # The least that a draw takes, with the diagnostics' copies of it.

_WITHIN = ("torchcop.training", "torchcop.margins._precision", "lightning")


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
    processes: int = 1

    def __post_init__(self) -> None:
        for name, least in (("chains", 1), ("draws", 1), ("warmup", 0), ("processes", 1)):
            if not isinstance(value := getattr(self, name), int) or value < least:
                raise ValueError(f"{name} must be a whole number, {least} or more, not {value!r}.")
        if self.max_time is not None and not self.max_time >= 0:
            raise ValueError(f"max_time must be a number of seconds or None, not {self.max_time!r}.")
        check_memory(
            _NUMBERS_A_DRAW * self.chains * self.draws, f"{self.chains:,} x {self.draws:,} draws", "Ask for fewer."
        )


def conclude(
    method: str, model: Model, data: Data, approximation: Approximation | None, sampling: Sampling, run: Run
) -> Posterior:
    """Finish a fit by ``method``, and warn if the result failed its check."""
    if approximation is not None:
        approximation = model.refine(approximation, data)
    if not model.has_unknowns:
        method = "mle"
    elif method == "auto" and model.needs_mcmc and not run.streamed:
        method = "mcmc"
    try:
        if method == "mle":
            samples, diagnostics = model.maximize_likelihood(data.training)
            advice = "Try method='mcmc'."
        elif method == "mcmc":
            samples, diagnostics = _run_mcmc(model, data, approximation, sampling, None, run)
            advice = _MCMC_ADVICE
        else:
            assert approximation is not None
            method, samples, diagnostics, advice = _check_variational(
                model, data, approximation, sampling, method == "auto", run
            )
    except FitInterrupted:
        raise
    except KeyboardInterrupt:
        partial = None if approximation is None else unchecked(model, data, approximation, sampling, run)
        raise run.interruption(partial) from None
    if method != "svi" and model.has_weights:
        diagnostics = _failed(diagnostics, run.problems)
    posterior = _finish(model, data, samples, method, diagnostics, run)
    if not diagnostics["passed"]:
        problems = "; ".join(diagnostics["problems"])
        warn(FitWarning(f"The {method.upper()} fit failed its check: {problems}. {advice}"))
    return posterior


def unchecked(model: Model, data: Data, approximation: Approximation, sampling: Sampling, run: Run) -> Posterior:
    """The variational fit as Ctrl-C left it."""
    diagnostics = verdict([*run.problems, "the fit was interrupted"], interrupted=True)
    return _finish(model, data, model.sample_variational(approximation, sampling.draws), "svi", diagnostics, run)


def warn(warning: Warning) -> None:
    """Warn at the first line outside this layer, which is the user's."""
    modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(sys._getframe()))
    outside = (depth for depth, name in enumerate(modules) if not name.startswith(_WITHIN))
    warnings.warn(warning, stacklevel=next(outside, 0) + 1)


_MCMC_ADVICE = "Run longer chains, with a larger draws= and warmup=."
_STREAM_ADVICE = "MCMC needs the rows in memory, so this fit is the variational one, and may be biased or too narrow."


def _finish(
    model: Model, data: Data, samples: Samples, method: str, diagnostics: dict[str, Any], run: Run
) -> Posterior:
    if data.validation is not None:
        diagnostics = diagnostics | {"validation_log_score": model.validate(samples, data.validation)}
    return Posterior(model.eval(), samples, method, diagnostics | run.notes)


def _failed(check: dict[str, Any], problems: list[str]) -> dict[str, Any]:
    return check | verdict([*problems, *check["problems"]]) if problems else check


def _check_variational(
    model: Model, data: Data, approximation: Approximation, sampling: Sampling, fallback: bool, run: Run
) -> tuple[str, Samples, dict[str, Any], str]:
    samples = model.sample_variational(approximation, sampling.draws)
    if not all(values.isfinite().all() for values in samples.values()):
        raise FloatingPointError("The variational fit diverged. Lower learning_rate, or standardize the covariates.")
    check = _failed(model.check(approximation, data), run.problems)
    if run.streamed:
        needs_mcmc = ["this model is usually fitted by MCMC"] * (fallback and model.needs_mcmc)
        return "svi", samples, _failed(check, needs_mcmc), _STREAM_ADVICE
    # MCMC would hold a network where its training broke off.
    if check["passed"] or not fallback or (run.problems and model.has_weights):
        advice = "It may be biased or too narrow."
        return "svi", samples, check, advice if fallback else f"{advice} Use method='auto' or method='mcmc'."
    try:
        samples, diagnostics = _run_mcmc(model, data, approximation, sampling, sampling.max_time, run)
    except OutOfTimeError:
        advice = f"MCMC could not finish in max_time={sampling.max_time:g} seconds, so this fit is the variational one."
        return "svi", samples, check | {"out_of_time": True}, f"{advice} Raise max_time, or use method='mcmc'."
    problems = "; ".join(check["problems"])
    message = f"The variational fit failed its check ({problems}), so MCMC ran in its place."
    warn(FallbackWarning(f"{message} Pass method='mcmc' to go straight there."))
    return "mcmc", samples, diagnostics | {"rejected": check}, _MCMC_ADVICE


def _run_mcmc(
    model: Model, data: Data, approximation: Approximation | None, sampling: Sampling, max_time: float | None, run: Run
) -> tuple[Samples, dict[str, Any]]:
    start = None if approximation is None else approximation.sample(sampling.chains)
    plan = ChainPlan(sampling.chains, sampling.warmup, sampling.draws, max_time)
    samples, divergences = run_chains(model, data.training, start, plan, sampling.processes, sampling.progress, run)
    check = check_chains(pick(samples, model.shown()), divergences, model.members)
    if (draws := next(iter(samples.values())).shape[1]) < sampling.draws:
        check = _failed(check, [f"the fit was interrupted after {draws} of {sampling.draws} draws"])
        raise run.interruption(_finish(model, data, samples, "mcmc", check | {"interrupted": True}, run))
    return samples, check
