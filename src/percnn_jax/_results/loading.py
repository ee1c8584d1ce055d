"""From a run folder to its result."""

import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, get_args

import numpy as np

from percnn_jax._errors import FitError, InputError
from percnn_jax._files.run_folder import damaged, read_run
from percnn_jax._numerics.rhs import summands, total
from percnn_jax._numerics.rollout import Method
from percnn_jax._results import storage
from percnn_jax._results.code import Brought, completed
from percnn_jax._results.result import Result
from percnn_jax._symbolic.parse import parse_equations
from percnn_jax._training.windows import deviations


def load(
    folder: str | os.PathLike[str], *, model: Any = None, known: Any = None, params: Any = None
) -> Result:
    """Read a run folder. It holds equations, Π-blocks and all weights, but none of your own code.

    Args:
        folder: From `Result.save` or from the command.
        model: The model as it was given to `train` or `posterior`, or only its functions and
            modules. Their weights do not matter. If it is another model, that is an error.
        known: The same, for what was given to `fit`. It is ignored if the run holds no such code.
        params: A pytree like the one that a function was trained with. It is needed only if that
            held more than dictionaries, lists and tuples.

    With the `data` of `Data`'s example:

    >>> pj.identify(data, "u_t = D*lap(u)").save("run")
    >>> pj.load("run").text(digits=2)
    'u_t = 0.2*lap(u)'
    """
    summary, arrays = read_run(folder)
    try:
        result = Result(**storage.unpack_result(summary, arrays))
        _check_agreement(result)
    except (LookupError, TypeError, AttributeError, ValueError, ArithmeticError) as error:
        raise damaged(folder, error) from error
    result = _with_code(result, summary["model"], Brought(model, known, params))
    if summary["model"]["function"] and "code" not in summary["model"]:
        _check_by_misfit(result)
    return result


def _check_agreement(result: Result) -> None:
    """Each key may be well formed, and yet speak of what another lacks."""
    data, model = result.data, result._model
    measured, conditions = (data.fields, data.conditions) if data else ((), {})
    names, correlations = result.coefficients.keys(), result.correlations
    if "equations" in result.settings:
        parse_equations(result.settings["equations"], second_order=True)
    agree = {
        "fields": 0 < len(result.fields) <= len(model.rhs.fields)
        and {*measured} <= {*result.fields, *model.observed},
        "model": model.scheme.method in get_args(Method)
        and model.scheme.step > 0
        and model.states.shape[1:] == (len(model.rhs.fields), *result.grid.shape),
        "intervals": result.intervals.keys() <= names,
        "correlations": all(row.keys() == correlations.keys() for row in correlations.values()),
        "groups": all(
            group["by"] in conditions and group["values"].keys() == group["intervals"].keys()
            for group in result.groups.values()
        ),
        "scatter": result.scatter.keys() <= result.intervals.keys(),
        "front": result.front.keys() <= {*result.fields},
        "functions": all(function._whole for function in result.functions.values()),
        "corrected": result._corrections.keys() <= {*measured},
    }
    if key := next((key for key, holds in agree.items() if not holds), None):
        raise ValueError(f"{key} in result.json does not agree with the rest")


def _with_code(result: Result, summary: Mapping[str, Any], brought: Brought) -> Result:
    stored, ensemble, times = result._model, result._ensemble, storage.times_of(result.data)
    model = completed(stored, summary, brought, times, result.task == "train")
    if ensemble and (added := summands(model.rhs)[len(summands(stored.rhs)) :]):
        rhs = total([*summands(ensemble.models[0].rhs), *added])
        ensemble = ensemble._replace(models=[replace(draw, rhs=rhs) for draw in ensemble.models])
    return replace(result, _model=model, _ensemble=ensemble)


def _check_by_misfit(result: Result) -> None:
    """Formats 1 to 3 have no signature of the user's code, but do say how well it fitted."""
    assert result.data is not None
    stored = np.array([result.metrics["rmse"][name] for name in result.data.fields])
    with suppress(FitError):
        misses = np.moveaxis(np.abs(result.fitted() - result.data.values), 2, 0)
        # At most a quarter of any numbers can lie beyond twice their root mean square.
        typical = [np.nanquantile(of_field, 0.7) for of_field in misses]
        if (typical <= 3 * stored + 1e-3 * deviations(result.data).ravel()).all():
            return
    raise InputError(
        "With this function, the model does not fit its data as it did when it was stored. Pass "
        "the whole model that was fitted, such as model=pde + function."
    )
