"""The folder in which a fit keeps its progress.

``checkpoint.json`` says which fit it is. Each ``.state`` file is a SHA-256 digest, of that and of the rest of the file,
followed by plain data that ``torch.load(weights_only=True)`` reads.
"""

import contextlib
import hashlib
import io
import json
import os
import pickle
import secrets
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from torchcop._files import write_new
from torchcop._version import __version__
from torchcop.data import DataError

_FORMAT, _DESCRIPTION, _UNFINISHED = "torchcop-checkpoint", "checkpoint.json", ".torchcop-unfinished"
# Seconds between writes. Within these, a kill loses a tenth of the run at most, and writing takes a twentieth.
_SHORTEST, _LONGEST = 2.0, 60.0
_SHARE_AT_RISK, _SHARE_WRITING = 0.1, 0.05
_ABANDONED = 3600.0
_START_AGAIN = "Delete the folder to start again, or choose another."


class Checkpoint:
    """Reads and writes named states. With no folder, it keeps nothing. Nothing is written before the first state.

    Attributes:
        recorded: What tells the folder's fit from any other.
    """

    def __init__(self, folder: str | os.PathLike[str] | None = None) -> None:
        self.folder = None if folder is None else Path(folder).expanduser().resolve()
        self.recorded: dict[str, Any] = {}
        self._began = self._written = time.monotonic()
        self._cost = 0.0
        if self.folder is not None and self.folder.exists():
            self._open(self.folder)
        self._is_new = not self.recorded
        self.claim({"torchcop version": __version__})

    def claim(self, identity: Mapping[str, Any]) -> None:
        """Say more of which fit this is, and refuse a folder that holds another."""
        identity = json.loads(json.dumps(identity))
        if self._is_new:
            self.recorded |= identity
        for name, value in identity.items():
            if (stored := self.recorded.get(name)) != value:
                values = "" if name.startswith(("model's", "data", "guide")) else f" ({stored!r} then, {value!r} now)"
                raise DataError(
                    f"{self.folder} is the checkpoint of another fit, which differs in its {name}{values}. Repeat "
                    "that call to resume it, or choose another folder."
                )

    def is_due(self) -> bool:
        now = time.monotonic()
        interval = min(max(_SHARE_AT_RISK * (now - self._began), _SHORTEST), _LONGEST)
        return self.folder is not None and now - self._written >= max(interval, self._cost / _SHARE_WRITING)

    def read(self, name: str) -> Any:
        """The state, or None if there is none."""
        if self.folder is None or not (path := self.folder / f"{name}.state").exists():
            return None
        content = path.read_bytes()
        if content[:32] != self._digest(name, content[32:]):
            raise DataError(f"{path} is cut short or damaged, or belongs to another fit. {_START_AGAIN}")
        try:
            return torch.load(io.BytesIO(content[32:]), weights_only=True)
        except (pickle.UnpicklingError, RuntimeError, EOFError) as error:
            raise DataError(f"{path} is damaged: it is not plain data that torch can read. {_START_AGAIN}") from error

    def write(self, name: str, state: Any) -> None:
        if self.folder is None:
            return
        began, buffer = time.monotonic(), io.BytesIO()
        torch.save(state, buffer)
        if not (self.folder / _DESCRIPTION).exists():
            self.folder.mkdir(parents=True, exist_ok=True)
            _replace(self.folder / _DESCRIPTION, json.dumps({"format": _FORMAT, **self.recorded}, indent=1).encode())
        _replace(self.folder / f"{name}.state", self._digest(name, buffer.getbuffer()), buffer.getbuffer())
        self._written = time.monotonic()
        self._cost = self._written - began

    def _digest(self, name: str, payload: bytes | memoryview) -> bytes:
        digest = hashlib.sha256(json.dumps([name, self.recorded], sort_keys=True).encode())
        digest.update(payload)
        return digest.digest()

    def _open(self, folder: Path) -> None:
        foreign = FileExistsError(f"{folder} holds something other than a checkpoint. Choose a new or empty folder.")
        if not folder.is_dir():
            raise foreign
        unfinished = {each for each in folder.iterdir() if each.name.endswith(_UNFINISHED)}
        if set(folder.iterdir()) - unfinished:
            try:
                description = json.loads((folder / _DESCRIPTION).read_bytes())
            except OSError:
                raise foreign from None
            except (ValueError, RecursionError) as error:
                raise DataError(f"{folder / _DESCRIPTION} is cut short or damaged. {_START_AGAIN}") from error
            if not isinstance(description, dict) or description.pop("format", None) != _FORMAT:
                raise foreign
            self.recorded = description
        for each in unfinished:
            with contextlib.suppress(FileNotFoundError):
                if time.time() - each.stat().st_mtime > _ABANDONED:
                    each.unlink()


def _replace(path: Path, *contents: bytes | memoryview) -> None:
    """At every moment the file is wholly the old one or wholly the new."""
    staging = path.with_name(f".{path.name}.{secrets.token_hex(4)}{_UNFINISHED}")
    try:
        write_new(staging, *contents)
        staging.replace(path)
    finally:
        staging.unlink(missing_ok=True)
