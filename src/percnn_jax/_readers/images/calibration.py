"""The scales, times and channel names that ImageJ, OME and plain TIFF tags store."""

import json
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any
from xml.etree import ElementTree

import numpy as np

from percnn_jax._data.units import axis_unit, convert
from percnn_jax._errors import InputError
from percnn_jax._readers.arrays.contents import UNNAMED, Contents
from percnn_jax._readers.record import Axis
from percnn_jax._readers.times.dates import read_dates
from percnn_jax._readers.times.stamps import labelled_times

_PRINTING = (72, 75, 96, 100, 120, 144, 150, 180, 200, 240, 300, 350, 600)  # Dots per inch.
_CURVES = {  # By ImageJ's numbers.
    **dict.fromkeys(range(4), lambda raw, c: np.polynomial.polynomial.polyval(raw, c)),
    4: lambda raw, c: c[0] * np.exp(c[1] * raw),
    5: lambda raw, c: c[0] * raw ** c[1],
    6: lambda raw, c: c[0] * np.log(c[1] * raw),
    7: lambda raw, c: c[3] + (c[0] - c[3]) / (1 + (raw / c[2]) ** c[1]),
}

Lengths = Mapping[str, int]


def from_tags(page: Any, contents: Contents, lengths: Lengths) -> Contents:
    """The resolution tags, unless they hold a default or a size for printing."""
    unit = {3: "cm", 4: "mm", 5: "µm"}.get(page.resolutionunit, "")  # Inch is merely the default.
    per_inch = convert(1.0, "inch", unit) * page.resolution[0]
    if page.resolution == (1, 1) or min(page.resolution) <= 0 or round(per_inch) in _PRINTING:
        return contents
    sizes = [1 / count for count in page.resolution]
    axes = {role: Axis.counting(lengths[role], size, unit) for role, size in zip("xy", sizes)}
    note = f"The TIFF's tags give a pixel size of {sizes[0]:.6g} {unit}".strip()
    return replace(contents, axes=axes).noting(f"{note}. --dx replaces it.")


def from_imagej(
    metadata: Mapping[str, Any], page: Any, contents: Contents, lengths: Lengths
) -> Contents:
    axes, notes = {}, list(contents.notes)
    unit = str(metadata.get("unit", ""))
    # An image that was never calibrated has no unit, and one pixel to it.
    calibrated = unit not in ("", "pixel", "pixels") or page.resolution != (1, 1)
    sizes = (*(1 / count for count in page.resolution), float(metadata.get("spacing", 1)))
    for role, size in zip("xyz", sizes):
        own = axis_unit(str(metadata.get(f"{role}unit", unit)), role) if calibrated else ""
        pixels = np.arange(lengths.get(role, 1)) - float(metadata.get(f"{role}origin", 0))
        axes[role] = Axis(pixels, own, counted=True, step=size if calibrated else None)

    labels = [str(label).partition("\n")[0] for label in np.ravel(metadata.get("Labels", []))]
    count = lengths.get("t", 1)
    if interval := metadata.get("finterval"):
        unit = axis_unit(metadata.get("tunit", "s"), "t")
        axes["t"] = Axis.counting(count, float(interval), unit)
    elif len(labels) >= count > 1 and (times := labelled_times(labels[:: len(labels) // count])):
        axes["t"] = replace(times, stamped=True)

    values = contents.variables[UNNAMED]
    if (curve := metadata.get("cf", 20)) != 20:
        coefficients = [float(metadata[f"c{i}"]) for i in range(5) if f"c{i}" in metadata]
        if curve not in _CURVES or not coefficients:
            raise InputError(
                f"ImageJ's calibration curve {curve} is not supported. "
                "Convert the stack to 32 bits in ImageJ, which applies it."
            )
        # ImageJ holds signed values as unsigned ones, and its curve shifts them back.
        shift = 32768 * (page.dtype == np.int16)

        def calibrate(raw: np.ndarray) -> np.ndarray:
            with np.errstate(all="ignore"):
                return _CURVES[curve](raw.astype(float) + shift, coefficients)

        value_unit = str(metadata.get("vunit", "")).replace("Gray Value", "")
        values = replace(values.mapped(calibrate), attributes={"units": value_unit})
        notes.append("ImageJ's calibration was applied to the values.")
    return replace(contents, variables={UNNAMED: values}, axes=axes, notes=tuple(notes))


def from_ome(image: ElementTree.Element, contents: Contents, lengths: Lengths) -> Contents:
    (pixels,) = image.findall("{*}Pixels")
    axes = {}
    for role in "xyz":
        if size := pixels.get(key := f"PhysicalSize{role.upper()}"):
            unit = axis_unit(pixels.get(f"{key}Unit", "µm"), role)
            axes[role] = Axis.counting(lengths.get(role, 1), float(size), unit)

    # Each plane may carry the time at which it was really taken. A frame starts with its first.
    planes = [plane for plane in pixels.findall("{*}Plane") if plane.get("DeltaT")]
    units = [axis_unit(plane.get("DeltaTUnit", "s"), "t") for plane in planes]
    unit = max(dict.fromkeys(units), key=lambda own: convert(1.0, own, "s"), default="")
    starts: dict[int, float] = {}
    for plane, own in zip(planes, units):
        frame, time = int(plane.attrib["TheT"]), convert(float(plane.attrib["DeltaT"]), own, unit)
        starts[frame] = min(starts.get(frame, math.inf), time)
    if len(set(starts.values())) == int(pixels.attrib["SizeT"]):
        axes["t"] = Axis(np.array([starts[frame] for frame in sorted(starts)]), unit)
    elif increment := float(pixels.get("TimeIncrement", 0)):
        unit = axis_unit(pixels.get("TimeIncrementUnit", "s"), "t")
        axes["t"] = Axis.counting(lengths.get("t", 1), increment, unit)
    if lengths.get("t", 1) == 1 and (start := image.findtext("{*}AcquisitionDate")):
        delay = convert(min(starts.values(), default=0.0), unit, "s")
        stamp, _ = read_dates([start], "", None)
        axes["t"] = replace(stamp, values=stamp.values + delay)
    channels = tuple(name for c in pixels.findall("{*}Channel") if (name := c.get("Name")))

    # OME has no place for an origin, or for leaving a unit unstated, so our writer adds these.
    description = image.findtext("{*}Description") or ""
    if description.startswith('{"percnn":'):
        for role, (values, own) in json.loads(description)["percnn"].items():
            if len(values) == lengths.get(role, 1):
                axes[role] = Axis(np.array(values, float), own)
    return replace(contents, axes=axes, channels=channels or contents.channels)
