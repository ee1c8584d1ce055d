"""Identifying the coefficients of a known equation."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real

import numpy as np
import sympy
from jax.sharding import Mesh
from numpy.typing import ArrayLike

from percnn_jax._data.arrays import as_real
from percnn_jax._data.measurements import Data
from percnn_jax._errors import InputError
from percnn_jax._symbolic.names import coefficient_names, usable_names
from percnn_jax._symbolic.parse import Equations, parse_equations
from percnn_jax._symbolic.pde import PDE
from percnn_jax._symbolic.printing import to_text
from percnn_jax._tasks.guess import Bounds, ill_posed
from percnn_jax._tasks.intervals import ambiguities, intervals, relative_widths
from percnn_jax._tasks.job import Callback, Folder, Job, checked
from percnn_jax._tasks.result import Result
from percnn_jax._tasks.starts import starting_points
from percnn_jax._training.calibrate import Estimate, polish
from percnn_jax._training.debias import crowded, debias, outweighs
from percnn_jax._training.marginal import Marginal


def identify(
    data: Data,
    equations: Equations,
    *,
    guess: Mapping[str, float] | None = None,
    bounds: Bounds | None = None,
    fixed: Mapping[str, float] | None = None,
    varying: Sequence[str] = (),
    initial: Mapping[str, ArrayLike] | None = None,
    refine: int = 1,
    order: int = 4,
    mesh: Mesh | None = None,
    checkpoint: Folder | None = None,
    progress: Callback | None = None,
) -> Result:
    """Estimate an equation's coefficients, with 95% intervals that allow for the initial state.

    Args:
        data: The measurements.
        equations: Text in which each free name is a coefficient, such as `"u_t = D*lap(u) + r*u"`.
            It may have equations for fields that were never measured.
        guess: Starting values. Those left out are found from the data.
        bounds: `(lower, upper)` limits, of which one may be infinite.
        fixed: Coefficients whose values are known.
        varying: Coefficients to learn as smooth functions of position, into `result.params`.
        initial: Fields whose state at the first time is known exactly: a number, or an array on
            the model's grid.
        refine, order, mesh, checkpoint, progress: As for `fit`.
    """
    guess, bounds, fixed, initial = guess or {}, bounds or {}, fixed or {}, initial or {}
    varying = [varying] if isinstance(varying, str) else list(varying)
    parsed = parse_equations(equations)
    _check_options(coefficient_names(parsed.values(), parsed), guess, bounds, fixed, varying)
    settings = {
        "refine": refine,
        "order": order,
        "equations": {field: to_text(equation) for field, equation in parsed.items()},
        "guess": {name: float(value) for name, value in guess.items()},
        "bounds": {
            n: [float(b) if math.isfinite(b) else None for b in pair] for n, pair in bounds.items()
        },
        "fixed": {name: float(value) for name, value in fixed.items()},
        "varying": varying,
        "initial": {name: float(as_real(value, name).mean()) for name, value in initial.items()},
    }
    fields = _ordered_fields(data, list(parsed))
    job = Job(
        "identify",
        data,
        settings,
        fields=fields,
        mesh=mesh,
        checkpoint=checkpoint,
        progress=progress,
    )
    numbers = {sympy.Symbol(name): sympy.Float(value) for name, value in fixed.items()}
    pde = PDE({field: parsed[field].xreplace(numbers) for field in fields}, job.grid)
    if not pde.coefficients:
        raise InputError("The equations have no free coefficient. Replace a number with a name.")
    pinned = _pinned(job, initial)

    def estimated(limits: Bounds) -> Estimate:
        followed = job.follow(*starting_points(job, pde, guess, limits, varying, pinned))
        return polish(followed, job.monitor, tolerance=0.25, rounds=3)

    estimate = estimated(bounds)
    # Negative diffusion can fit a few noisy snapshots, but nothing can be predicted with it.
    signs = {n: s for n, s in ill_posed(pde, estimate.values).items() if n not in bounds}
    if signs:
        limits = {n: (0.0, math.inf) if s > 0 else (-math.inf, 0.0) for n, s in signs.items()}
        estimate = estimated({**bounds, **limits})
    bounded = [
        f"The best {name} made the equation ill-posed, so it was bounded at zero." for name in signs
    ]
    marginal = Marginal(estimate.objective(), products=min(estimate.afford(48), 96))
    if crowded(estimate) or outweighs(estimate, relative_widths(estimate, marginal)):
        estimate = debias(estimate, job.monitor)
    return job.result(
        estimate,
        coefficients=estimate.values | {name: float(value) for name, value in fixed.items()},
        intervals=dict(zip(pde.coefficients, intervals(estimate, marginal))),
        warnings=bounded + ambiguities(estimate, marginal),
    )


def _ordered_fields(data: Data, fields: list[str]) -> list[str]:
    if not isinstance(data, Data):
        return fields  # The job says what is wrong.
    measured = usable_names(checked(data).fields)
    if missing := [name for name in measured if name not in fields]:
        raise InputError(
            f"The data have the field {missing[0]}, but the equations are for {', '.join(fields)}. "
            f"Write one as '{missing[0]}_t = ...', or leave that field out with --fields."
        )
    return [*measured, *(name for name in fields if name not in measured)]


def _pinned(job: Job, initial: Mapping[str, ArrayLike]) -> dict[int, np.ndarray]:
    pinned = {}
    for name, value in initial.items():
        state = as_real(value, f"the initial {name}")
        usable = state.shape in ((), job.grid.shape) and np.isfinite(state).all()
        if name not in job.fields or not usable:
            raise InputError(
                f"Expected the initial state of one of {', '.join(job.fields)}, as a finite number "
                f"or array of shape {job.grid.shape}; got {name!r} with shape {state.shape}."
            )
        pinned[job.fields.index(name)] = state
    return pinned


def _check_options(
    names: Sequence[str],
    guess: Mapping[str, float],
    bounds: Bounds,
    fixed: Mapping[str, float],
    varying: Sequence[str],
) -> None:
    for name in (*guess, *bounds, *fixed, *varying):
        if name not in names:
            raise InputError(
                f"The equations have no coefficient {name!r}. They have: {', '.join(names)}."
            )
        if name in fixed and (name in guess or name in varying):
            raise InputError(f"{name} is fixed, so it cannot also be guessed or vary. Choose one.")
    for name, value in (*guess.items(), *fixed.items()):
        if not isinstance(value, Real) or not math.isfinite(value):
            raise InputError(f"Expected a finite number for {name}, got {value!r}.")
    for name, pair in bounds.items():
        numbers = np.shape(pair) == (2,) and all(isinstance(end, Real) for end in pair)
        if not (numbers and pair[0] < pair[1]):
            raise InputError(f"Expected the bounds of {name} as (lower, upper), got {pair!r}.")
        if name in guess and not pair[0] <= guess[name] <= pair[1]:
            raise InputError(
                f"The guess for {name} lies outside its bounds, {pair}. Change either."
            )
