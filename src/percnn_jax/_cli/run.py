"""`percnn run`: one experiment from a file, or one set-up on many inputs."""

import glob
import re
from argparse import Namespace
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import percnn_jax as pj
from percnn_jax._cli import learn
from percnn_jax._cli.arguments import parsed
from percnn_jax._cli.console import say, warn
from percnn_jax._cli.experiment import Keys, command_line, read_keys
from percnn_jax._errors import FitError, InputError
from percnn_jax._files.atomic import atomic_write
from percnn_jax._files.lock import LOCK, locked
from percnn_jax._files.paths import as_path
from percnn_jax._files.sheets import as_csv

TABLE = "results.csv"
_FIRST = ("input", "run", "status", "message")

Row = dict[str, Any]


def run(args: Namespace) -> None:
    path = as_path(args.file)
    keys, folder = read_keys(path), path.parent
    flags = [f"--{flag}" for flag in ("resume", "overwrite") if getattr(args, flag)]
    stated, each = keys.pop("out", path.stem), keys.pop("each", None)
    if not isinstance(stated, str):
        raise InputError(f"{path}: Expected out to be the name of a folder, got {stated!r}.")
    out = as_path(args.out) if args.out else folder / as_path(stated)

    def command(changes: Keys, into: Path) -> Namespace:
        return parsed([*command_line(keys | changes, folder), f"--out={into}", *flags])

    try:
        inputs = {"": {}} if each is None else _named([*_inputs(each, folder)])
        commands = {name: command(changes, out / name) for name, changes in inputs.items()}
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if each is None:
        learn.run(commands[""])
    else:
        _batch(commands, out)


def _batch(commands: Mapping[str, Namespace], out: Path) -> None:
    """They share one process, and so its compiled programs."""
    rows: list[Row] = []
    first = next(iter(commands.values()))
    with locked(out):
        if not (first.resume or first.overwrite) and any(p.name != LOCK for p in out.iterdir()):
            raise InputError(
                f"{out} exists already and is not empty. Choose another --out, or pass --resume to "
                "go on with its runs, or --overwrite to replace them."
            )
        for number, (name, args) in enumerate(commands.items(), 1):
            say(f"== {name} ({number} of {len(commands)})")
            rows.append(
                {"input": " ".join(args.data) or args.conditions, "run": name, **_row(args)}
            )
            _write_table(out / TABLE, rows)
            say("")
    say(f"Table: {out / TABLE}")
    failed = [row for row in rows if row["status"] in ("refused", "failed")]
    if len(failed) == len(rows):
        error = InputError if failed[0]["status"] == "refused" else FitError
        raise error(f"No input gave a result. The first: {failed[0]['message']}")
    if failed:
        warn(f"{len(failed)} of {len(rows)} inputs gave no result. The table says why.")


def _row(args: Namespace) -> Row:
    try:
        result = learn.run(args)
    except Exception as error:  # Whatever it is, the other inputs may be fine.
        known = isinstance(error, InputError | FitError)
        warn(message := str(error) if known else f"{type(error).__name__}: {error}")
        return {
            "status": "refused" if isinstance(error, InputError) else "failed",
            "message": message,
        }
    status = {
        "status": "warned" if result.warnings else "done",
        "message": " ".join(result.warnings),
    }
    return dict(_numbers(result)) | status


def _numbers(result: "pj.Result") -> Iterator[tuple[str, Any]]:
    named = {
        name: (value, result.intervals.get(name)) for name, value in result.coefficients.items()
    }
    named |= {name: (row["value"], row["interval"]) for name, row in result._estimates().items()}
    for name, (value, interval) in named.items():
        name = f"{name} (coefficient)" if name in (*_FIRST, "misfit") else name
        yield from zip((name, f"{name}_low", f"{name}_high"), (value, *(interval or ())))
    yield "misfit", result.metrics.get("misfit")
    if result.task != "identify":
        yield "equations", result.text().replace("\n", "; ")


def _write_table(path: Path, rows: Sequence[Row]) -> None:
    columns = list(dict.fromkeys([*_FIRST, *(key for row in rows for key in row)]))
    with atomic_write(path) as file:
        file.write(as_csv([columns, *([row.get(key) for key in columns] for row in rows)]))


def _inputs(each: Any, folder: Path) -> Iterator[Keys]:
    if not isinstance(each, list) or not each:
        raise InputError('Expected each to list the inputs, as in each = ["a.csv", "more/*.csv"].')
    for entry in each:
        if isinstance(entry, str) and not (folder / entry).exists():
            yield from (
                {"data": match} for match in sorted(glob.glob(entry, root_dir=folder)) or [entry]
            )
        elif isinstance(entry, dict) and entry.keys() & {"out", "each"}:
            raise InputError("An entry of each cannot have its own out or each. Give it a name.")
        else:
            yield dict(entry) if isinstance(entry, dict) else {"data": entry}


def _named(inputs: Sequence[Keys]) -> dict[str, Keys]:
    """By their folders' names, which stay the same as long as the list does."""
    named, counts = {}, Counter([TABLE])
    for entry in inputs:
        data = entry.get("data") or entry.get("conditions") or "run"
        name = entry.pop("name", Path(str(data[0] if isinstance(data, list) else data)).stem)
        name = stem = re.sub(r"[^\w.-]+", "_", str(name)).strip(".")[:100] or "run"
        while counts[name.casefold()]:
            counts[stem.casefold()] += 1
            name = f"{stem}-{counts[stem.casefold()]}"
        counts[name.casefold()] += 1
        named[name] = entry
    return named
