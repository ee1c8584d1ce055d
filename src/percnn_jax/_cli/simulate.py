"""`percnn simulate`: snapshots of a built-in system, or of the user's equation."""

import math
from argparse import Namespace
from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace

import numpy as np

from percnn_jax._cache import keep_compiled_programs
from percnn_jax._cli.console import plain_warnings, warn
from percnn_jax._cli.frames import check_output, frame_times, save
from percnn_jax._cli.values import by_name
from percnn_jax._data.domain import find_walls, periodic_axes
from percnn_jax._data.lattice import spacing_of
from percnn_jax._errors import FitError, InputError
from percnn_jax._numerics.boundaries import OPEN
from percnn_jax._numerics.grid import Geometry, Grid, conditions
from percnn_jax._readers.state import State, load_state
from percnn_jax._readers.writers import Frames
from percnn_jax._symbolic.parse import is_steady, parse_equations
from percnn_jax._symbolic.pde import PDE
from percnn_jax._systems import SYSTEMS, measure
from percnn_jax._tasks.integrate import check_steps, integrate

_SET_UP = ("equation", "initial", "boundary", "wall", "geometry", "lumped", "steady", "dx", "dt")

Solution = tuple[PDE, np.ndarray, np.ndarray]
"""The equation, the times and the frames."""


def run(args: Namespace) -> None:
    check_output(args)
    keep_compiled_programs()
    with plain_warnings():
        pde, times, frames = _stated(args) if args.equation and not args.system else _built_in(args)
    if not np.isfinite(frames).all():
        raise FitError("The solution diverges. Check the coefficients, or lower --until.")
    fields = tuple(pde.time_orders)  # A wave's rates come after these, and are not written.
    options = {"stride": args.stride, "noise": args.noise, "seed": args.seed}
    data = measure(times, frames[:, : len(fields)], pde.grid, fields, **options)
    save(args, Frames(times, data.coordinates, data.fields, data.values[0], {}))


def _built_in(args: Namespace) -> Solution:
    if args.system not in SYSTEMS:
        got = f"; got {args.system!r}" if args.system else ""
        raise InputError(f"Name one of {', '.join(SYSTEMS)}, or give --equation{got}.")
    for flag in _SET_UP:
        if getattr(args, flag):
            raise InputError(f"{args.system} has its own set-up. Leave out --{flag}, or the name.")
    system = SYSTEMS[args.system]
    system = replace(system, params={**system.params, **_settings(args, system.params)})
    _check_stride(args.stride, system.grid)
    every = args.every or system.save_every * system.dt
    until = system.measured_steps * system.dt if args.until is None else args.until
    times = frame_times(0.0, until, every, (len(system.equations), *system.grid.shape))
    check_steps(until, system.dt)
    steps = round(every / system.dt)
    if not math.isclose(steps * system.dt, every, rel_tol=1e-6):
        raise InputError(
            f"Expected --every to be a multiple of {args.system}'s time step, {system.dt:g}; "
            f"got {every:g}."
        )
    return system.pde, *system.reference(steps * (len(times) - 1), steps)


def _stated(args: Namespace) -> Solution:
    steady = args.steady or is_steady(args.equation)
    once = steady and args.until is None and args.every is None
    needed = ("initial", "boundary", *(() if once else ("until", "every")))
    if absent := [f"--{flag}" for flag in needed if getattr(args, flag) is None]:
        raise InputError(f"--equation also needs {', '.join(absent)}.")
    state = _state(args.initial, parse_equations(args.equation, second_order=True))
    grid = _grid(args, state.values.shape[1:], state.coordinates)
    pde = PDE(
        args.equation, grid, free=by_name(args.set, "--set"), lumped=args.lumped, steady=steady
    )
    if any(OPEN in conditions(pde.grid).walls(field) for field in pde.time_orders):
        raise InputError("An open edge is for fitting. To simulate, give it as dirichlet(VALUE).")
    params = _settings(args, pde.coefficients)
    if unset := [name for name in pde.coefficients if name not in params]:
        raise InputError(f"{', '.join(unset)} needs a value. Give it with --set {unset[0]}=NUMBER.")
    _check_stride(args.stride, pde.grid)
    times = np.zeros(1) if once else frame_times(0.0, args.until, args.every, state.values.shape)
    frames, warnings = integrate(pde, params, state.values, times, args.dt)
    for warning in warnings:
        warn(warning)
    return pde, times, frames


def _state(path: str, fields: Collection[str]) -> State:
    """A wave starts at rest, unless the file has its rate."""
    rates = [name for name in fields if name.endswith("_t") and name[:-2] in fields]
    state = load_state(path, [name for name in fields if name not in rates])
    values = [*state.values, *np.zeros((len(rates), *state.values.shape[1:]))]
    held: tuple[str, ...] = ()
    with suppress(InputError):  # Arrays that cannot be told apart hold no rate by name.
        held = load_state(path, ndim=state.values.ndim - 1, masked=True).fields if rates else ()
    for index, rate in enumerate(rates, len(state.fields)):
        if rate in held:
            values[index] = load_state(path, [rate]).values[0]
    return State(np.stack(values), state.coordinates, tuple(fields))


def _grid(args: Namespace, shape: tuple[int, ...], points: tuple[np.ndarray, ...] | None) -> Grid:
    geometry: Geometry = args.geometry or "cartesian"
    if points is None:
        if not args.dx:
            raise InputError(f"{args.initial} has no coordinates. Give the spacing with --dx.")
        return Grid(shape, args.dx, args.boundary, wall=args.wall or "face", geometry=geometry)
    if args.dx:
        raise InputError(f"{args.initial} has its own coordinates. Leave out --dx.")
    wall, _, _ = find_walls(points, periodic_axes(args.boundary, len(shape), geometry), args.wall)
    spacing, origin = [spacing_of(x) for x in points], [x[0] for x in points]
    return Grid(shape, spacing, args.boundary, wall=wall, origin=origin, geometry=geometry)


def _settings(args: Namespace, coefficients: Collection[str]) -> dict[str, float]:
    given = by_name(args.set, "--set")
    if unknown := [name for name in given if name not in coefficients]:
        raise InputError(
            f"--set names {unknown[0]}, but the coefficients are: "
            f"{', '.join(coefficients) or 'none'}."
        )
    return given


def _check_stride(stride: int, grid: Grid) -> None:
    for size, wraps in zip(grid.shape, grid.periodic):
        if size <= 2 * stride or (wraps and size % stride):
            raise InputError(
                f"--stride {stride} doesn't suit an axis of {size} points. It must leave at least "
                "3 of them, and divide a periodic axis."
            )
