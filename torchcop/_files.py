"""The step that every atomic write shares."""

import os
from pathlib import Path


def write_new(path: Path, *contents: bytes | memoryview) -> None:
    """Make a file that does not exist yet, and wait until it is on the disk, so that it is safe to move into place."""
    with path.open("xb") as file:
        file.writelines(contents)
        file.flush()
        os.fsync(file.fileno())
