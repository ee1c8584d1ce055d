"""What `fit`, `identify` and `discover` share: from the data to a problem, and on to a result."""

import hashlib
import math
import os
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
from jax.sharding import Mesh

from percnn_jax._data.contradictions import boundary_warnings
from percnn_jax._data.measurements import Data
from percnn_jax._errors import FitError, InputError
from percnn_jax._files.checkpoint import Checkpoints
from percnn_jax._numerics.grid import Grid, conditions
from percnn_jax._numerics.rhs import RightHandSide, Sum, summands
from percnn_jax._posterior.sensors import Sensors, model_grid
from percnn_jax._symbolic.names import usable_names
from percnn_jax._symbolic.pde import PDE
from percnn_jax._tasks import resources
from percnn_jax._tasks.model import Model, filled_in
from percnn_jax._tasks.result import Result
from percnn_jax._tasks.verdict import assess
from percnn_jax._training.calibrate import Estimate, under_ceilings
from percnn_jax._training.monitor import Monitor, Progress
from percnn_jax._training.problem import Problem
from percnn_jax._training.record import Record
from percnn_jax._training.residuals import plain_at_the_edges
from percnn_jax._training.simulator import Simulator
from percnn_jax._training.weak_form import WeakForm
from percnn_jax._training.weights import Weights
from percnn_jax._training.windows import follow

Folder = str | os.PathLike[str]
Callback = Callable[[Progress], None]

# Coefficients gain from every digit that single precision resolves. A choice of terms must not
# hang on the last percent, which the grid's own error could explain.
_FINEST = {"identify": 1e-5, "fit": 1e-3, "discover": 1e-2}
_SMALL = 2048  # On grids with fewer points, double precision costs nothing.


def checked(data: Data) -> Data:
    if not isinstance(data, Data):
        raise InputError(
            f"Expected Data, got {type(data).__name__}. Make it with load_data(file, "
            "boundary=...) or Data(arrays, t=..., x=..., boundary=...)."
        )
    return data


