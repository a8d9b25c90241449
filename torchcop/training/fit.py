"""One function that fits every model."""

import importlib
import os
from collections.abc import Sequence
from typing import Any

import torch
from torch.utils.data import DataLoader, Dataset

from torchcop._imports import clean_import
from torchcop.margins._precision import without_autocast
from torchcop.models import Model
from torchcop.training._fitting import Fitting
from torchcop.training._guides import GuideChoice, copy_together
from torchcop.training._stream import LEAST_ROWS, refuse_stream
from torchcop.training._team import Hardware
from torchcop.training.inference import Sampling
from torchcop.training.posterior import Posterior

_METHODS = ("auto", "svi", "mcmc", "mle")


@without_autocast
def fit(
    model: Model,
    y: Any,
    x: Any = None,
    *,
    method: str = "auto",
    guide: GuideChoice = None,
    seed: int | None = 0,
    progress: bool = True,
    steps: int | None = None,
    batch_size: int | None = None,
    learning_rate: float | None = None,
    chains: int = Sampling.chains,
    draws: int = Sampling.draws,
    warmup: int = Sampling.warmup,
    max_time: float | None = Sampling.max_time,
    processes: int = Sampling.processes,
    checkpoint: str | os.PathLike[str] | None = None,
    sample_rows: int | None = None,
    accelerator: str | None = None,
    devices: int | str | Sequence[int] | None = None,
    num_nodes: int = 1,
    strategy: Any = "auto",
) -> Posterior:
    """Fit a copy of a model. The fitted copy, with any network trained, is ``posterior.model``.

    Args:
        model: A model of ``tc.models``.
        y: The response: a tensor, an array or a pandas object, with one row for each observation. Or, for data
            larger than memory, a ``DataLoader`` of the tensors ``(y, x)`` or ``y``.
        x: The covariates, likewise.
        method: ``"svi"``, ``"mcmc"``, ``"mle"``, or ``"auto"``: SVI, and then MCMC if that fails its check. A network
            is trained by SVI under every method, and frozen for what follows.
        guide: A guide of the model, a function from a model to a guide, ``"factor_covariance"``, ``"mean_field"``,
            or the latent family of a ``tc.guides.VBDA``, such as ``"va2"`` or ``"sequential"``.
        seed: The same seed gives the same fit. None picks one, and records it in the diagnostics.
        progress: Whether to show progress bars on standard error.
        steps: The most steps of SVI. By default the model chooses, as it does the next two.
        batch_size: The rows in a step of SVI.
        learning_rate: The peak learning rate of SVI.
        chains: The number of MCMC chains.
        draws: The draws kept from each chain. A variational fit has one chain.
        warmup: The iterations of each chain that tune the sampler and are dropped.
        max_time: The seconds that ``"auto"`` may spend on MCMC, or None for no limit.
        processes: The most processes to spread the chains over, in equal groups.
        checkpoint: A folder for the fit's progress. The same call resumes from it, and gives the same posterior.
        sample_rows: How many of a loader's rows are held in memory. By default 32,768, or fewer if they are wide.
        accelerator: For Lightning. By default, where the data are.
        devices: For Lightning. By default, one.
        num_nodes: For Lightning: the number of machines.
        strategy: For Lightning. Several processes need a form of DDP.

    Raises:
        DataError: The data cannot be used. The message names the column, the row and the cure. Or the checkpoint is
            damaged, or belongs to another fit.
        FitInterrupted: On Ctrl-C. Its ``posterior`` is the partial fit.

    Warns:
        FitWarning: The fit failed its check, or ``"auto"`` fell back to MCMC.
    """
    if not isinstance(model, Model):
        raise TypeError(f"model must be a model of tc.models, such as Regression(), not {model!r}.")
    if method not in _METHODS:
        raise ValueError(f"method must be one of {', '.join(map(repr, _METHODS))}, not {method!r}.")
    for name, value in (("steps", steps), ("batch_size", batch_size), ("learning_rate", learning_rate)):
        if value is not None and not value > 0:
            raise ValueError(f"{name} must be positive, not {value!r}.")
    sampling = Sampling(chains, draws, warmup, max_time, progress, processes)
    _check_stream(model, y, x, method, sample_rows)
    device = next((each.device for each in (y, x) if isinstance(each, torch.Tensor)), torch.device("cpu"))
    if accelerator is None:
        accelerator, devices = device.type, devices or (None if device.index is None else [device.index])
    if accelerator in ("cuda", "gpu") and not torch.cuda.is_available():
        raise ValueError(f"accelerator={accelerator!r} needs a CUDA device, and torch finds none. Use 'cpu'.")
    model, guide = copy_together(model, guide)
    # torch loads it on first use, in the middle of a fit.
    with clean_import():
        importlib.import_module("sympy")

    hardware = Hardware(accelerator, devices or 1, num_nodes, strategy)
    sizes = steps, batch_size, learning_rate, sample_rows
    seed = None if seed is None else int(seed)
    return hardware.launch(
        Fitting(model, y, x, method, guide, seed, *sizes, sampling, hardware, checkpoint, accelerator == device.type)
    )


def _check_stream(model: Model, y: Any, x: Any, method: str, sample_rows: int | None) -> None:
    if isinstance(y, Dataset):
        raise TypeError("y is a Dataset. Wrap it in a DataLoader, with a batch_size of some thousands.")
    if not isinstance(y, DataLoader):
        if sample_rows is not None:
            raise ValueError("sample_rows is for a DataLoader, and y is none. Leave it out.")
        return
    if x is not None:
        raise ValueError("With a DataLoader, the covariates come in its batches, as (y, x). Leave x out.")
    if method in ("mcmc", "mle"):
        raise ValueError(f"method={method!r} needs all the rows in memory. With a DataLoader, use 'auto' or 'svi'.")
    if sample_rows is not None and not (isinstance(sample_rows, int) and sample_rows >= LEAST_ROWS):
        raise ValueError(f"sample_rows must be a whole number, {LEAST_ROWS} or more, not {sample_rows!r}.")
    refuse_stream(model)
