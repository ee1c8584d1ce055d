"""`load_data`: measurements from files."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from percnn_jax._data.aliases import as_called, named_in
from percnn_jax._data.bars import Sigma, with_bars
from percnn_jax._data.measurements import Data, conditions_of
from percnn_jax._errors import InputError
from percnn_jax._numerics.boundaries import WallPosition
from percnn_jax._readers.agreement import agree
from percnn_jax._readers.gridding import to_data
from percnn_jax._readers.options import Options
from percnn_jax._readers.record import Record
from percnn_jax._readers.sources import on_behalf_of, open_records, source_of


def load_data(
    source: Any = None,
    *,
    boundary: str,
    wall: WallPosition | None = None,
    time: str | None = None,
    space: str | Sequence[str] | None = None,
    fields: str | Sequence[str] | None = None,
    trajectory: str | None = None,
    axes: str | Sequence[str] | None = None,
    columns: Sequence[str] | None = None,
    times: Sequence[float | str] | str | os.PathLike[str] | None = None,
    positions: Sequence[float | str] | None = None,
    dx: float | str | Sequence[float | str] | None = None,
    dt: float | str | None = None,
    time_unit: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    missing: float | str | Sequence[float | str] | None = None,
    stride: int | Sequence[int] = 1,
    window: Sequence[float | None] | None = None,
    crop: str | Sequence[str | slice | Sequence[int | None]] | None = None,
    bin: int | Sequence[int] = 1,
    time_stride: int | str | None = None,
    time_bin: int | str | None = None,
    radial_average: Sequence[float] | None = None,
    flat: str | os.PathLike[str] | None = None,
    dark: str | os.PathLike[str] | None = None,
    domain: Sequence[Sequence[float]] | None = None,
    geometry: Literal["cartesian", "radial", "spherical"] = "cartesian",
    mask: str | os.PathLike[str] | ArrayLike | None = None,
    inputs: str | Sequence[str] | Mapping[str, Any] | None = None,
    sigma: Sigma | None = None,
    conditions: str | os.PathLike[str] | Mapping[str, Sequence[Any]] | None = None,
) -> Data:
    """Read measurements from arrays, tables, images or video. `data.notes` says what was assumed.

    Args:
        source: A file, a folder or an xarray Dataset, or a list of these. Files that each hold one
            snapshot are one trajectory; otherwise each adds its own.
        boundary: Such as `"periodic"` or `"neumann, x- = dirichlet(1)"`.
        wall: `"point"` if the walls lie on the outermost points, `"face"` if beyond them.
        time, space, trajectory: The variables, dimensions or columns with these roles, where
            their names don't make it plain.
        fields: The variables or columns to read. `"u=a,b,c"` reads three as replicates of `u`.
        axes: The order of an array's axes, such as `"t,y,x,field"`.
        columns: Names for the columns of a table that has no header.
        times: The time of each file or frame, or a text file that lists them.
        positions: Of the sensors, where each has a column, a row or a file.
        dx, dt: The steps of axes that have no coordinates. These and `positions` may have a unit,
            as `"0.5um"` and `"30s"` have.
        time_unit: What dates, clock times and other units of time are converted to, such as `"h"`.
        date_order: `"dmy"`, `"mdy"` or `"ymd"`, for dates that can be read in several ways.
        decimal: A table's decimal mark, `"."` or `","`, where its numbers don't show it.
        missing: Numbers or cells that stand for a missing value.
        stride: Keep every k-th point in space.
        window: Keep the times from `window[0]` to `window[1]`. `None` leaves an end open.
        crop: The points to keep along each axis, x first, as in `[(10, 200), (40, 300)]`.
        bin: Average this many points along each axis.
        time_stride, time_bin: Keep one frame in so many, or average so many. With a unit, as in
            `"10min"`, they are the frames in so long a time.
        radial_average: A centre `(x, y[, z])`. The data become the means over rings or shells
            about it, and `domain` gives their radii.
        flat, dark: Images of the lighting and of the camera's offset. Each frame becomes
            (frame − dark) / (flat − dark).
        domain: The walls along each axis, as in `[(0, 3)]`, where the sensors don't show them.
            With it, a table of times and totals needs no positions.
        geometry: With `"radial"` or `"spherical"`, x is the radius of a disc or a ball.
        mask: The region: `"nan"` for what was ever measured, a boolean array, or the non-zero part
            of an image, an array in a file, or a variable of `source`.
        inputs: Measured drivers: `"NAME"` for a variable or column of `source`, `"NAME=FILE"`,
            `"NAME=FILE:COLUMN"` or `"NAME=NUMBER"`. A mapping may also hold what `Data` takes.
        sigma: Known error bars: a variable or column of `source`, or a number. With several
            fields, give one for each, or name the field as in `"u=u_sd"`.
        conditions: A table with a row for each trajectory, or its columns by name. A column `file`
            names the data, in place of `source`.

    With the `data` of `Data`'s example:

    >>> pj.load_data(data.to_xarray(), boundary="periodic", window=(0, 1)).t.tolist()
    [0.0, 0.4, 0.8]
    """
    given = dict(locals())
    others = {"source", "boundary", "wall"}
    options = Options.parse(**{k: given[k] for k in given.keys() - others})
    if not isinstance(boundary, str) or not boundary:
        raise InputError(f"Expected the boundary as text, such as 'periodic', got {boundary!r}.")
    source = source_of(source, options)
    with open_records(source, options) as records:
        agreed = [_as_in_boundary(record, boundary) for record in agree(records, options)]
        data = to_data(source, agreed, options, boundary, wall)
    return data if sigma is None else read_bars(data, sigma, source, options)


def _as_in_boundary(record: Record, boundary: str) -> Record:
    """With the fields spelled as the boundary spells them."""
    units = {name: field.unit for name, field in record.fields.items()}
    called = as_called(list(units), units, record.notes, named_in(boundary))
    fields = {called[name]: field for name, field in record.fields.items()}
    quantities = tuple(called.get(name, name) for name in record.quantities)
    return replace(record, fields=fields, quantities=quantities)


def read_bars(data: Data, sigma: Sigma, source: Any, options: Options) -> Data:
    """Add error bars to the `data` that these `options` read from `source`."""
    named, units = {}, {}
    averaged = np.prod(np.broadcast_to(options.bin, len(options.radial_average) or data.ndim))
    listed = data._listed  # One column may fit a lattice where all don't.
    for name in options.error_bars:
        own = replace(options, fields=(f"sigma={name}",), inputs={}, deviations=True)
        with on_behalf_of("--sigma", "Reading the error bars:"), open_records(source, own) as found:
            bars = to_data(source, agree(found, own), own, data.boundary, data.wall, listed=listed)
        named[name] = _aligned(bars, data) / math.sqrt(averaged)
        units[name] = bars.units.get("sigma", "")
    return with_bars(data, sigma, named, units)


def _aligned(bars: Data, data: Data) -> Float[np.ndarray, "trajectory time *space"]:
    # Error bars that are all alike don't show that a periodic end point is stored twice.
    sizes = zip(bars.shape, data.shape, conditions_of(data).periodic)
    same_places = bars.ndim == data.ndim and all(0 <= a - b <= wraps for a, b, wraps in sizes)
    if data.positions is not None:
        frames = np.searchsorted(bars.t, data.t).clip(max=len(bars.t) - 1)
        same_places = bars.positions is not None and np.array_equal(
            bars.positions[:, frames], data.positions, equal_nan=True
        )
    if not same_places or not np.isin(data.t, bars.t).all():
        raise InputError(
            "The error bars lie at other times or places than the values. Give one for each value."
        )
    values = bars.values[:, :, 0].take(np.searchsorted(bars.t, data.t), axis=1)
    return values[tuple(map(slice, (*values.shape[:2], *data.shape)))]