class Job:
    """One call of a task."""

    def __init__(
        self,
        task: str,
        data: Data,
        settings: dict[str, Any],
        *,
        fields: Sequence[str] | None = None,
        mesh: Mesh | None,
        checkpoint: Folder | None,
        progress: Callback | None,
    ) -> None:
        """`settings` holds `refine` and `order`. `fields` are the model's, if not the data's."""
        measured = usable_names(checked(data).fields)
        self.task, self.data, self.settings = task, data, settings
        self.fields = tuple(fields or measured)
        self.sources = [measured.index(f) if f in measured else None for f in self.fields]
        self.grid = model_grid(data, settings["refine"], settings["order"])
        conditions(self.grid).check_fields(self.fields)
        resources.check_memory(data, self.grid, len(self.fields), 12 * len(self.fields))
        self.mesh = resources.checked_mesh(mesh, data, self.grid)
        settings |= {name: int(settings[name]) for name in ("refine", "order")}
        self.record = Record.of(data, self.sources, _FINEST[task])
        journal = Checkpoints(checkpoint, self._fingerprint()) if checkpoint is not None else None
        self.monitor = Monitor(progress, journal)
        self._started = time.perf_counter()

    def weak_form(self, values: np.ndarray | None = None) -> WeakForm:
        data = self.data
        origin = [x[0] for x in data.coordinates]
        grid = Grid(data.shape, data.spacing, data.boundary, wall=data.wall, origin=origin)
        return WeakForm(self.record, grid, self.record.filled if values is None else values)

    def problem(
        self,
        rhs: RightHandSide,
        weights: Weights,
        *,
        varying: Sequence[str] = (),
        record: Record | None = None,
    ) -> Problem:
        resources.check_memory(self.data, self.grid, len(self.fields), min(weights.size, 256))
        sampler = Sensors.of(self.data, self.grid)
        simulator = Simulator(rhs, weights.layout, tuple(varying), sampler, self._double, self.mesh)
        return Problem(simulator, record or self.record, weights, self.grid, sampler)

    def follow(self, problem: Problem, starts: Sequence[np.ndarray]) -> Estimate:
        cut = partial(Record.of, self.data, self.sources, self.record.finest)
        estimate = follow(problem, starts, cut, self.monitor)
        if capped := under_ceilings(problem, estimate):
            theta = estimate.problem.parts(estimate.x)[0]
            with suppress(FitError):
                other = follow(capped, [capped.start(theta)], cut, self.monitor)
                return other if other.rivals(estimate) else estimate
        return estimate

    def model(self, estimate: Estimate, named: Sequence[str] | None = None) -> Model:
        """Coefficients other than the `named` ones are written into the equations as numbers."""
        problem = estimate.problem
        record, rhs = problem.record, problem.simulator.rhs
        if not np.isfinite(estimate.plan.frames).all():
            raise FitError("The trained model diverges. Check the boundary, or refine the grid.")
        params, states = problem.simulator.unpack(problem.point(estimate.x))
        if named is not None:
            parts = [
                filled_in(p, params, named) if isinstance(p, PDE) else p for p in summands(rhs)
            ]
            rhs = Sum(parts) if len(parts) > 1 else parts[0]
            params = {name: v for name, v in params.items() if name in named or np.ndim(v)}
        starts = [states, record.times[:, 0], record.trajectories]
        if estimate.fronts:  # Beyond the record, each trajectory goes on from its emptied state.
            ends = (estimate.fronts.states, np.nextafter(record.times[:, -1], np.inf), starts[2])
            final = np.diff(record.trajectories, append=-1) != 0
            starts = [np.concatenate([start, end[final]]) for start, end in zip(starts, ends)]
        return Model(rhs, params, estimate.plan.fine, self._double, *starts)

    def result(
        self,
        estimate: Estimate,
        *,
        named: Sequence[str] | None = None,
        warnings: Sequence[str] = (),
        **findings: Any,
    ) -> Result:
        model, record = self.model(estimate, named), estimate.problem.record
        names = tuple(
            f if s is None else self.data.fields[s] for f, s in zip(self.fields, self.sources)
        )
        metrics, doubts = assess(estimate, names)
        metrics |= {
            "gradients": self.monitor.gradients,
            "seconds": time.perf_counter() - self._started,
        }
        derived = {
            "boundary": self.data.boundary,
            "wall": self.data.wall,
            "method": model.scheme.method,
            "dt": model.scheme.step,
            "precision": "float64" if self._double else "float32",
            "segments": len(record.times),
            "fronts": list(compress(names, estimate.fronts.fields)) if estimate.fronts else [],
            "devices": self.mesh.size if self.mesh else 1,
        }
        # A model that obeys the boundary and fits the edges clears it of the data's suspicion.
        cleared = estimate.follows and plain_at_the_edges(estimate.residuals)
        suspicions = [] if cleared else boundary_warnings(self.data)
        return Result(
            task=self.task,
            fields=names,
            data=self.data,
            metrics=metrics,
            settings=self.settings | derived,
            warnings=(*suspicions, *doubts, *warnings),
            history=np.array(self.monitor.curve).reshape(-1, 3),
            _model=model,
            **findings,
        )

    @property
    def _double(self) -> bool:
        """Single precision serves unless the grid is small or the units are extreme."""
        record, t = self.record, self.data.t
        offset = np.abs(record.mean / record.scale).max() > 10 or np.abs(t).max() > 1e3 * np.ptp(t)
        decades = np.abs(np.log10([*record.scale, *self.grid.spacing])).max()
        overflow = 4 * decades + abs(np.log10(np.ptp(t))) > 28  # Terms go up to fourth powers.
        return bool(math.prod(self.grid.shape) <= _SMALL or offset or overflow)

    def _fingerprint(self) -> str:
        data = self.data
        setup = repr((self.task, self.settings, self.fields, self.grid)).encode()
        return hashlib.sha256(setup + data.values.tobytes() + data.t.tobytes()).hexdigest()
