"""What every task can be told of the experiment: its grid, its start and its unknown functions."""

import math
import re
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, Literal

import numpy as np
import sympy
from jax.sharding import Mesh
from numpy.typing import ArrayLike

from percnn_jax._data.arrays import as_real
from percnn_jax._data.conditions import is_numeric
from percnn_jax._data.inputs import as_input, check_spans
from percnn_jax._data.measurements import Data
from percnn_jax._data.pooling import pooled
from percnn_jax._data.sparse import listed
from percnn_jax._errors import InputError
from percnn_jax._numerics.boundaries import AXES, with_lumped
from percnn_jax._numerics.grid import conditions
from percnn_jax._posterior.devices import Devices
from percnn_jax._posterior.domain import follows_sensors, model_grid
from percnn_jax._posterior.setup import Setup, ordinary_fields, spelled_as
from percnn_jax._posterior.tables import TRAJECTORY
from percnn_jax._search.estimate import Estimate
from percnn_jax._search.problem import Problem
from percnn_jax._solver.monitor import Monitor
from percnn_jax._symbolic import names
from percnn_jax._symbolic.functions import step
from percnn_jax._symbolic.parse import parse
from percnn_jax._symbolic.pde import PDE
from percnn_jax._symbolic.printing import to_text
from percnn_jax._symbolic.walls import wall_expressions
from percnn_jax._tasks.settle import Settled, settle
from percnn_jax._tasks.stated import resources
from percnn_jax._tasks.stated.instrument import Instrument, Observe, Parts, Sampling, Sigma
from percnn_jax._tasks.stated.run import Settings, digest

Refine = int | Literal["auto"]
Initial = Mapping[str, ArrayLike | str] | Literal["steady"]

# Coefficients gain from every digit that single precision resolves. A choice of terms must not
# hang on the last percent, which the grid's own error could explain.
_FINEST = {"identify": 1e-5, "fit": 1e-3, "discover": 1e-2}
_VARYING = re.compile(rf"\s*({names.NAME.pattern})\s*(?:\(([^()]*)\))?\s*")
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"


