"""Paths as users write them."""

import os
import re
from pathlib import Path

from percnn_jax._errors import InputError


def as_path(path: str | os.PathLike[str]) -> Path:
    """With `~` expanded. `Path.expanduser` would raise on a name such as Excel's `~$a.xlsx`."""
    return Path(os.path.expanduser(path))


def is_remote(path: str | os.PathLike[str]) -> bool:
    """Whether it starts as `gs://bucket` does. `Path` would make a local folder `gs:` of that."""
    return bool(re.match(r"[A-Za-z][A-Za-z0-9+.-]+://", os.fspath(path)))


def check_local(path: str | os.PathLike[str]) -> None:
    if is_remote(path):
        raise InputError(
            f"{path} is no local path, and only checkpoints can lie in a bucket. Write to a local "
            "folder, and copy that."
        )
