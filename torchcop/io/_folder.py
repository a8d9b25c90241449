"""The two files of a saved fit, written so that a kill at any moment leaves a whole one.

A new folder is made beside its destination and moved there. In an existing one, the new tensors first wait under
another name; replacing the description, which holds their hash, then switches fits in one step.
"""

import hashlib
import json
import os
import shutil
import tempfile
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import safetensors.torch
from torch import Tensor

from torchcop._files import write_new
from torchcop._version import __version__
from torchcop.data import DataError

FORMAT, FORMAT_VERSION = "torchcop-fit", 1

_DESCRIPTION, _TENSORS = "fit.json", "tensors.safetensors"
_NEXT_DESCRIPTION, _NEXT_TENSORS = f".{_DESCRIPTION}.next", f".{_TENSORS}.next"
_OWN_FILES = {_DESCRIPTION, _TENSORS, _NEXT_DESCRIPTION, _NEXT_TENSORS}
_FILE_BROWSERS = {".DS_Store", "Thumbs.db", "desktop.ini"}


def check_destination(path: str | os.PathLike[str], overwrite: bool) -> Path:
    """The folder that a save would write. Raises ``FileExistsError`` if the save would destroy something."""
    folder = Path(path).expanduser().resolve()
    if not folder.exists():
        return folder
    if not folder.is_dir() or not (held := {each.name for each in folder.iterdir()} - _FILE_BROWSERS) <= _OWN_FILES:
        raise FileExistsError(f"{path} exists, and holds something other than a saved fit. Choose another folder.")
    if held & {_DESCRIPTION, _TENSORS} and not overwrite:
        raise FileExistsError(f"{path} already holds a fit. Choose another folder, or pass overwrite=True.")
    return folder


def write_folder(folder: Path, description: Mapping[str, Any], tensors: dict[str, Tensor], overwrite: bool) -> None:
    payload = safetensors.torch.save(tensors)
    header = {"format": FORMAT, "format_version": FORMAT_VERSION, "torchcop_version": __version__}
    text = json.dumps({**header, **description, "tensors_sha256": _hash(payload)}, indent=1, allow_nan=False).encode()
    if check_destination(folder, overwrite).exists():
        _replace(folder, text, payload)
        return
    folder.parent.mkdir(parents=True, exist_ok=True)
    staging = Path(tempfile.mkdtemp(prefix=f".{folder.name}.", dir=folder.parent))
    try:
        # Inside the staging folder, whose own permissions are private.
        (new := staging / "new").mkdir()
        write_new(new / _TENSORS, payload)
        write_new(new / _DESCRIPTION, text)
        new.rename(folder)
    finally:
        shutil.rmtree(staging)


def read_folder(folder: Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
    try:
        description = _read_description(folder)
        payload = _waiting_tensors(folder) or (folder / _TENSORS).read_bytes()
    except OSError as error:
        raise DataError(f"{folder} is not a saved fit: {error}. Pass the folder that a fit was saved to.") from error
    if _hash(payload) != description.get("tensors_sha256"):
        raise DataError(f"{folder}: {_TENSORS} is cut short, or belongs to another fit. Copy or save the fit again.")
    try:
        return description, safetensors.torch.load(payload)
    except safetensors.SafetensorError as error:
        raise DataError(f"{folder}: {_TENSORS} is damaged ({error}). Save the fit again.") from error


def _read_description(folder: Path) -> dict[str, Any]:
    try:
        description = json.loads((folder / _DESCRIPTION).read_bytes())
    except (ValueError, RecursionError) as error:
        raise DataError(f"{folder}: {_DESCRIPTION} is cut short or damaged ({error}). Save the fit again.") from error
    if not isinstance(description, dict) or description.get("format") != FORMAT:
        raise DataError(f"{folder} is not a fit saved by torchcop. Pass the folder that a fit was saved to.")
    if not isinstance(version := description.get("format_version"), int) or version < 1:
        raise DataError(f"{folder}: {_DESCRIPTION} is damaged, and has no format version. Save the fit again.")
    if version > FORMAT_VERSION:
        raise DataError(
            f"{folder} has format version {version}, but torchcop {__version__} reads version {FORMAT_VERSION}. "
            "Upgrade torchcop."
        )
    return description


def _waiting_tensors(folder: Path) -> bytes | None:
    """The fit's tensors, if a save was killed after the switch and before it gave them their name."""
    with suppress(OSError, DataError):
        payload = (folder / _NEXT_TENSORS).read_bytes()
        if _hash(payload) == _read_description(folder).get("tensors_sha256"):
            return payload
    return None


def _replace(folder: Path, text: bytes, payload: bytes) -> None:
    _settle(folder)
    try:
        write_new(folder / _NEXT_TENSORS, payload)
        write_new(folder / _NEXT_DESCRIPTION, text)
        (folder / _NEXT_DESCRIPTION).replace(folder / _DESCRIPTION)
    finally:
        _settle(folder)


def _settle(folder: Path) -> None:
    """Finish a save that has switched fits, or clear away one that has not."""
    if _waiting_tensors(folder) is not None:
        (folder / _NEXT_TENSORS).replace(folder / _TENSORS)
    for name in (_NEXT_TENSORS, _NEXT_DESCRIPTION):
        (folder / name).unlink(missing_ok=True)


def _hash(payload: bytes) -> str:
    return hashlib.sha256(payload).hexdigest()
