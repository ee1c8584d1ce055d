"""Whether a finished run is from this command, so that it never passes for another's."""

from inspect import signature
from typing import Any

from percnn_jax._data.measurements import Data
from percnn_jax._results.result import Result
from percnn_jax._tasks.fit import fit_settings
from percnn_jax._tasks.stated import training
from percnn_jax._tasks.stated.apparatus import Apparatus
from percnn_jax._tasks.stated.run import fingerprint
from percnn_jax._tasks.stated.statement import Statement


def is_from(result: Result, task: str, data: Data, options: dict[str, Any]) -> bool:
    if task == "train":
        whole = training.as_exact_states(data)
        part, unseen = training.split(whole, options["validation"])
        numbers = {name: value for name, value in options.items() if name != "validation"}
        stated = training.stated(training.Schedule.of(part, unseen, **numbers), unseen)
        return _same(result, task, whole, stated | {"model": None})
    if task == "identify":
        statement = Statement(data=data, **options)
        return _same(
            result, task, statement.apparatus.applied(data, statement.equations), statement.settings
        )
    shared = {name: options[name] for name in signature(Apparatus).parameters if name in options}
    specific = {name: value for name, value in options.items() if name not in shared}
    if task == "discover" and "grow" not in result.settings:  # Version 0.1.0 stored its defaults.
        defaults = {"degree": 3, "derivatives": 2}
        specific |= {name: value for name, value in defaults.items() if specific[name] is None}
        del specific["grow"]
    apparatus = Apparatus(**shared)
    settings = apparatus.settings | (fit_settings(**specific) if task == "fit" else specific)
    return _same(result, task, apparatus.applied(data), settings)


def _same(result: Result, task: str, data: Data, settings: dict[str, Any]) -> bool:
    stored = {name: result.settings.get(name) for name in settings}
    before = result.data and fingerprint(result.task, result.data, stored)
    return before == fingerprint(task, data, settings)
