"""A command line as a TOML file, and back. Its keys are the flags, and its paths start from it."""

import difflib
import json
import os
import re
import tomllib
from argparse import Action
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from percnn_jax._cli.arguments import TASKS, task_parser
from percnn_jax._errors import InputError
from percnn_jax._files.atomic import atomic_write
from percnn_jax._files.paths import as_path
from percnn_jax._files.run_folder import EXPERIMENT, EXPERIMENT_HEADER
from percnn_jax._readers.times.lists import names_a_file

Keys = dict[str, Any]

_MOST_BYTES = 10**6
_PATHS = ("data", "out", "conditions", "initial", "flat", "dark", "validation")
_NUMBER = re.compile(r"-?(0|[1-9][0-9]{0,14})(\.[0-9]+)?([eE][-+]?[0-9]+)?")


def read_keys(path: Path) -> Keys:
    try:
        if path.stat().st_size > _MOST_BYTES:
            raise ValueError(f"it has over {_MOST_BYTES:,} bytes")
        return tomllib.loads(path.read_text("utf-8-sig"))
    except (OSError, ValueError, RecursionError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read {path}: {reason}. Give a TOML file of flags.") from error


def command_line(keys: Keys, folder: Path) -> list[str]:
    """For a file in this folder."""
    keys = {key.replace("_", "-"): value for key, value in keys.items()}
    task = keys.pop("task", "identify" if "equation" in keys else None)
    if not isinstance(task, str) or task not in TASKS:
        raise InputError(f'Expected a line such as task = "fit", with one of {", ".join(TASKS)}.')
    actions, line = _actions(task), [task]
    for key in sorted(keys, key="data".__ne__):
        if key not in actions:
            near = difflib.get_close_matches(key, actions, 1)
            remedy = f"Did you mean {near[0]!r}?" if near else f"See percnn {task} --help."
            raise InputError(f"There is no key {key!r} for {task}. {remedy}")
        if actions[key].nargs == 0:
            if not isinstance(keys[key], bool):
                raise InputError(f"Expected {key} to be true or false, got {keys[key]!r}.")
            line += [f"--{key}"] * keys[key]
            continue
        words = [_moved(key, word, folder, Path()) for word in _words(key, keys[key])]
        if actions[key].nargs is None:
            if len(words) != 1 and not isinstance(actions[key].default, list):
                raise InputError(f"Expected one value for {key}, got {keys[key]!r}.")
            line += [f"--{key}={word}" for word in words]
        elif words:
            line += [*[f"--{key}"] * (key != "data"), *words]
    return line


def record(line: Sequence[str], run: Path) -> None:
    """Write the file that repeats this command line, unless the folder has one."""
    parser, actions = task_parser(line[0], typed=False), _actions(line[0])
    given = vars(parser.parse_args(line[1:])) | {"out": os.path.relpath(run.resolve())}
    rows = [EXPERIMENT_HEADER, f'task = "{line[0]}"']
    for key, action in actions.items():
        if key in ("resume", "overwrite") or (value := given[action.dest]) == action.default:
            continue
        if isinstance(value, list):
            text = ", ".join(_literal(_moved(key, word, Path(), run)) for word in value)
            rows += [f"{key} = [{text}]"] * bool(value)
        else:
            text = "true" if action.nargs == 0 else _literal(_moved(key, value, Path(), run))
            rows.append(f"{key} = {text}")
    if not (path := run / EXPERIMENT).exists():
        with atomic_write(path) as file:
            file.write("\n".join([*rows, ""]).encode(errors="backslashreplace"))


def _actions(task: str) -> dict[str, Action]:
    actions = [action for action in task_parser(task)._actions if action.dest != "help"]
    keys = ((action.option_strings or [action.dest])[0].removeprefix("--") for action in actions)
    return dict(zip(keys, actions))


def _words(key: str, value: Any) -> Iterator[str]:
    """A table stands for NAME=VALUE, and a pair within it for an interval or a prior."""

    def word(entry: Any) -> str:
        if isinstance(entry, list) and len(entry) == 2:
            return ("+-" if key == "prior" else ":").join(map(word, entry))
        plain = isinstance(entry, str | int | float) and not isinstance(entry, bool)
        if not plain or str(entry).startswith("--"):
            raise InputError(f"Expected text or numbers for {key}, got {entry!r}.")
        return str(entry)

    if isinstance(value, Mapping):
        yield from (f"{word(name)}={word(entry)}" for name, entry in value.items())
    else:
        yield from map(word, value if isinstance(value, list) else [value])


def _moved(key: str, word: str, source: Path, target: Path) -> str:
    """With any path in it, which starts from the source, starting from the target."""

    def moved(path: str) -> str:
        if (given := as_path(path)).is_absolute():
            return path
        relative = os.path.relpath((source / given).resolve(), target.resolve())
        return os.path.join(".", relative) if relative[0] in "-~" else relative

    if key in _PATHS:
        return word if key == "validation" and _NUMBER.fullmatch(word) else moved(word)
    if key == "times":
        return moved(word) if names_a_file(word, source) else word
    if key not in ("inputs", "mask"):
        return word
    name, equals, reference = word.partition("=") if key == "inputs" else ("", "", word)
    cuts = [len(reference), *(i for i in reversed(range(len(reference))) if reference[i] == ":")]
    for cut in filter(None, cuts):  # As for the readers, what exists tells a file from a column.
        if os.path.exists(source / as_path(reference[:cut].strip())):
            return f"{name}{equals}{moved(reference[:cut].strip())}{reference[cut:]}"
    return word


def _literal(word: str) -> str:
    """A number stays text if it would read back as other text, as a column called 1.10 would."""
    if _NUMBER.fullmatch(word) and str(json.loads(word)) == word:
        return word
    return json.dumps(word, ensure_ascii=False).replace("\x7f", r"\u007f")
