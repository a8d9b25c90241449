"""One function that fits every model."""

import importlib
import secrets
from collections.abc import Sequence
from typing import Any

import torch

from torchcop._imports import clean_import
from torchcop.models import Model
from torchcop.training._guides import GuideChoice, copy_together
from torchcop.training._isolation import local_pyro, seeded
from torchcop.training.inference import Sampling, conclude
from torchcop.training.posterior import Posterior

_METHODS = ("auto", "svi", "mcmc", "mle")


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
    accelerator: str | None = None,
    devices: int | str | Sequence[int] | None = None,
    strategy: Any = "auto",
) -> Posterior:
    """Fit a copy of a model. The fitted copy, with any network trained, is ``posterior.model``.

    Args:
        model: A model of ``tc.models``.
        y: The response: a tensor, an array or a pandas object, with one row for each observation.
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
        accelerator: For Lightning. By default, where the data are.
        devices: For Lightning. By default, one.
        strategy: For Lightning.

    Raises:
        DataError: The data cannot be used. The message names the column, the row and the cure.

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
    sampling = Sampling(chains, draws, warmup, max_time, progress)
    seed = secrets.randbits(32) if seed is None else int(seed)
    device = next((each.device for each in (y, x) if isinstance(each, torch.Tensor)), torch.device("cpu"))
    if accelerator is None:
        accelerator, devices = device.type, devices or (None if device.index is None else [device.index])
    if accelerator in ("cuda", "gpu") and not torch.cuda.is_available():
        raise ValueError(f"accelerator={accelerator!r} needs a CUDA device, and torch finds none. Use 'cpu'.")
    model, guide = copy_together(model, guide)
    # torch loads it on first use, in the middle of a fit.
    with clean_import():
        importlib.import_module("sympy")

    with seeded(seed, cuda=accelerator != "cpu"), torch.enable_grad():
        data = model.prepare(y, x)
        direct = method in ("mcmc", "mle") or (method == "auto" and model.needs_mcmc) or not model.has_unknowns
        if direct and not model.has_weights and accelerator == device.type:
            with local_pyro():
                return conclude(method, model, data, None, sampling, {"seed": seed})

        from torchcop.training._trainer import CopulaModule, train

        module = CopulaModule(model, guide, learning_rate=learning_rate)
        module._adopt(data)
        train(module, steps, batch_size, progress, accelerator=accelerator, devices=devices or 1, strategy=strategy)
        return module._conclude(method, sampling, {"seed": seed})
