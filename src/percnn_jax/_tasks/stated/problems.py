"""From models and an apparatus to the problems that a search begins with."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from percnn_jax._errors import InputError
from percnn_jax._guess.ansatz import VAGUE, Ansatz
from percnn_jax._guess.laws import Laws
from percnn_jax._guess.scales import Scales
from percnn_jax._numerics.rhs import summands
from percnn_jax._posterior.functions import Function, edge_functions
from percnn_jax._posterior.priors import Snapshots, Start
from percnn_jax._posterior.setup import Setup
from percnn_jax._posterior.unknowns import Bounds, Weights
from percnn_jax._search.problem import Problem
from percnn_jax._search.race import Race
from percnn_jax._search.rounds import Guess, first_horizon
from percnn_jax._solver.monitor import Monitor
from percnn_jax._symbolic.pde import PDE
from percnn_jax._tasks.stated.apparatus import Apparatus

_UNBOUNDED = (-math.inf, math.inf)


def posed(
    apparatus: Apparatus,
    setup: Setup,
    models: Iterable[tuple[Ansatz, Snapshots | None]],
    *,
    guess: Mapping[str, float] | None = None,
    bounds: Bounds | None = None,
    fixed: Mapping[str, float] | None = None,
    undamped: bool = False,
) -> Iterator[Guess]:
    """Each model in this apparatus.

    With `bounds`, the coefficients of walls and start become weights, and so get intervals.
    Otherwise they are functions, which stay the same as the model changes.
    """
    start = replace(_start(apparatus, setup), undamped=undamped)
    arguments = apparatus.arguments(setup)
    outer = apparatus.outer(setup, [*(guess or {}), *(bounds or {}), *(fixed or {})])
    known = setup.inputs | {name: value for name, value in (fixed or {}).items() if name in outer}
    edges, found = edge_functions(setup), None
    for ansatz, snapshots in models:
        inner = dict(zip(ansatz.weights.names, ansatz.weights.limits))
        _check_used(apparatus, setup, ansatz, outer)
        functions = edges | {
            name: Function(setup, own, bounds=inner[name])
            for name, own in arguments.items()
            if name in inner
        }
        problem = Problem(ansatz, start, functions, known)
        if found is None:
            apparatus.refines(problem)  # Refuses before any training.
            unseen = [name for name in outer if name not in inner and name not in known]
            found = _outer(apparatus, problem, unseen, guess or {}, bounds, fixed or {})
        for name, (value, size) in found.items():
            own = arguments.get(name, ())
            if bounds is None:
                functions[name] = Function(setup, own, value, size)
            elif own:
                functions[name] = Function(setup, own, bounds=bounds.get(name, _UNBOUNDED))
        if bounds is not None and found:
            weights = Weights.scalars({n: size for n, (_, size) in found.items()}, bounds, VAGUE)
            values = weights.latent(np.array([value for value, _ in found.values()]))
            ansatz = ansatz.with_weights(weights, values)
        problem = Problem(ansatz, start, functions, known)
        yield problem, problem.guess(snapshots=snapshots)


def _outer(
    apparatus: Apparatus,
    problem: Problem,
    names: Sequence[str],
    guess: Mapping[str, float],
    bounds: Bounds | None,
    fixed: Mapping[str, float],
) -> dict[str, tuple[float, float]]:
    """A value and a size for each. With `bounds` any draw will do, since all weights race later."""
    if not names:
        return {}
    setup, ansatz = problem.setup, problem.ansatz
    inner = {n: float(v) for n, v in ansatz.weights(ansatz.guess).items() if not np.ndim(v)}
    laws = Laws.of(setup, {}, apparatus.initial, inner | {**fixed}, names)
    scales = Scales(laws, names, bounds or {}, guess)
    hints = {n: v for o in setup.readings.observed.values() for n, v in o.guesses.items()}
    seed = np.array([guess.get(name, hints.get(name, np.nan)) for name in names])
    values, sizes = np.where(np.isnan(seed), scales.draw(1)[0], seed), scales.typical
    if bounds is None:
        weights = Weights.scalars(dict(zip(names, sizes)), {}, VAGUE)
        problem = replace(problem, ansatz=ansatz.with_weights(weights, weights.latent(values)))
        race = Race(problem, problem.guess(), scales, first_horizon(problem))
        for finalist in race.run(seed[None], Monitor())[:1]:
            values, sizes = finalist.values, finalist.sizes
    return dict(zip(names, zip(values.tolist(), sizes.tolist())))


def _start(apparatus: Apparatus, setup: Setup) -> Start:
    for name, state in apparatus.initial.items():
        array = state if isinstance(state, np.ndarray) else np.zeros(())
        if (
            name not in setup.fields
            or array.shape not in ((), setup.grid.shape)
            or not np.isfinite(array).all()
        ):
            raise InputError(
                f"Expected the initial state of one of {', '.join(setup.fields)}, as an "
                f"expression, a finite number or an array of shape {setup.grid.shape}; got "
                f"{name!r} with shape {array.shape}."
            )
    states = dict.fromkeys(setup.spare, np.zeros(())) | apparatus.initial
    pinned = {setup.fields.index(name): state for name, state in states.items()}
    return Start(setup, pinned, steady=apparatus.steady or apparatus.from_rest)


def _check_used(apparatus: Apparatus, setup: Setup, ansatz: Ansatz, outer: Sequence[str]) -> None:
    parts = [part for part in summands(ansatz.rhs) if isinstance(part, PDE)]
    used = {*outer, *ansatz.weights.names, *(name for part in parts for name in part.coefficients)}
    inputs = (name for name in setup.data.inputs if name not in setup.data.conditions)
    if unused := [name for name in (*apparatus.varying, *inputs) if name not in used]:
        raise InputError(
            f"{unused[0]} stands in no equation, wall or start. Use it there, or leave it out."
        )
