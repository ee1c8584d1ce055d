"""What the sample does that its equation does not say."""

from functools import partial

from percnn_jax._model.parts import UNIFORM, Part, longest_waves
from percnn_jax._posterior.waves import Lattice

_WAVES = 12  # Of a part that lasts. Each adds to the filter's state.


def process_parts(field: int, grid: Lattice, intervals: int) -> list[Part]:
    """Sources are in units of the field's deviation for each step, and rates are relative."""
    part = partial(Part, finding="process", field=field)
    (points,), length = grid.shape, grid.shape[0] * grid.spacing[0]
    count, season = min(_WAVES, points // 2), intervals**0.5
    every, long = longest_waves(grid, points, length / 20), longest_waves(grid, count, length / 10)
    fine = longest_waves(grid, points, grid.spacing[0])
    return [
        part("sources", carrier="chance", plausible=0.1, memory="none", **every),
        part("births", carrier="population", plausible=0.1, memory="none", **fine),
        part("forcing", carrier="span", plausible=0.05, memory=season, **long),
        part("patches", carrier="reaction", plausible=0.15, memory="trajectory", **long),
        part("seasons", carrier="reaction", plausible=0.15, memory=season, waves=UNIFORM),
        part("stirring", carrier="transport", plausible=0.15, memory=season, waves=UNIFORM),
    ]
