"""Contexts that keep a fit from changing the process's global state."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

import pyro
import torch
from torch.distributions import Distribution


@contextmanager
def seeded(seed: int | None, cuda: bool) -> Iterator[None]:
    """Run from this seed, or with None from the present state, and put the caller's generators back afterwards."""
    devices = range(torch.cuda.device_count() if cuda else 0)
    with torch.random.fork_rng(devices=devices):
        if seed is not None:
            torch.default_generator.manual_seed(seed)
            if devices:
                torch.cuda.manual_seed_all(seed)
        yield


def random_state() -> list[torch.Tensor]:
    """Of the host's generator, and of those of any CUDA devices in use."""
    return [torch.get_rng_state(), *(torch.cuda.get_rng_state_all() if torch.cuda.is_initialized() else ())]


def set_random_state(state: list[torch.Tensor]) -> None:
    torch.set_rng_state(state[0])
    for device, each in enumerate(state[1 : 1 + torch.cuda.device_count()]):
        torch.cuda.set_rng_state(each, device)


@contextmanager
def local_pyro() -> Iterator[None]:
    """Use an empty parameter store, and skip validation, which reads values on the host."""
    checks = {name: False for name in pyro.settings.get() if name.startswith("validate_")}
    validate_args = Distribution._validate_args
    # Not module_local_params, which works only for guides that were also constructed under it.
    with pyro.settings.context(**checks), pyro.get_param_store().scope():
        Distribution.set_default_validate_args(False)
        try:
            yield
        finally:
            Distribution.set_default_validate_args(validate_args)


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Silence Lightning's notes on the hardware and on its own settings."""
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
