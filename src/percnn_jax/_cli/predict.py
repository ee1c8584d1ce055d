"""`percnn predict`: run a learned model forward."""

from argparse import Namespace
from itertools import cycle
from typing import Any

import numpy as np

import percnn_jax as pj
from percnn_jax._cache import keep_compiled_programs
from percnn_jax._cli.console import plain_warnings, say, warn
from percnn_jax._cli.frames import check_output, frame_times, save
from percnn_jax._data.inputs import Input
from percnn_jax._errors import InputError
from percnn_jax._files.paths import as_path
from percnn_jax._readers.drivers import load_inputs
from percnn_jax._readers.state import load_state
from percnn_jax._readers.writers import Frames
from percnn_jax._tasks.integrate import check_steps

_FRAMES = 10  # Up to a single snapshot, which has no spacing to go by.


def run(args: Namespace) -> None:
    check_output(args)
    result = pj.load(as_path(args.run))
    model, until, every = result._model, args.until, args.every
    if args.trajectory not in model.trajectories:
        raise InputError(
            f"Expected --trajectory from 0 to {model.trajectories[-1]}, got {args.trajectory}."
        )
    start = float(model.start_of(args.trajectory))
    if result.data is not None:
        t = result.data.t
        until = t[-1] if until is None else until
        every = every or (np.ptp(t) / (len(t) - 1) if len(t) > 1 else (t[0] - start) / _FRAMES)
    elif until is None or every is None:
        raise InputError("This run has no measured times to go by. Give --until and --every.")
    totals = [name for name in result._placeless if name not in result.fields]
    state = (1 + 2 * args.band) * (len(result.fields) + len(totals)), *result.grid.shape
    once = model.rhs._steady and until == start
    times = np.array([start]) if once else frame_times(start, until, every or until - start, state)
    check_steps(until - start, model.scheme.step)
    initial = _initial(args.initial, result) if args.initial else None
    inputs = _inputs(args.inputs, result) if args.inputs else None

    keep_compiled_programs()
    with plain_warnings():
        options: dict[str, Any] = {
            "initial": initial,
            "trajectory": args.trajectory,
            "inputs": inputs,
        }
        shown = [
            result.predict(times, **options),
            *(result.band(times, **options) if args.band else ()),
        ]
        if totals:  # The formats hold fields, so each is written as a uniform one.
            series = [result.quantities(times, **options)]
            series += result._quantity_band(times, **options) if args.band else ()
            uniform = [np.transpose([by_name[name] for name in totals]) for by_name in series]
            ones = np.ones(result.grid.shape)
            shown = [np.hstack([a, np.multiply.outer(b, ones)]) for a, b in zip(shown, uniform)]
    frames, names = np.hstack(shown), (*result.fields, *totals)
    fields = tuple(name + end for end in ("", "_low", "_high")[: len(shown)] for name in names)
    units = dict(result.data.units) if result.data else {}
    units |= {f: units[name] for f, name in zip(fields, cycle(names)) if name in units}
    save(args, Frames(times, result.grid.coordinates, fields, frames, units))


def _inputs(texts: list[str], result: "pj.Result") -> dict[str, Input]:
    if result.data is None:
        raise InputError("This run has no measurements, and so no inputs. Leave out --inputs.")
    inputs, notes = load_inputs(texts, result.data)
    for note in notes:
        say(f"Note: {note}")
    return inputs


def _initial(path: str, result: "pj.Result") -> np.ndarray:
    state = load_state(path, result.fields, result.grid.ndim, masked=result.grid.mask is not None)
    for known in (result.grid, result.data):
        if state.coordinates and known and known.shape == state.values.shape[1:]:
            spacing = [np.ptp(x) / (len(x) - 1) for x in state.coordinates]
            if not np.allclose(spacing, known.spacing, rtol=0.02, atol=0):
                warn(f"The points in {path} are spaced unlike the run's. The run's are used.")
            break
    return state.values
