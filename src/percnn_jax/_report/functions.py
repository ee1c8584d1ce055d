"""Unknown functions, open edges and inputs, as figures and as a few values."""

import itertools
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from percnn_jax._data.inputs import Input
from percnn_jax._numerics.boundaries import AXES
from percnn_jax._posterior.tables import TRAJECTORY
from percnn_jax._report.charts import COLOURS, Series, chart
from percnn_jax._report.coverage import spread
from percnn_jax._report.images import Scale
from percnn_jax._report.maps import Row, maps
from percnn_jax._report.markup import Part
from percnn_jax._report.text import with_unit
from percnn_jax._report.views import Plane
from percnn_jax._results.functions import Function
from percnn_jax._results.result import Result

EDGE = re.compile(r"edge_(?P<field>\w+)_(?P<axis>[xyz])(?P<side>low|high)")
_SHARES = {1: (0.5,), 2: (0.25, 0.75), 3: (0.1, 0.5, 0.9), 5: (0.1, 0.3, 0.5, 0.7, 0.9)}
_SAMPLES: dict[int, tuple[int, ...]] = {1: (5,), 2: (3, 2), 3: (2, 2, 1), 4: (2, 2, 1, 1)}
"""By the number of arguments, how many values of each are listed."""
_MAX_TRAJECTORIES = 12


def functions_of(result: Result) -> dict[str, Function]:
    """With the coefficients that vary in space, which runs of format 1 keep only as arrays."""
    grid = result.grid
    reach = tuple((x[0], x[-1]) for x in grid.coordinates)
    arrays = {
        name: Function(tuple(AXES[: grid.ndim]), grid.coordinates, value, None, None, reach)
        for name, value in result.params.items()
        if name in result.coefficients and isinstance(value, np.ndarray) and value.ndim
    }
    return arrays | result.functions


def as_function(given: Input) -> Function:
    points = tuple(given.axes.values())
    reach = tuple((x[0], x[-1]) for x in points)
    return Function(tuple(given.axes), points, given.values, None, None, reach)


def unit_of(name: str, units: Mapping[str, str]) -> str:
    edge = EDGE.fullmatch(name)
    return units.get(edge["field"] if edge else name, "")


def samples(function: Function) -> Iterator[tuple[str, float, tuple[float, float] | None]]:
    """At a few round places within the data's reach: the place in words, the value and the band."""
    counts = _SAMPLES[len(function.arguments)]
    if function.arguments == (TRAJECTORY,):
        counts = (_MAX_TRAJECTORIES,)
    axes = [_places(function, axis, count) for axis, count in enumerate(counts)]
    for at in itertools.product(*axes):
        value, *band = (float(curve(*at)) for curve in _with_band(function))
        yield _named(function.arguments, at), value, (band[0], band[1]) if band else None


def figures(
    name: str, function: Function, units: Mapping[str, str], planes: Sequence[Plane]
) -> Iterator[Part]:
    """Curves along one argument, at a few values of the others. Positions get maps too."""
    title, edge = f"{name}({', '.join(function.arguments)})", EDGE.fullmatch(name)
    if edge:
        side = edge["axis"] + "-+"[edge["side"] == "high"]
        title = f"{edge['field']} at the open edge {side} ({name})"
    along = int(function.arguments[0] == TRAJECTORY and len(function.arguments) > 1)
    argument, x = function.arguments[along], function.points[along]
    others = [axis for axis in range(len(function.arguments)) if axis != along]
    counts = [len(COLOURS) if along else 3] if len(others) == 1 else (2, 2, 1, 1)
    places = itertools.product(*(_places(function, *pair) for pair in zip(others, counts)))
    series = []
    for colour, at in enumerate(places):
        y, *band = (curve(*at[:along], x, *at[along:]) for curve in _with_band(function))
        label = _named([function.arguments[axis] for axis in others], at)
        series.append(
            Series(x, y, label, colour, "dots" if argument == TRAJECTORY else "line", band)
        )
    label = with_unit(symbol := edge["field"] if edge else name, units)
    yield chart(
        series,
        name=f"function {name}",
        caption=title,
        x=with_unit(argument, units),
        y=label,
        whole=argument == TRAJECTORY,
        reach=None if argument == TRAJECTORY else function.reach[along],
    )
    if planes and set(function.arguments) == set(AXES[: len(planes[0].of_data)]):
        yield from _maps(symbol, label, function, planes)


def _maps(name: str, label: str, function: Function, planes: Sequence[Plane]) -> Iterator[Part]:
    order = np.argsort(function.arguments)
    reach = ", ".join(
        f"{argument} = {lower:.4g} to {upper:.4g}"
        for argument, (lower, upper) in zip(function.arguments, function.reach)
    )
    shown = {name: function.value}
    if function.low is not None and function.high is not None:
        shown[f"Width of the band of {name}"] = function.high - function.low
    for (title, values), plane in itertools.product(shown.items(), planes):
        values = values.transpose(order)
        cuts = (slice(None) if a in plane.axes else n // 2 for a, n in enumerate(values.shape))
        view = plane.spanned(values[*cuts], [function.points[axis] for axis in order])
        yield maps(
            [Row(label, [view], Scale.spanning(view))],
            plane.frame,
            [title],
            name=f"map {title} {plane.where[:1]}",
            caption=f"{plane.caption} The data reach {reach}.".strip(),
        )


def _with_band(function: Function) -> list[Function]:
    ends = [end for end in (function.low, function.high) if end is not None]
    return [function, *(replace(function, value=end) for end in ends)]


def _places(function: Function, axis: int, count: int) -> list[float]:
    if function.arguments[axis] == TRAJECTORY:
        return function.points[axis][spread(len(function.points[axis]), count)].tolist()
    lower, upper = function.reach[axis]
    if upper <= lower:  # One probe reaches one point.
        return [lower]
    decimals = 1 - math.floor(math.log10(0.5 * (upper - lower)))
    return [round(lower + share * (upper - lower), decimals) + 0.0 for share in _SHARES[count]]


def _named(arguments: Sequence[str], at: Sequence[float]) -> str:
    return ", ".join(f"{name} = {value:.10g}" for name, value in zip(arguments, at))