class Apparatus:
    """The keywords that all tasks share, checked."""

    def __init__(
        self,
        refine: Refine = 1,
        order: int = 4,
        points: int | Sequence[int] | None = None,
        varying: Sequence[str] = (),
        initial: Initial | None = None,
        start_time: float | None = None,
        errors: Parts = "auto",
        sigma: Sigma | None = None,
        sampling: Sampling | None = None,
        observe: Observe | None = None,
        lumped: Sequence[str] = (),
        steady: bool = False,
    ) -> None:
        self.lumped, self.steady = [lumped] if isinstance(lumped, str) else list(lumped), steady
        if bad := [name for name in self.lumped if not names.is_usable(name)]:
            raise InputError(f"Expected the name of a field to lump, got {bad[0]!r}.")
        self.from_rest = isinstance(initial, str) and initial == "steady"
        if not (self.from_rest or initial is None or isinstance(initial, Mapping)):
            got = repr(initial) if isinstance(initial, str | Real) else type(initial).__name__
            raise InputError(
                f"Expected the initial state by field, as in {{'u': 0}}, or 'steady'; got {got}."
            )
        initial = {} if isinstance(initial, str) else initial
        if steady and (self.from_rest or start_time is not None):
            raise InputError("A steady state has no start. Leave out --start and --start-time.")
        self.instrument = Instrument(errors, sigma, sampling, observe)
        if not (start_time is None or (isinstance(start_time, Real) and math.isfinite(start_time))):
            raise InputError(f"Expected the start time as a finite number, got {start_time!r}.")
        self.refine, self.order, self.start_time = refine, order, start_time
        self.points = None if points is None else np.atleast_1d(points).tolist()
        self._texts = [varying] if isinstance(varying, str) else list(varying)
        self.varying = dict(map(read_varying, self._texts))
        if len(self.varying) < len(self._texts):
            raise InputError(
                "A name is said to vary twice. List all its arguments at once, as in f(u,v)."
            )
        self.initial: dict[str, Any] = {
            name: parse(value, ())
            if isinstance(value, str)
            else as_real(value, f"the initial {name}")
            for name, value in (initial or {}).items()
        }

    @property
    def settings(self) -> Settings:
        return self.instrument.settings | {
            "refine": self.refine if self.refine == "auto" else int(self.refine),
            "order": int(self.order),
            "points": self.points,
            "varying": self._texts,
            "initial": {
                name: float(state.mean()) if isinstance(state, np.ndarray) else to_text(state)
                for name, state in self.initial.items()
            },
            "initial_digests": {n: digest([v]) for n, v in self._arrays.items()} or None,
            "start_time": None if self.start_time is None else float(self.start_time),
            "lumped": self.lumped,
            "steady": "always" if self.steady else "at first" if self.from_rest else None,
        }

    @property
    def _arrays(self) -> dict[str, np.ndarray]:
        """The initial states that are tied to one grid."""
        return {n: v for n, v in self.initial.items() if isinstance(v, np.ndarray) and v.ndim}

    def applied(self, data: Data, stated: Mapping[str, Any] | None = None, text: str = "") -> Data:
        """As a result keeps them. `text` is whatever else may name a condition."""
        # Only left sides name fields: on the right, v may be a velocity.
        words = [*(stated or ()), *self.instrument.observation.texts]
        data = spelled_as(data, [*words, *re.findall(r"(\w+?)(?:_tt? *=|':)", text)])
        if self.lumped:
            data = data._with(boundary=with_lumped(data.boundary, self.lumped))
        texts = [text, data.boundary, *self.instrument.observation.texts.values()]
        texts += [str(own) for own in (*(stated or {}).values(), *self.initial.values())]
        taken = {*(stated or ()), *data.fields, *data.inputs, *names.RESERVED}
        inputs = dict(data.inputs)
        for name in sorted({*names.NAME.findall(" ".join(texts))} & {*data.conditions} - taken):
            if not is_numeric(column := data.conditions[name]):
                raise InputError(
                    f"The condition {name} stands in an equation, but is not a number in every "
                    f'row. Fill it in, or let a coefficient differ by it, as in --vary "D({name})".'
                )
            inputs[name] = as_input(name, ({TRAJECTORY: range(len(column))}, column))
        data = data._with(inputs=inputs) if len(inputs) > len(data.inputs) else data
        return self.instrument.applied(data, stated or ())

    def set_up(
        self,
        task: str,
        data: Data,
        mesh: Mesh | None,
        stated: Mapping[str, sympy.Expr] | None = None,
        given: Mapping[str, float] | None = None,
        *,
        pool: bool = False,
        text: str = "",
    ) -> Setup:
        """`stated` are the equations, and `given` are values of coefficients.

        With `pool`, a camera's pixels may be averaged, unless the user has asked for a grid.
        """
        if self.from_rest and not stated:
            raise InputError("A steady start needs a whole equation. Use identify.")
        whole, stated = self.applied(data, stated, text), stated or {}
        tied = self.points or mesh or self._arrays or whole.quantities
        free = self.refine == 1 and not tied
        data = pooled(whole) if pool and free else whole
        if pool or task == "fit":  # A posterior shows its arrays, so it keeps the lattice.
            data = listed(data, in_place="pattern" in self.instrument.wanted.required)
        pixels = None if data is whole else whole
        readings, data, fields = self.instrument.read(data, stated, given or {}, self._level(data))
        readings = readings._replace(pixels=pixels)
        ordinary = ordinary_fields(fields)
        refine = 1 if self.refine == "auto" else self.refine
        grid = model_grid(data, refine, self.order, self.points, ordinary)
        conditions(grid).check_fields(ordinary)
        devices = Devices(resources.checked_mesh(mesh, grid, len(data.values)), grid.ndim)
        resources.check_memory(data, grid, len(fields), devices.mesh)
        start = data.t[0] if self.start_time is None else self.start_time
        if start > data.t[0] or (start < data.t[0] and not (self.initial or self.from_rest)):
            raise InputError(
                f"The start time must not come after the first measurement, at {data.t[0]:g}, and "
                "an earlier one needs the state then, as in --start u=0."
            )
        if len(data.t) == 1 and start == data.t[0] and not self.steady:
            raise InputError(
                "The data have only one snapshot. Give more, or say how the experiment began, as "
                'in --start "u=step(x - x0)" --start-time 0. If nothing changes, pass --steady.'
            )
        for name, driver in data.inputs.items():
            check_spans(name, driver, start, data.t[-1])
        if self.steady:  # One interval leads to the first steady state. Its length is arbitrary.
            start -= np.ptp(data.t) / len(data.t) or max(abs(start), 1.0)
        spare = tuple(field for field in fields if stated and field not in stated)
        where = tuple(fields), grid, _FINEST[task], devices, start
        return Setup(data, readings, *where, steady=self.steady, spare=spare)

    def arguments(self, setup: Setup) -> dict[str, tuple[str, ...]]:
        """Of each function. One that was given none depends on position."""
        axes = tuple(AXES[: setup.grid.ndim])
        options = (*(f for f in setup.fields if f not in setup.spare), *axes, "t", TRAJECTORY)
        for name, own in self.varying.items():
            if name in setup.fields or name in setup.data.inputs:
                raise InputError(f"{name} is measured, so it cannot also vary. Rename one.")
            if (
                set(own) - set(options)
                or len(set(own)) < len(own)
                or len(set(own) - {TRAJECTORY}) > 3
            ):
                raise InputError(
                    f"Expected {name} to depend on up to three of {', '.join(options)}; got "
                    f"{', '.join(own)}. In identify, it may instead differ by one of --conditions."
                )
        return {
            n: tuple(sorted(own or axes, key=TRAJECTORY.__ne__)) for n, own in self.varying.items()
        }

    def pde(self, setup: Setup, equations: Mapping[str, Any], free: Sequence[str] = ()) -> PDE:
        """A step at an unknown time is spread over half the time between snapshots."""
        stated = [*equations.values(), *wall_expressions(setup.grid, setup.ordinary, setup.fields)]
        steps = (each.atoms(step) for each in stated if isinstance(each, sympy.Expr))
        moving = any(
            s.has(names.TIME) and names.coefficient_names([s], setup.fields)
            for s in set().union(*steps)
        )
        step_time = moving * setup.record.span / 2
        varying = [
            *self.varying,
            *(name for name, table in setup.inputs.items() if table.arguments),
        ]
        free = [*free, *self.varying]
        return PDE(
            equations,
            setup.grid,
            free=free,
            varying=varying,
            step_time=step_time,
            steady=self.steady,
        )

    def outer(self, setup: Setup, free: Sequence[str] = ()) -> list[str]:
        """The names in the walls, the start and what is observed. `free` may make `pi` one."""
        walls = self.pde(setup, dict.fromkeys(setup.ordinary, "0"), free).coefficients
        texts = [state for state in self.initial.values() if isinstance(state, sympy.Expr)]
        start = {*names.coefficient_names(texts, ())} - ({*names.constant_names(texts)} - {*free})
        if fields := sorted(name for name in start if names.as_derivative(name, setup.fields)):
            raise InputError(f"A start cannot hold the field {fields[0]}. Use x, y, z and names.")
        observed = [each.expression for each in setup.readings.observed.values()]
        start |= {*names.coefficient_names(observed, setup.fields)}
        start -= {*names.constant_names(observed)} - {*free}
        return sorted({*walls, *start} - {edge.name for edge in setup.edges})

    def check_plain(self, setup: Setup) -> None:
        """For the paper's recipe, which knows nothing of an apparatus."""
        stated = self.varying or self.initial or self.refine == "auto" or self.outer(setup)
        errors = self.instrument.wanted.required or setup.readings.data.sigma is not None
        partial = setup.readings.observed or setup.edges or not setup.data.fills_domain
        if stated or errors or partial:
            raise InputError(
                "The paper's recipe needs plain walls, a full grid and plain errors. Leave it out."
            )

    def settle(
        self, fit: Estimate, monitor: Monitor, *, law: bool = False, judge: bool = False
    ) -> Settled:
        refine = self.refines(fit.problem)
        return settle(fit, self.instrument.wanted, monitor, refine=refine, law=law, judge=judge)

    def _level(self, data: Data) -> float:
        """How large the fields are, by the numbers in the walls and the start. Else 1."""
        if not self.instrument.observation.texts:
            return 1.0
        held = re.findall(rf"dirichlet\(\s*({_NUMBER})", data.boundary)
        starts = [np.abs(s).max() for s in self.initial.values() if isinstance(s, np.ndarray)]
        return float(max([*map(abs, map(float, held)), *starts], default=0.0)) or 1.0

    def refines(self, problem: Problem) -> bool:
        tied = not problem.refinable
        if tied and self.refine == "auto":
            raise InputError(
                "An initial array or your own function is tied to one grid. Give refine a number."
            )
        unstated = self.refine == 1 and not self.points and not follows_sensors(problem.setup.data)
        return self.refine == "auto" or (unstated and not tied)


def read_varying(text: str) -> tuple[str, tuple[str, ...]]:
    if not isinstance(text, str) or not (match := _VARYING.fullmatch(text)):
        raise InputError(
            f"Expected what varies as a name, or as in D(u), K(x,y) or g(t); got {text!r}."
        )
    return match[1], tuple(word.strip() for word in match[2].split(",")) if match[2] else ()
