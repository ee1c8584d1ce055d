"""Quantities that have no position, and the groups of a study."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from percnn_jax._data.conditions import labels_of
from percnn_jax._data.measurements import Data
from percnn_jax._data.quantities import over_time
from percnn_jax._report.charts import Series, chart
from percnn_jax._report.coverage import spread
from percnn_jax._report.table import Table, span, with_units
from percnn_jax._report.text import with_unit
from percnn_jax._results.result import Result

_MOST_TRAJECTORIES, _TIMES = 24, 200


def estimates(result: Result) -> Table:
    found = result._estimates()
    rows = [(name, f"{own['value']:.4g}", span(own["interval"])) for name, own in found.items()]
    units = {
        f"{n} ({label})": result.units.get(n, "")
        for n, g in result.groups.items()
        for label in g["values"]
    }
    kinds = {
        "groups": result.groups,
        "scatter": result.scatter,
        "derived quantities": result.derived,
    }
    title = " and ".join(", ".join(kind for kind, own in kinds.items() if own).rsplit(", ", 1))
    table = Table(title.capitalize(), ("Name", "Value", "95% interval"), rows)
    return with_units(table, [units.get(name, "") for name in found])


def quantity_figures(result: Result, data: Data) -> Iterator[str]:
    """Each trajectory has its group's colour, or else one of its own."""
    count = len(data.values)
    labels = [f"trajectory {index}" for index in range(count)] if count > 1 else [""]
    if result.groups:
        labels = labels_of(data.conditions, next(iter(result.groups.values()))["by"])
    curves: dict[str, list[Series]] = {name: [] for name in result._placeless}
    distinct = list(dict.fromkeys(labels))
    for index in spread(count, _MOST_TRAJECTORIES) if curves else ():
        start = result._model.times[result._model.trajectories == index][0]
        times = start + (data.t[-1] - start) * np.linspace(0, 1, _TIMES) ** 2  # Most happens early.
        label, colour = labels[index], distinct.index(labels[index])
        for name, values in result.quantities(times, trajectory=int(index)).items():
            first = all(own.label != label for own in curves[name])
            curves[name].append(Series(times, values, label * first, colour))
            if name in data.fields:
                measured = over_time(data.values[:, :, data.fields.index(name)])[index]
                curves[name].append(Series(data.t, measured, "", colour, "dots"))
    for name, own in curves.items():
        title = "Dots are measured, and lines predicted" if name in data.fields else "Predicted"
        yield chart(own, title=title, x=with_unit("t", data.units), y=with_unit(name, data.units))


def group_figures(result: Result, data: Data) -> Iterator[str]:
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
        replicates, drawn = result.scatter.get(name, {}).get("replicates", []), []
        for place, (label, value) in enumerate(groups["values"].items()):
            own = [replicate for replicate, its in zip(replicates, labels) if its == label]
            drawn.append(_bars(place + np.linspace(0.12, 0.36, len(own)), own, 5))
            drawn.append(
                _bars([place], [{"value": value, "interval": groups["intervals"][label]}], place)
            )
        title = "Each group's value and 95% interval" + ", with its replicates in grey" * bool(
            replicates
        )
        across = {"x": groups.get("by", ""), "categories": list(groups["values"])}
        yield chart(drawn, title=title, y=with_unit(name, result.units), **across)


def _bars(places: Any, estimates: Sequence[Mapping[str, Any]], colour: int) -> Series:
    ends = np.reshape([own["interval"] for own in estimates], (-1, 2)).T
    return Series(places, [own["value"] for own in estimates], "", colour, "dots", [*ends])
