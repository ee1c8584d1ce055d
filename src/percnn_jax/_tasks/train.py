"""Training any model on many snapshots, with optax."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import optax
from jax.sharding import Mesh

from percnn_jax._data.measurements import Data
from percnn_jax._errors import InputError
from percnn_jax._files.checkpoint import Checkpoints
from percnn_jax._guess.function import flattened, placed
from percnn_jax._numerics.grid import Grid
from percnn_jax._numerics.rhs import RightHandSide, Sum, opaque_parts, summands, summed
from percnn_jax._numerics.rollout import Method
from percnn_jax._numerics.scheme import Scheme
from percnn_jax._numerics.signature import summarised
from percnn_jax._posterior.devices import Devices, in_double, precision
from percnn_jax._posterior.setup import measured_fields
from percnn_jax._posterior.tables import Table
from percnn_jax._results.model import Model
from percnn_jax._results.result import Result
from percnn_jax._results.signatures import signature_of, stirred
from percnn_jax._solver.monitor import Monitor
from percnn_jax._solver.pace import Pace
from percnn_jax._symbolic.pde import PDE
from percnn_jax._tasks.findings.training import assess, with_forecast
from percnn_jax._tasks.stated import resources
from percnn_jax._tasks.stated.run import Callback, Folder, Settings, fingerprint
from percnn_jax._tasks.stated.training import (
    Schedule,
    as_exact_states,
    check_names,
    grid_of,
    spelled,
    split,
    stated,
)
from percnn_jax._training import defaults, loop
from percnn_jax._training.objective import Objective
from percnn_jax._training.run import Run
from percnn_jax._training.saver import Saver, optimizer_signature
from percnn_jax._training.windows import Windows, as_states, deviations, first_snapshots, tables_of

_ADVICE = "To shorten it, use fewer --steps, a smaller --batch or a shorter --unroll."


def train(
    data: Data,
    model: Any = None,
    *,
    params: Any = None,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 2000,
    batch: int | None = None,
    unroll: int | None = None,
    validation: Data | float | None = None,
    patience: int | None = None,
    dt: float | None = None,
    method: Method | None = None,
    checkpoint: Folder | None = None,
    mesh: Mesh | None = None,
    seed: int = 0,
    progress: Callback | None = None,
) -> Result:
    """Train a model on minibatches of short rollouts, each from one snapshot to the next few.

    The snapshots count as exact states. For few or noisy ones, use `fit`, which estimates the
    state. The loss is the mean square error, in units of each field's standard deviation.

    Args:
        data: Snapshots of all fields on an even grid, best of many trajectories. NaN is missing.
        model: A `PDE`, a `PiBlock`, a Flax module that maps a state `(field, *space)` to its rate,
            a function `rhs(params, u, t)`, or a sum or list of these. By default, diffusion plus
            a cubic Π-block. Modules are left as they are: the result holds the trained weights.
        params: First guesses, as any pytree, all of which are trained. Modules bring their own,
            and an equation's coefficients are otherwise guessed by regression.
        optimizer: Any from optax. It sees one dictionary of all parameters, by names such as `nu`
            and `layers.0.kernel`. By default, Adam with a cosine schedule.
        steps: The most updates to make.
        batch: Windows in each. By default 32, and fewer on a large grid.
        unroll: Intervals between snapshots that a window spans. By default 5.
        validation: Other data, or the share of these to hold out. The result then has the
            parameters that did best on them.
        patience: Stop after so many steps without a gain on those. By default a quarter of the
            steps, and at least 500.
        dt: The longest time step. By default it is shortened until its error does not matter.
            With `method`, it is not shortened for stability either.
        method: The integrator, as for `rollout`. By default, the cheapest that is stable.
        checkpoint: A folder, or any path that orbax takes. Repeating the call resumes from it,
            also on other devices or with more steps.
        mesh: Devices, with axes named `batch`, `x`, `y` or `z` for what they split.
        seed: For the order of the windows, and for weights that the model does not bring.
        progress: Called with a `Progress` for each step.

    With the `data` of `Data`'s example:

    >>> pde = pj.PDE("u_t = D*lap(u)", pj.Grid(16, np.pi / 8, "periodic"))
    >>> result = pj.train(data, pde, params={"D": 0.1}, steps=300)
    >>> round(result.coefficients["D"], 2)
    0.2
    """
    if not (optimizer is None or hasattr(optimizer, "update")):
        raise InputError(f"Expected an optimiser such as optax.adam(1e-3), got {optimizer!r:.60}.")
    if model is None and params is not None:
        raise InputError("params= are the first guesses of a model. Pass that model too.")
    given = None if model is None else summed(model)
    whole = as_exact_states(data, given.fields if given else ())
    data, unseen = split(whole, validation)
    schedule = Schedule.of(data, unseen, steps, batch, unroll, patience, seed, dt, method)
    grid, scale = grid_of(data, summands(given) if given else []), deviations(data)
    devices = Devices(resources.checked_mesh(mesh, grid, schedule.batch, "batch"), grid.ndim)
    _check_memory(whole, schedule, devices.mesh)
    resources.make_room_for_programs()
    monitor = Monitor(progress, pace=Pace(schedule.steps, _ADVICE, exact=True))

    with precision(in_double() or (given is None and defaults.has_offset(data, scale))):
        windows = Windows.of(data, grid, scale, schedule.unroll, devices)
        held_out = Windows.of(unseen, grid, scale, schedule.unroll, devices) if unseen else None
        changes = defaults.Changes.of(data, grid, windows.sample(schedule.batch, 1)[0])
        begun = _beginning(given, params, data, grid, changes, scale, schedule.seed)
        settings = stated(schedule, unseen) | {"model": given and spelled(begun.rhs)}
        chosen = optimizer or defaults.default_optimizer(
            schedule.steps, begun.sizes, own_model=not given
        )
        state = loop.init(chosen, begun.params | begun.guesses, devices)
        objective = Objective(begun.rhs, windows, schedule.batch, schedule.dt, schedule.method)
        run = Run(objective, chosen, held_out, schedule.seed, monitor)

        with _saver(checkpoint, data, settings, begun, changes, optimizer) as saver:
            stand = saver.resumed(state, schedule.steps) or run.begin(state)
            with saver.guarding(stand):
                legs = run.legs(stand, schedule.steps, schedule.patience)
                for stand in legs:
                    saver.keep(stand)

        trained = _trained(whole, begun, devices.get(stand.best), stand.scheme, given is None)
        metrics, warnings = assess(objective, stand, begun.sizes, validated=unseen is not None)
        derived = {
            "boundary": data.boundary,
            "wall": data.wall,
            "method": stand.scheme.method,
            "dt": stand.scheme.step,
            "precision": "float64" if trained.double else "float32",
            "devices": devices.mesh.size if devices.mesh else 1,
        }
        result = Result(
            task="train",
            fields=whole.fields,
            data=whole,
            metrics=metrics,
            settings=settings | derived,
            warnings=warnings,
            history=stand.history,
            coefficients={name: float(trained.params[name]) for name in begun.sizes},
            _model=trained,
        )
    return with_forecast(result, unseen or data, monitor)


class _Beginning(NamedTuple):
    rhs: Sum
    params: dict[str, np.ndarray]
    guesses: dict[str, np.ndarray]
    """For the coefficients that `params` lacks."""
    sizes: dict[str, float]
    """Of the coefficients that the user named."""
    inputs: dict[str, Table]


def _beginning(
    given: RightHandSide | None,
    params: Any,
    data: Data,
    grid: Grid,
    changes: defaults.Changes,
    scale: np.ndarray,
    seed: int,
) -> _Beginning:
    fields, inputs = measured_fields(data), tables_of(data)
    if given is None:
        rhs, first = defaults.default_model(grid, fields, changes, np.ptp(data.t), seed)
    else:
        parts, first = flattened(given, params, changes.states[0], seed)
        rhs = placed(parts, grid, fields)
    check_names(rhs, first, inputs, changes.states[0])
    guesses, sizes = defaults.coefficients(rhs, first, inputs, changes, scale)
    if given is None:
        sizes = {name: sizes[name] for name in guesses}
    if not (first or guesses):
        raise InputError(
            "The model has nothing to train. Name a coefficient in the equation, add a module, or "
            "give a function's first guesses as params=."
        )
    return _Beginning(rhs, first, guesses, sizes, inputs)


@contextmanager
def _saver(
    folder: Folder | None,
    data: Data,
    settings: Settings,
    begun: _Beginning,
    changes: defaults.Changes,
    optimizer: optax.GradientTransformation | None,
) -> Iterator[Saver]:
    """A checkpoint is bound to all that was stated, but for when to stop."""
    if folder is None:
        yield Saver(None, [])
        return
    params = begun.params | begun.guesses
    bound = {name: value for name, value in settings.items() if name not in ("steps", "patience")}
    bound |= {
        "shapes": {name: value.shape for name, value in params.items()},
        "double": in_double(),
    }
    code = signature_of(
        opaque_parts(begun.rhs), stirred(params) | begun.inputs, changes.states, data.t
    )
    signature = [*code, *map(summarised, begun.params.values())]
    with Checkpoints(folder, fingerprint("train", data, bound), signature) as checkpoints:
        yield Saver(checkpoints, optimizer_signature(optimizer, params) if optimizer else [])


def _trained(
    data: Data, begun: _Beginning, params: dict[str, Any], scheme: Scheme, multiply_out: bool
) -> Model:
    """Each trajectory starts from its first snapshot."""
    grid, count = begun.rhs.grid, np.arange(len(data.values))
    assert grid is not None
    first = first_snapshots(data)
    starts = (as_states(data.values[count, first], grid), data.t[first], count)
    rhs: RightHandSide = begun.rhs
    if multiply_out:
        rhs = PDE(defaults.as_equations(begun.rhs, params), grid)
        params = {name: params[name] for name in begun.guesses}  # Those in the walls.
    return Model(rhs, params | tables_of(data), scheme, in_double(), *starts)


def _check_memory(data: Data, schedule: Schedule, mesh: Mesh | None) -> None:
    # A gradient holds each window's frames, and the work space of one interval.
    states = schedule.batch * (4 * schedule.unroll + 50) * data.values[0, 0].size
    remedy = "Lower --batch or --unroll, or cut the data down with --stride or --window."
    resources.check_room(4 * (data.values.size + states), 16 * data.values.size, mesh, remedy)
