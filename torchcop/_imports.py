"""Importing a library without changing the process's global state."""

import random
import warnings
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def clean_import() -> Iterator[None]:
    """Undo what importing Lightning, GPyTorch or SymPy does: add warning filters, and draw from Python's generator."""
    state = random.getstate()
    with warnings.catch_warnings():
        yield
    random.setstate(state)
