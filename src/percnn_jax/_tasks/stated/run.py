"""What a task needs around it while it runs: the set-up, a precision, and its checkpoints."""

import hashlib
import json
import os
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import jax
import numpy as np

from percnn_jax._data.measurements import Data
from percnn_jax._errors import InputError
from percnn_jax._files.checkpoint import Checkpoints
from percnn_jax._numerics.rhs import RightHandSide
from percnn_jax._numerics.signature import Signature
from percnn_jax._posterior.devices import in_double, precision
from percnn_jax._posterior.setup import Setup
from percnn_jax._results.signatures import signature_of
from percnn_jax._solver.monitor import Monitor, Progress
from percnn_jax._tasks.stated.resources import expected_pace, make_room_for_programs

Folder = str | os.PathLike[str]
Callback = Callable[[Progress], None]
Settings = dict[str, Any]
"""All that the user stated, as JSON. An array stands there as its digest."""

_MOST_DECADES = 15  # Beyond them, the squares of sizes and their derivatives leave float32's range.


@contextmanager
def running(
    task: str,
    setup: Setup,
    settings: Settings,
    checkpoint: Folder | None,
    progress: Callback | None,
    code: Sequence[RightHandSide] = (),
) -> Iterator[Monitor]:
    """`code` is the user's own, which the settings can only name."""
    make_room_for_programs()
    pace = expected_pace(task, setup, settings)
    needed = setup.extreme and setup.devices.mesh is None
    with precision(setup.double, needed=needed), ExitStack() as stack:
        if not in_double() and max(setup.decades) > _MOST_DECADES:
            raise InputError(
                "These devices have only float32, in which the data's units would overflow. "
                "Rescale time, length and the fields to be nearer 1, or set JAX_PLATFORMS=cpu."
            )
        if checkpoint is None:
            yield Monitor(progress, None, pace)
            return
        stamp = fingerprint(task, setup.readings.data, settings)
        journal = Checkpoints(checkpoint, stamp, _signature(setup, code))
        yield Monitor(progress, stack.enter_context(journal), pace)


def fingerprint(task: str, data: Data, settings: Mapping[str, Any]) -> str:
    """Equal for two calls only if they state the same problem."""
    settings = {name: value for name, value in settings.items() if value not in (None, [], {})}
    drivers = {name: own for name, own in data.inputs.items() if name not in data.conditions}
    inputs = {name: [*given.axes] for name, given in drivers.items()}
    stated = [
        task,
        settings,
        inputs,
        data.fields,
        data.boundary,
        data.wall,
        data.extent,
        data.geometry,
        data.sampling,
        *filter(None, [data.conditions]),
    ]
    text = np.frombuffer(json.dumps(stated, sort_keys=True).encode(), np.uint8)
    arrays = [text, data.values, data.t, *data.coordinates, 1 if data.mask is None else data.mask]
    arrays.append(1 if data.sigma is None else data.sigma)
    arrays += [] if data.positions is None else [data.positions]
    return digest(
        arrays + [a for given in drivers.values() for a in (*given.axes.values(), given.values)]
    )


def digest(arrays: Sequence[Any]) -> str:
    total = hashlib.sha256()
    for array in arrays:
        plain = np.where(np.isnan(array), np.nan, np.asarray(array, float))  # NaNs differ in bits.
        total.update(repr(plain.shape).encode() + plain.tobytes())
    return total.hexdigest()


def _signature(setup: Setup, code: Sequence[RightHandSide]) -> Signature:
    class AnyParams(dict):
        def __missing__(self, name: str) -> jax.Array:
            return jax.numpy.asarray(1 + zlib.crc32(name.encode()) / 2**32)

    if not code:
        return np.zeros((0, 4))
    states = setup.refined(setup.record.filled[[0, -1], 0])
    return signature_of(code, AnyParams(), states, setup.data.t)
