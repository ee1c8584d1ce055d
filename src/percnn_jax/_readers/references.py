"""`NAME`, `FILE` and `FILE:NAME`: where an input or a mask is kept."""

import os
from pathlib import Path
from typing import NamedTuple

from percnn_jax._files.paths import as_path


class Reference(NamedTuple):
    path: Path | None
    """`None` for the data's own files."""
    name: str | None
    """Of the variable or column, where that is stated."""

    @classmethod
    def parse(cls, text: str | os.PathLike[str]) -> "Reference":
        """Both a path and a column's name may hold colons, so what exists decides."""
        if not isinstance(text, str):
            return cls(as_path(text), None)
        cuts = [len(text), *(i for i in reversed(range(len(text))) if text[i] == ":")]
        parts = [(os.path.expanduser(text[:cut]), text[cut + 1 :].strip()) for cut in cuts if cut]
        present = (part for part in parts if os.path.exists(part[0]))
        # A sheet or a group lies inside a file, and a mistyped file has to be reported as one.
        likely = (part for part in reversed(parts) if _looks_like_a_file(part[0]))
        path, name = next(present, None) or next(likely, (None, text.removeprefix(":")))
        return cls(Path(path) if path else None, name or None)


def _looks_like_a_file(text: str) -> bool:
    return any(Path(part).suffix[1:2].isalpha() for part in Path(text).parts) and "(" not in text
