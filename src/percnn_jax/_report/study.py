"""Quantities that have no position, and the groups of a study."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from percnn_jax._data.conditions import labels_of
from percnn_jax._data.measurements import Data
from percnn_jax._data.quantities import over_time
from percnn_jax._report.charts import Series, chart
from percnn_jax._report.fields import DOTS_AND_LINES
from percnn_jax._report.markup import Part
from percnn_jax._report.replicates import drawn, label_of
from percnn_jax._report.table import Table, with_units
from percnn_jax._report.text import listed, with_unit
from percnn_jax._results.digits import rounded_to, span
from percnn_jax._results.result import Result

_TIMES = 200


def estimates(result: Result) -> Table:
    found, units = result._estimates(), units_of_estimates(result)
    rows = [(name, *_cells(estimate)) for name, estimate in found.items()]
    kinds = {
        "groups": result.groups,
        "scatter": result.scatter,
        "derived quantities": result.derived,
    }
    title = listed(kind for kind, entries in kinds.items() if entries)
    table = Table(title.capitalize(), ("Name", "Value", "95% interval"), rows)
    return with_units(table, [units.get(name, "") for name in found])


def units_of_estimates(result: Result) -> dict[str, str]:
    """Of each group's value."""
    return {
        f"{name} ({label})": result.units.get(name, "")
        for name, group in result.groups.items()
        for label in group["values"]
    }


def replicate_estimates(result: Result) -> Iterator[tuple[str, str, dict[str, Any]]]:
    """For each random coefficient and trajectory: the name, the label and the estimate."""
    for name, scatter in result.scatter.items():
        assert result.data is not None
        for index, estimate in zip(range(len(result.data.values)), scatter["replicates"]):
            yield name, label_of(result.data, index), estimate


def replicate_table(result: Result) -> Table:
    found = list(replicate_estimates(result))
    rows = [(name, label, *_cells(estimate)) for name, label, estimate in found]
    table = Table("Each replicate alone", ("Name", "In", "Value", "95% interval"), rows)
    return with_units(table, [result.units.get(name, "") for name, *_ in found])


def _cells(estimate: Mapping[str, Any]) -> tuple[str, str]:
    return rounded_to(estimate["value"], estimate["interval"]), span(estimate["interval"])


def quantity_figures(result: Result, data: Data) -> Iterator[Part]:
    """Each trajectory has its group's colour, or else one of its own."""
    count = len(data.values)
    labels = [f"trajectory {index}" for index in range(count)] if count > 1 else [""]
    if result.groups:
        labels = labels_of(data.conditions, next(iter(result.groups.values()))["by"])
    curves: dict[str, list[Series]] = {name: [] for name in result._placeless}
    distinct = list(dict.fromkeys(labels))
    shown = drawn(result, data)
    for index in shown if curves else ():
        start = result._model.start_of(index)
        times = start + (data.t[-1] - start) * np.linspace(0, 1, _TIMES) ** 2  # Most happens early.
        label, colour = labels[index], distinct.index(labels[index])
        for name, values in result.quantities(times, trajectory=int(index)).items():
            first = all(curve.label != label for curve in curves[name])
            curves[name].append(Series(times, values, label * first, colour))
            if name in data.fields:
                measured = over_time(data.values[:, :, data.fields.index(name)])[index]
                curves[name].append(Series(data.t, measured, "", colour, "dots"))
    for name, series in curves.items():
        caption = DOTS_AND_LINES if name in data.fields else "Predicted."
        if len(shown) < count:
            caption += f" These are {len(shown)} of the {count} trajectories."
        x, y = with_unit("t", data.units), with_unit(name, data.units)
        yield chart(series, name=f"{name} over time", caption=caption, x=x, y=y)


def group_figures(result: Result, data: Data) -> Iterator[Part]:
    for name in {**result.groups, **result.scatter}:
        alone = {
            "values": {"all": result.coefficients[name]},
            "intervals": {"all": result.intervals[name]},
        }
        groups = result.groups.get(name, alone)
        labels = (
            labels_of(data.conditions, groups["by"])
            if "by" in groups
            else ["all"] * len(data.values)
        )
        replicates, bars = result.scatter.get(name, {}).get("replicates", []), []
        for place, (label, value) in enumerate(groups["values"].items()):
            members = [replicate for replicate, its in zip(replicates, labels) if its == label]
            bars.append(_bars(place + np.linspace(0.12, 0.36, len(members)), members, 5))
            bars.append(
                _bars([place], [{"value": value, "interval": groups["intervals"][label]}], place)
            )
        grey = ", with its replicates in grey" * bool(replicates)
        yield chart(
            bars,
            name=f"groups {name}",
            caption=f"Each group's value and 95% interval{grey}.",
            x=groups.get("by", ""),
            y=with_unit(name, result.units),
            categories=list(groups["values"]),
        )


def _bars(places: Any, estimates: Sequence[Mapping[str, Any]], colour: int) -> Series:
    ends = np.reshape([estimate["interval"] for estimate in estimates], (-1, 2)).T
    values = [estimate["value"] for estimate in estimates]
    return Series(places, values, "", colour, "dots", [*ends])
