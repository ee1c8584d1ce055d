"""The exports of Tecplot and COMSOL that aren't rows under a header."""

import math
import re

import numpy as np
import pandas as pd
from jaxtyping import Float

from percnn_jax._errors import InputError
from percnn_jax._readers.limits import check_values
from percnn_jax._readers.roles import role_of
from percnn_jax._readers.tables.sheet import Sheet
from percnn_jax._readers.times.stamps import stamp_in
from percnn_jax._readers.times.written import is_time

_ZONE = re.compile(r"^[ \t]*ZONE\b", re.I | re.M)
_NUMBERS = re.compile(r"^[ \t]*[-+.]?\d", re.M)
_SETTING = re.compile(r'\b(\w+) *= *("[^"]*"|\([^()]*\)|[^\s,]+)')


def tecplot(raw: bytes) -> Sheet | None:
    """ASCII zones in point or block order, one below the other; `None` for any other text."""
    if not re.search(rb"^[ \t]*VARIABLES *=", raw[:10_000], re.I | re.M):
        return None
    preamble, *zones = _ZONE.split(re.sub(r"(?m)^[ \t]*#.*", "", raw.decode()))
    if not zones:
        return None
    listed = re.split(r"(?i)VARIABLES *=", preamble)[-1]
    listed = re.split(r"(?im)^[ \t]*(?:TITLE|FILETYPE|\w*AUXDATA)", listed)[0]
    names = [name.strip("\"'") for name in re.findall(r"\"[^\"]*\"|'[^']*'|[^\s,]+", listed)]
    blocks: list[np.ndarray] = []
    remarks, line = {}, 0
    for zone in zones:
        start = found.start() if (found := _NUMBERS.search(zone)) else len(zone)
        settings = {key.upper(): value.strip('"') for key, value in _SETTING.findall(zone[:start])}
        blocks.append(_zone(zone[start:], settings, len(names), blocks))
        title = settings.get("T", "")
        bare = re.fullmatch(r"\s*[-+]?\d*\.\d+([eE][-+]?\d+)?\s*", title) or is_time(title)
        stated = settings.get("SOLUTIONTIME", "").upper().replace("D", "E")
        if time := stated or stamp_in(title) or (bare and title):
            remarks[line] = f"t = {time}"
        line += len(blocks[-1])
    cells = pd.DataFrame(np.concatenate(blocks), index=np.arange(line) + 1)
    timed = len(remarks) == len(zones) and not any(role_of(n) == "t" and n != "T" for n in names)
    return Sheet(cells, names, remarks if timed else {})


def _zone(
    text: str, settings: dict[str, str], count: int, earlier: list[np.ndarray]
) -> Float[np.ndarray, "point variable"]:
    if "CELLCENTERED" in settings.get("VARLOCATION", "").upper() or "PASSIVEVARLIST" in settings:
        raise InputError("The zones have cell-centred or passive variables. Export all at nodes.")
    shared = _shared(settings.get("VARSHARELIST", ""), count)
    own = [i for i in range(count) if i not in shared]
    numbers = _numbers(re.split(r"(?im)^[ \t]*(?:TEXT|GEOMETRY)\b", text)[0])
    sizes = [int(settings[key]) for key in ("I", "J", "K", "N", "NODES") if key in settings]
    points = math.prod(sizes) if sizes else len(numbers) // max(len(own), 1)
    ordered = not {"N", "NODES"} & set(settings)  # A mesh lists its elements after the values.
    if len(numbers) < points * len(own) or (ordered and len(numbers) > points * len(own)):
        raise InputError(
            f"A zone has {len(numbers)} numbers for {points} points of {len(own)} variables, so "
            "the file seems cut short or damaged. Export it again."
        )
    check_values(points * count * (len(earlier) + 1))
    numbers = numbers[: points * len(own)]
    packing = settings.get("DATAPACKING") or settings.get("F")
    # Without a word on it, Tecplot's default changed over the years, but the lines tell.
    widths = {len(line.replace(",", " ").split()) for line in text.strip().split("\n")[:points]}
    in_blocks = "BLOCK" in packing.upper() if packing else widths != {len(own)}
    block = np.empty((points, count))
    block[:, own] = numbers.reshape(len(own), -1).T if in_blocks else numbers.reshape(-1, len(own))
    for variable, zone in shared.items():
        block[:, variable] = earlier[zone][:, variable]
    return block


def _shared(text: str, count: int) -> dict[int, int]:
    """The zone that each shared variable comes from, as in `([1-2]=1)`."""
    shared: dict[int, int] = {}
    for listed, zone in re.findall(r"\[([^\[\]]*)\](?: *= *(\d+))?", text):
        for first, last in re.findall(r"(\d+)(?:-(\d+))?", listed):
            variables = range(int(first) - 1, min(int(last or first), count))
            shared |= dict.fromkeys(variables, int(zone or 0) - 1)
    return shared


def _numbers(text: str) -> Float[np.ndarray, " number"]:
    words = re.sub(r"(?<=[\d.])[dD]", "e", text).replace(",", " ").split()
    if "*" not in text:
        return np.array(words, float)
    parts = [word.rpartition("*") for word in words]  # 3*1.5 is 1.5 three times.
    repeats = [int(count or 1) for count, _, _ in parts]
    check_values(sum(repeats))
    return np.repeat(np.array([value for _, _, value in parts], float), repeats)


def comsol_grid(raw: bytes) -> Sheet | None:
    """The "Grid" format: a line for each axis, then a block for each expression and time."""
    if not re.search(rb"^% Grid *$", raw[:10_000], re.M):
        return None
    preamble, rest = re.split(r"(?m)^% Grid *$", raw.decode(), maxsplit=1)
    grid, *blocks = re.split(r"(?m)^% Data *\n% *(.*)\n", rest)
    axes = [_numbers(line) for line in grid.strip().split("\n")[:3]]
    check_values(math.prod(map(len, axes)) * (len(blocks) + 1))
    mesh = np.meshgrid(*axes[::-1], indexing="ij")[::-1]  # x runs fastest.
    columns = [*(own.ravel() for own in mesh), *map(_numbers, blocks[1::2])]
    cells = pd.DataFrame(np.column_stack(columns), index=np.arange(mesh[0].size) + 1)
    names = [*"xyz"[: len(axes)], *(name.strip() for name in blocks[::2])]
    return Sheet(cells, names, {-i: line for i, line in enumerate(preamble.split("\n"))})
