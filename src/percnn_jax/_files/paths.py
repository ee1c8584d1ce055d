"""Paths as users write them."""

import os
from pathlib import Path


def as_path(path: str | os.PathLike[str]) -> Path:
    """With `~` expanded. `Path.expanduser` would raise on a name such as Excel's `~$a.xlsx`."""
    return Path(os.path.expanduser(path))
