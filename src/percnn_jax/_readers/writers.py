"""Frames as NetCDF, TIFF, CSV or the native file, which all read back to the same values."""

import csv
import io
import itertools
import json
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
from jaxtyping import Float

from percnn_jax._data.labelled import to_dataset
from percnn_jax._data.lattice import spacing_of
from percnn_jax._data.units import LENGTHS, TIMES, convert
from percnn_jax._errors import InputError
from percnn_jax._files.atomic import atomic_write
from percnn_jax._files.native import escaped, stored_name, write_native
from percnn_jax._numerics.boundaries import AXES
from percnn_jax._readers.names import is_housekeeping, statistic_of, without_units
from percnn_jax._readers.roles import COUNTER, FLAGS, suits


class Frames(NamedTuple):
    t: Float[np.ndarray, " time"]
    coordinates: Sequence[Float[np.ndarray, " _"]]
    fields: Sequence[str]
    values: Float[np.ndarray, "time field *space"]
    units: Mapping[str, str]

    @property
    def axes(self) -> dict[str, np.ndarray]:
        return dict(zip("t" + AXES, (self.t, *self.coordinates)))

    def labelled(self, name: str, stored: str) -> str:
        return f"{stored} ({self.units[name]})" if name in self.units else stored


def check_extension(path: str | os.PathLike[str]) -> None:
    suffix = Path(path).suffix.lower()
    if suffix[1:2].isalpha() and suffix not in (".npz", *_WRITERS):
        raise InputError(f"Cannot write {suffix} files. End the name with .npz, .nc, .tif or .csv.")


def write_frames(path: str | os.PathLike[str], frames: Frames, *, overwrite: bool = False) -> None:
    """In the format that the extension names, or with none as the native file."""
    check_extension(path)
    if (write := _WRITERS.get(Path(path).suffix.lower())) is None:
        arrays = dict(zip(frames.fields, frames.values.swapaxes(0, 1)))
        write_native(path, frames.t, frames.coordinates, arrays, overwrite=overwrite)
        return
    with atomic_write(path, overwrite=overwrite) as file:
        write(file, frames)


def _netcdf(file: BinaryIO, frames: Frames) -> None:
    names = {name: _safe_name(name) for name in frames.fields}
    units = {names.get(name, name): unit for name, unit in frames.units.items()}
    dataset = to_dataset(
        frames.values[None], frames.t, frames.coordinates, [*names.values()], units
    )
    file.write(dataset.to_netcdf(engine="h5netcdf"))


def _csv(file: BinaryIO, frames: Frames) -> None:
    """A row for each time and position."""
    header = [frames.labelled(name, name) for name in frames.axes]
    header += [frames.labelled(name, _safe_name(name)) for name in frames.fields]
    points = [axis.ravel().tolist() for axis in np.meshgrid(*frames.coordinates, indexing="ij")]
    text = io.TextIOWrapper(file, "utf-8", newline="")
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(header)
    for time, frame in zip(frames.t.tolist(), frames.values):
        writer.writerows(
            zip(itertools.repeat(time), *points, *frame.reshape(len(frame), -1).tolist())
        )
    text.detach()


def _safe_name(name: str) -> str:
    """Escaped if a spreadsheet would run it as a formula, or a reader take it for no field."""
    plain = re.fullmatch(r"[^\W\d_][^=@;\t\r\n]*(?<! )", name) and without_units(name) == name
    axis = suits(name, FLAGS, COUNTER) or name in ("Y", "Z")
    special = axis or is_housekeeping(name) or statistic_of(name) is not None
    return stored_name(name, ()) if plain and not special else escaped(name)


def _tiff(file: BinaryIO, frames: Frames) -> None:
    """OME-TIFF, with a channel for each field."""
    import tifffile

    exact = {
        name: (axis.tolist(), frames.units.get(name, "")) for name, axis in frames.axes.items()
    }
    metadata: dict[str, object] = {
        "axes": "TCZYX",
        "Description": json.dumps({"percnn": exact}),
        "Channel": {"Name": [frames.labelled(name, name) for name in frames.fields]},
    }
    for name, axis in zip(AXES, frames.coordinates):
        unit, key = frames.units.get(name, ""), f"PhysicalSize{name.upper()}"
        metadata[key] = (
            convert(spacing_of(axis), unit, "µm") if unit in LENGTHS else spacing_of(axis)
        )
        metadata[f"{key}Unit"] = "µm" if unit in LENGTHS else "reference frame"
    unit = frames.units.get("t", "")
    metadata["TimeIncrement"] = convert(spacing_of(frames.t), unit * (unit in TIMES), "s")
    volumes = frames.values.reshape(*frames.values.shape, *[1] * (3 - len(frames.coordinates)))
    tifffile.imwrite(
        file,
        volumes.transpose(0, 1, 4, 3, 2),
        ome=True,
        photometric="minisblack",
        metadata=metadata,
    )


_WRITERS = {".nc": _netcdf, ".csv": _csv, ".tif": _tiff, ".tiff": _tiff}
