"""What `train` is told, checked: its numbers, and its data on the model's grid."""

import math
from collections.abc import Collection, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from numbers import Integral, Real
from typing import Any, get_args

import jax
import numpy as np

from percnn_jax._data.inputs import check_spans
from percnn_jax._data.measurements import Data
from percnn_jax._errors import InputError
from percnn_jax._networks.pi_block import Product
from percnn_jax._numerics.grid import Grid, differences
from percnn_jax._numerics.rhs import Network, RightHandSide, Sum, summands
from percnn_jax._numerics.rollout import Method
from percnn_jax._numerics.weights import plain_names
from percnn_jax._posterior.domain import model_grid, open_edges
from percnn_jax._posterior.setup import measured_fields, spelled_as
from percnn_jax._posterior.tables import TRAJECTORY
from percnn_jax._symbolic.names import usable_names
from percnn_jax._symbolic.pde import PDE
from percnn_jax._symbolic.printing import to_text
from percnn_jax._tasks.stated.run import Settings, fingerprint

_BATCH, _UNROLL = 32, 5
_ENTRIES = 2**16  # Of a default batch's starts, so that a step on a large grid stays cheap.
_LEAST_PATIENCE = 500


@dataclass(frozen=True)
class Schedule:
    steps: int
    batch: int
    unroll: int
    patience: int
    seed: int
    dt: float | None
    method: Method | None

    @classmethod
    def of(
        cls,
        data: Data,
        validation: Data | None,
        steps: int,
        batch: int | None,
        unroll: int | None,
        patience: int | None,
        seed: int,
        dt: float | None = None,
        method: Method | None = None,
    ) -> "Schedule":
        counts = {"steps": steps, "batch": batch, "unroll": unroll, "patience": patience}
        for name, count in (counts | {"seed": seed}).items():
            least = int(name != "seed")
            optional = count is None and name not in ("steps", "seed")
            if not (optional or (isinstance(count, Integral) and count >= least)):
                raise InputError(
                    f"Expected {name} as a whole number of at least {least}, got {count!r}."
                )
        if not (dt is None or (isinstance(dt, Real) and 0 < dt < math.inf)):
            raise InputError(f"Expected a positive time step, got {dt!r}.")
        if method not in (None, *get_args(Method)):
            raise InputError(
                f"Unknown method {method!r}. Use one of {', '.join(get_args(Method))}."
            )

        intervals = min(len(each.t) - 1 for each in (data, validation) if each is not None)
        if intervals < (unroll or 1):
            remedy = "Lower unroll" if intervals else "Give more"
            raise InputError(
                f"A window needs {(unroll or 1) + 1} snapshots, and the data or the validation "
                f"data have only {intervals + 1}. {remedy}."
            )
        unroll = int(unroll or min(_UNROLL, intervals))
        windows = len(data.values) * (len(data.t) - unroll)
        batch = int(batch or max(1, min(_BATCH, windows, _ENTRIES // data.values[0, 0].size)))
        patience = int(patience or max(_LEAST_PATIENCE, steps // 4))
        return cls(int(steps), batch, unroll, patience, int(seed), dt and float(dt), method)


def stated(schedule: Schedule, validation: Data | None) -> Settings:
    return {
        "steps": schedule.steps,
        "batch": schedule.batch,
        "unroll": schedule.unroll,
        "patience": schedule.patience,
        "seed": schedule.seed,
        "stepping": [each for each in (schedule.method, schedule.dt) if each],
        "validation": None if validation is None else fingerprint("train", validation, {})[:16],
    }


def spelled(rhs: RightHandSide) -> list[Any]:
    """The summands, as far as words can tell them apart."""

    def one(part: Any) -> Any:
        if isinstance(part, PDE):
            return {field: to_text(rate) for field, rate in part.equations.items()}
        if isinstance(part, Product):
            return {name: value for name, value in asdict(part).items() if name != "grid"}
        return part.name

    return [*map(one, summands(rhs)), f"stencils of order {rhs.grid and rhs.grid.order}"]


def check_names(rhs: Sum, params: Collection[str], inputs: Collection[str], u: np.ndarray) -> None:
    """A misspelt name would be trained to no effect, and a coefficient guessed in its place."""
    if twice := sorted({*params} & {*inputs}):
        raise InputError(f"{twice[0]} is a measured input, so it cannot be trained. Rename one.")
    used: set[str] = set()
    for part in rhs.parts:
        if isinstance(part, PDE):
            used |= {*part._names, *part.coefficients}
        elif isinstance(part, Product):
            used |= {*part.shapes}
        elif isinstance(part, Network):
            used |= {*jax.eval_shape(partial(part.first_weights, u, 0))}
        else:  # A function may read any of them.
            return
    if unused := [
        name for name in (*plain_names(dict.fromkeys(params, 0)), *inputs) if name not in used
    ]:
        raise InputError(
            f"{unused[0]} stands in no part of the model. Use it in an equation, or leave it out."
        )


def as_exact_states(data: Data, fields: Sequence[str] = ()) -> Data:
    """With these fields in this order. A pixel's mean is then the state, like any other value."""
    data = spelled_as(data, fields)
    own = measured_fields(data)
    if not data.fills_domain or open_edges(data, own):
        raise InputError(
            "train takes snapshots as whole states, so they must be evenly spaced, fill the domain "
            "and have known walls. For sensors or open edges, use fit or identify."
        )
    if sorted(fields := fields or own) != sorted(own):
        raise InputError(
            f"The model has the fields {', '.join(fields)}, and the data {', '.join(own)}. train "
            "needs snapshots of the whole state: name them alike, or use identify."
        )
    for name, driver in data.inputs.items():
        check_spans(name, driver, data.t[0], data.t[-1])
    if tuple(fields) == own:
        return data._with(sampling="point", sigma=None)
    order = [own.index(field) for field in fields]
    names = tuple(data.fields[index] for index in order)
    return data._with(values=data.values[:, :, order], fields=names, sampling="point", sigma=None)


def grid_of(data: Data, parts: Sequence[RightHandSide]) -> Grid:
    """The data's grid, which the model's must be, but for its origin. It has the model's order."""
    grid = model_grid(data, 1, points=data.shape)
    for own in (part.grid for part in parts if part.grid):
        grid = replace(grid, order=own.order)
        if unequal := [
            n for n in differences(own, grid, usable_names(data.fields)) if n != "origin"
        ]:
            raise InputError(
                f"The model's grid and the data's differ in their {' and '.join(unequal)}. Build "
                f"the model on {_spelled(grid)}, or use fit for a finer grid."
            )
    return grid


def split(data: Data, validation: Any) -> tuple[Data, Data | None]:
    """The data to train on, and those to validate on.

    A share holds out the last trajectories, or the end of the only one. Snapshots between trained
    ones would favour a model in which nothing changes.
    """
    fields = usable_names(data.fields)
    if validation is None:
        return data, None
    if isinstance(validation, Data):
        other = as_exact_states(validation, fields)
        unequal = differences(grid_of(data, []), grid_of(other, []), fields)
        if unequal := unequal + ["inputs"] * (data.inputs.keys() != other.inputs.keys()):
            raise InputError(
                f"The data and the validation data differ in their {' and '.join(unequal)}. "
                "Validate on other trajectories of the same set-up."
            )
        return data, other
    if not (isinstance(validation, Real) and 0 < float(validation) < 1):
        raise InputError(
            f"Expected validation as Data, or as a share between 0 and 1; got {validation!r:.60}."
        )
    whole = len(data.values) if len(data.values) > 1 else len(data.t) - 1
    cut = min(max(round(whole * (1 - float(validation))), 1), whole - 1)
    if len(data.values) > 1:
        return _trajectories(data, slice(cut)), _trajectories(data, slice(cut, None))
    ends = (slice(cut + 1), slice(cut, None))
    first, last = (data._with(values=data.values[:, end], t=data.t[end]) for end in ends)
    return first, last


def _trajectories(data: Data, chosen: slice) -> Data:
    inputs = dict(data.inputs)
    for name, given in inputs.items():
        if TRAJECTORY in given.axes:
            values = given.values[chosen]
            axes = {**given.axes, TRAJECTORY: np.arange(len(values), dtype=float)}
            inputs[name] = given._replace(axes=axes, values=values)
    return data._with(values=data.values[chosen], inputs=inputs)


def _spelled(grid: Grid) -> str:
    spacing = tuple(float(f"{step:.7g}") for step in grid.spacing)
    options = [f"wall={grid.wall!r}"] * (not all(grid.periodic))
    options += [f"geometry={grid.geometry!r}"] * (grid.geometry != "cartesian")
    options += ["mask=data.mask"] * (grid.mask is not None)
    return f"Grid({', '.join([f'{grid.shape}, {spacing}, {grid.boundary!r}', *options])})"
