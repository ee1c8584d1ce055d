"""A finished run on disk: `result.json`, and the arrays that it names."""

import hashlib
import io
import json
import math
import os
import re
import zipfile
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from percnn_jax._errors import InputError
from percnn_jax._files.atomic import atomic_write
from percnn_jax._files.lock import locked
from percnn_jax._files.products import remove_products

FORMAT = 4
SUMMARY, CHECKPOINT, EXPERIMENT = "result.json", "checkpoint", "experiment.toml"
EXPERIMENT_HEADER = "# `percnn run` repeats this run. Give it another --out, or --overwrite."
_ARRAYS = re.compile(r"model-[0-9a-f]{12}\.npz")


def write_run(
    folder: str | os.PathLike[str],
    summary: Mapping[str, Any],
    arrays: Mapping[str, Any],
    *,
    overwrite: bool,
) -> None:
    """Write the arrays under a name of their own, then the summary, which commits the run."""
    index = Path(folder) / SUMMARY
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **arrays)
    name = _name_for(buffer.getvalue())
    stream = io.StringIO()  # `dumps` would hold each number as a string of its own.
    json.dump({"format": FORMAT, **summary, "arrays": name}, stream, indent=2, allow_nan=False)
    text = stream.getvalue()
    with locked(folder):
        if index.exists() and not overwrite:
            raise InputError(
                f"{folder} holds a run already. Choose another folder, or overwrite it."
            )
        with atomic_write(index.with_name(name)) as file:
            file.write(buffer.getvalue())
        with atomic_write(index) as file:
            file.write(f"{text}\n".encode())
            # Before the commit, so that the old report never stands beside the new result.
            if overwrite:
                remove_products(index.parent)
            if overwrite and _is_ours(command := index.with_name(EXPERIMENT)):
                command.unlink()
        for path in index.parent.iterdir():
            if overwrite and _ARRAYS.fullmatch(path.name) and path.name != name:
                path.unlink()


def _is_ours(experiment: Path) -> bool:
    """Whether the command wrote this file, and not the user."""
    with suppress(OSError), experiment.open("rb") as file:
        return file.read(len(EXPERIMENT_HEADER)) == EXPERIMENT_HEADER.encode()
    return False


def read_run(folder: str | os.PathLike[str]) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    index = Path(folder) / SUMMARY
    try:
        finished, unfinished = index.is_file(), (index.parent / CHECKPOINT).is_dir()
    except OSError as error:
        raise InputError(f"Cannot read {folder}: {error.strerror}. Name a run folder.") from error
    if not finished:
        remedy = "Resume it with --resume" if unfinished else "Name a run folder"
        raise InputError(f"{folder} holds no finished run: result.json is missing. {remedy}.")
    try:
        summary = _parsed(index.read_bytes())
        if summary["format"] > FORMAT:
            raise InputError(
                f"{folder} has format {summary['format']}, and this version reads up to {FORMAT}. "
                "Upgrade percnn_jax."
            )
        name = summary["arrays"]
        content = index.with_name(name).read_bytes()
        if _name_for(content) != name:
            raise ValueError(f"{name} does not match its checksum")
        with np.load(io.BytesIO(content), allow_pickle=False) as archive:
            return summary, dict(archive)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, zipfile.BadZipFile) as error:
        raise damaged(folder, error) from error


def _parsed(content: bytes) -> dict[str, Any]:
    def finite(text: str) -> float:
        if not math.isfinite(number := float(text)):
            raise ValueError(f"it holds {text}")
        return number

    try:
        summary = json.loads(content, parse_float=finite, parse_constant=finite)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"result.json is cut short, or is not JSON ({error})") from error
    keys = summary if isinstance(summary, dict) else {}
    if not isinstance(keys.get("format"), int):
        raise ValueError("result.json does not state its format")
    if keys["format"] <= FORMAT and not _ARRAYS.fullmatch(str(keys.get("arrays"))):
        raise ValueError("result.json does not name its arrays")
    return summary


def damaged(folder: str | os.PathLike[str], error: Exception) -> InputError:
    cause = f"{error} is missing" if isinstance(error, KeyError) else str(error).rstrip(".")
    return InputError(f"The run in {folder} is damaged: {cause}. Restore it, or fit again.")


def _name_for(content: bytes) -> str:
    return f"model-{hashlib.sha256(content).hexdigest()[:12]}.npz"
