"""`percnn show DATA`: what was understood of the measurements, and a picture of them."""

import re
from argparse import Namespace

import numpy as np

from percnn_jax._cli.console import say, warn
from percnn_jax._cli.reading import reading_flags
from percnn_jax._data.contradictions import boundary_warnings
from percnn_jax._data.describe import describe
from percnn_jax._data.lattice import OffGridError
from percnn_jax._data.measurements import Data
from percnn_jax._files.paths import as_path
from percnn_jax._readers.agreement import agree
from percnn_jax._readers.folders import PREVIEW
from percnn_jax._readers.formats import stem
from percnn_jax._readers.gridding import to_data
from percnn_jax._readers.limits import MAX_VALUES
from percnn_jax._readers.lines import positions
from percnn_jax._readers.load import read_bars
from percnn_jax._readers.options import Options
from percnn_jax._readers.record import Record
from percnn_jax._readers.selection import units_of
from percnn_jax._readers.sources import open_records, source_of
from percnn_jax._readers.values import Cut, read_values
from percnn_jax._readers.writers import Frames
from percnn_jax._report.text import with_unit


def show_data(args: Namespace) -> None:
    flags = reading_flags(args)
    wall, options = flags.pop("wall"), Options.parse(**flags, sigma=args.sigma or None)
    source = source_of(args.data or None, options)
    with open_records(source, options) as opened:
        records = agree(opened, options)
        try:
            data = to_data(source, records, options, args.boundary, wall)
        except OffGridError:  # It cannot be fitted, but seeing how it was read may tell why.
            _show_as_it_lies(records[0], args)
            raise
    if args.sigma:
        data = read_bars(data, args.sigma, source, options)
    say(*describe(data, walls=args.boundary is not None))
    for warning in boundary_warnings(data) if args.boundary else ():
        warn(warning)
    _draw(Frames(data.t, data.coordinates, data.fields, data.values[0], data.units), data, args)


def _show_as_it_lies(record: Record, args: Namespace) -> None:
    units, axes = units_of(record), [positions(axis) for axis in record.axes.values()]
    say(f"Fields: {', '.join(with_unit(name, units) for name in record.fields)}")
    for name, points in zip("txyz", axes):
        ends = f"{points.min():.6g} to {points.max():.6g}"
        say(f"{with_unit(name, units)}: {len(points)} value(s) from {ends}")
    say(*(f"Note: {note}" for note in dict.fromkeys(record.notes)))
    if (
        record.space
        and len(record.fields) * np.prod(list(map(len, axes)), dtype=float) < MAX_VALUES
    ):
        frames, *space = map(np.argsort, axes)
        values, _ = read_values([record], [frames], [Cut(space, [1] * len(space))])
        t, *coordinates = map(np.sort, axes)
        _draw(Frames(t, coordinates, list(record.fields), values[0], units), None, args)


def _draw(frames: Frames, data: Data | None, args: Namespace) -> None:
    from percnn_jax._report.preview import is_preview, write_preview

    name = stem(as_path([*args.data, args.conditions][0]).absolute())
    path = as_path(args.out or (re.sub(r"[*?]", "", name) or "data") + PREVIEW)
    write_preview(frames, data, path, overwrite=args.overwrite or is_preview(path))
    say(f"Picture: {path}")
