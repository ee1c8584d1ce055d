"""What further measurement would tell two equations apart."""

from collections.abc import Iterator

import numpy as np

from percnn_jax._discovery.columns import Columns, Equation
from percnn_jax._discovery.nearby import Nearby, Ranked

_WORTH = 2.0  # How much more the two must differ in an experiment than in the present one.


def separating(nearby: Nearby, rival: Ranked) -> str:
    """Of a few changed experiments, the one in which the two equations' rates differ most."""
    columns, record = nearby.columns, nearby.columns.setup.record

    def rates(equation: Equation, states: np.ndarray) -> np.ndarray:
        frames = columns.few._replace(states=states)
        parts = [(c.term.field, v * columns.sample(c, frames)) for c, v in equation.items()]
        sums = (sum((p for g, p in parts if g == f), 0.0) / s for f, s in enumerate(record.scale))
        return np.array(np.broadcast_arrays(*sums))

    def gap(states: np.ndarray) -> float:
        ours, theirs = (rates(each, states) for each in (nearby.candidate.equation, rival.equation))
        total = np.sqrt(np.mean(ours**2) + np.mean(theirs**2)) + record.rate
        return float(np.nan_to_num(np.sqrt(np.mean((ours.T - theirs.T) ** 2)) / total))

    gaps = {text: gap(states) for text, states in _experiments(columns)}
    text = max(gaps, key=gaps.__getitem__)
    if gaps[text] > _WORTH * gap(columns.few.states):
        return text
    return "more snapshots, or less noise"


def _experiments(columns: Columns) -> Iterator[tuple[str, np.ndarray]]:
    setup, states = columns.setup, columns.few.states
    index = np.indices(setup.grid.shape)

    for f, (name, span) in enumerate(zip(setup.names, columns.library.ranges.values())):

        def changed(values: np.ndarray, f: int = f) -> np.ndarray:
            return np.concatenate([states[:, :f], values[:, None], states[:, f + 1 :]], axis=1)

        u, high = states[:, f], 2 * max(span.high, -span.low)
        yield f"a start in which {name} is twice as large, up to {high:.2g}", changed(2 * u)
        yield f"a start in which {name} is a quarter as large", changed(u / 4)
        ripples = np.prod(np.cos(np.pi * (index + 0.5) / 4), axis=0)
        length = 8 * max(setup.grid.spacing)
        text = f"a start in which {name} has finer features, of a wavelength near {length:.2g}"
        yield text, changed(u * (1 + ripples / 4))
        if len(setup.names) > 1:
            yield f"a start in which {name} does not follow the other fields", changed(u[:, ::-1])
