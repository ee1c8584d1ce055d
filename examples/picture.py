"""`python picture.py RUN` draws a run's measurements and its model into RUN.png."""

import sys

import numpy as np
from matplotlib.figure import Figure

import percnn_jax as pj


def label(name, result):
    return f"{name} ({result.units[name]})" if name in result.units else name


def images(result):
    """The first field at four times, measured above and modelled below."""
    data, figure = result.data, Figure((6.4, 3.1), layout="constrained")
    shown = np.linspace(0, len(data.t) - 1, 4).astype(int)
    rows = {"measured": data.values[0, shown, 0], "model": result.predict(data.t[shown])[:, 0]}
    scale = {"vmin": rows["measured"].min(), "vmax": rows["measured"].max()}
    panels = figure.subplots(2, 4, subplot_kw={"xticks": [], "yticks": []})
    for row, (name, frames) in zip(panels, rows.items()):
        row[0].set_ylabel(name)
        for axes, frame in zip(row, frames):
            image = axes.imshow(frame.T, **scale)
    for axes, t in zip(panels[0], data.t[shown]):
        axes.set_title(f"t = {t:g} {result.units.get('t', '')}", size="medium")
    figure.colorbar(image, ax=panels, label=label(data.fields[0], result))
    return figure


def curves(result):
    """Each probe against time, or snapshots against position; and any function of the field."""
    data, figure = result.data, Figure((6.4, 2.8), layout="constrained")
    laws = {name: f for name, f in result.functions.items() if f.arguments == data.fields}
    axes, *others = figure.subplots(1, 1 + len(laws), squeeze=False)[0]
    measured, fitted = data.values[0, :, 0], result.fitted()[0, :, 0]
    (along, places), (across, values) = ("x", data.coordinates[0]), ("t", data.t)
    if len(places) < len(values):
        along, places, across, values = across, values, along, places
        measured, fitted = measured.T, fitted.T
    for i in range(0, len(values), (len(values) + 3) // 4):
        name = f"{across} = {values[i]:g} {result.units.get(across, '')}"
        (line,) = axes.plot(places, fitted[i], label=name)
        axes.plot(places, measured[i], ".", color=line.get_color(), markersize=4)
    axes.set(xlabel=label(along, result), ylabel=label(data.fields[0], result))
    figure.legend(loc="outside upper center", ncols=4, frameon=False, fontsize="small")
    for axes, (name, law) in zip(others, laws.items()):
        axes.fill_between(law.points[0], law.low, law.high, alpha=0.3, linewidth=0)
        axes.plot(law.points[0], law.value)
        axes.set(xlabel=law.arguments[0], ylabel=label(name, result), xlim=law.reach[0])
    return figure


def totals(result):
    """What has no position, against time."""
    data, figure = result.data, Figure((6.4, 2.6), layout="constrained")
    axes, times = figure.subplots(), data.t[-1] * np.linspace(0, 1, 200) ** 2
    for name, values in result.quantities(times).items():
        (line,) = axes.plot(times, values)
        axes.plot(
            data.t, data.values[0, :, data.fields.index(name), 0], ".", color=line.get_color()
        )
        axes.set(xlabel=label("t", result), ylabel=label(name, result))
    return figure


def groups(result):
    """Each group's value and interval, beside its replicates."""
    figure, ((name, found),) = Figure((4.0, 2.6), layout="constrained"), result.groups.items()
    axes, labels = figure.subplots(), np.array(result.data.conditions[found["by"]])
    replicates = np.array([own["value"] for own in result.scatter[name]["replicates"]])
    for place, (group, value) in enumerate(found["values"].items()):
        own = replicates[labels == group]
        axes.errorbar(place, value, np.abs(np.c_[found["intervals"][group]] - value), fmt="o")
        axes.plot(place + np.linspace(0.1, 0.25, len(own)), own, ".", color="gray")
    axes.set_xticks(range(len(found["values"])), list(found["values"]))
    axes.set(xlim=(-0.5, len(found["values"]) - 0.5), ylabel=label(name, result))
    return figure


if __name__ == "__main__":
    run = pj.load(sys.argv[1])
    draw = groups if run.groups else totals if run.data.quantities else curves
    (draw if run.data.ndim == 1 else images)(run).savefig(f"{sys.argv[1]}.png", dpi=100)
