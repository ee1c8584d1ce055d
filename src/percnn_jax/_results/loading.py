"""From a run folder to its result."""

import os
from contextlib import suppress
from typing import Any

import numpy as np

from percnn_jax._errors import FitError, InputError
from percnn_jax._files.run_folder import damaged, read_run
from percnn_jax._results import storage
from percnn_jax._results.code import Brought
from percnn_jax._results.result import Result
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
        result = Result(**storage.unpack_result(summary, arrays, Brought(model, known, params)))
    except (KeyError, TypeError, AttributeError, IndexError) as error:
        raise damaged(folder, error) from error
    if summary["model"]["function"] and "code" not in summary["model"]:
        _check_by_misfit(result)
    return result


def _check_by_misfit(result: Result) -> None:
    """Formats 1 to 3 have no signature of the user's code, but do say how well it fitted."""
    assert result.data is not None
    stored = np.array([result.metrics["rmse"][name] for name in result.data.fields])
    with suppress(FitError):
        misses = np.moveaxis(np.abs(result.fitted() - result.data.values), 2, 0)
        # At most a quarter of any numbers can lie beyond twice their root mean square.
        typical = [np.nanquantile(own, 0.7) for own in misses]
        if (typical <= 3 * stored + 1e-3 * deviations(result.data).ravel()).all():
            return
    raise InputError(
        "With this function, the model does not fit its data as it did when it was stored. Pass "
        "the whole model that was fitted, such as model=pde + function."
    )
