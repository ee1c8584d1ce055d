"""The user's own functions and modules in a stored model.

A run folder holds their weights, and a signature of what they computed. The user brings the code.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from percnn_jax._errors import InputError
from percnn_jax._guess.ansatz import on_grid
from percnn_jax._numerics.grid import differences
from percnn_jax._numerics.rhs import (
    Lifted,
    Network,
    RightHandSide,
    opaque_parts,
    summands,
    summed,
    total,
)
from percnn_jax._numerics.signature import Signature, alike
from percnn_jax._posterior.devices import precision
from percnn_jax._results.model import Model
from percnn_jax._results.signatures import signature_of


class Brought(NamedTuple):
    """The arguments of `load`."""

    model: Any = None
    known: Any = None
    params: Any = None


def describe(model: Model, times: np.ndarray) -> dict[str, Any] | None:
    """What a run folder keeps of the model's functions and modules, if it has any."""
    parts = opaque_parts(model.rhs)
    if not parts:
        return None
    layouts = (p.layout for p in parts if isinstance(p, Lifted) and p.structure is not None)
    return {
        "names": [part.name for part in parts],
        "signature": _signature(parts, model, times).tolist(),
        "nesting": next((layout for layout in layouts if _is_plain(layout)), None),
    }


def completed(
    stored: Model, summary: Mapping[str, Any], brought: Brought, times: np.ndarray, same_grid: bool
) -> Model:
    """The stored equations and blocks, plus the code that was brought, if that is what it was.

    Args:
        same_grid: Whether the model was trained on its own grid, and not moved to another.
    """
    code = summary.get("code")  # Formats 1 to 3 have no signature.
    names = f" ({', '.join(code['names'])})" if code else ""
    offered = (brought.model, brought.known if summary["function"] else None)
    given = [offer for offer in offered if offer is not None]
    if not given and summary["function"]:
        raise InputError(
            f"This model includes a Python function or module{names}, which a run folder cannot "
            "hold. Open it with percnn_jax.load(folder, model=model), or with known=function."
        )
    if not given:
        return stored
    mismatch = InputError(
        f"This is not the model that the run stored{names}: with the stored weights it computes "
        "something else. Pass the model that was trained. If a function's parameters were no "
        "plain dictionaries or lists, pass them as params= too."
    )
    parts = [part for offer in given for part in summands(summed(offer))]
    rest = _not_stored(parts, stored, times, same_grid)
    if bool(rest) != summary["function"]:
        raise mismatch
    if not rest:
        return stored
    failure = None
    for nested in _nestings(rest, brought.params, code and code["nesting"]):
        rhs = total([*summands(stored.rhs), *nested])
        try:
            found = _signature(summands(rhs)[-len(nested) :], stored, times)
        except Exception as error:  # The user's code may raise anything at the wrong weights.
            failure = failure or error
            continue
        if code is None or alike(code["signature"], found):
            return replace(stored, rhs=rhs)
    raise mismatch from failure


def _not_stored(
    parts: Sequence[RightHandSide], stored: Model, times: np.ndarray, same_grid: bool
) -> list[RightHandSide]:
    """On the stored grid, and without the equations and blocks that the folder holds itself."""
    grid, rest = stored.grid, []
    unmatched = [_signature([part], stored, times) for part in summands(stored.rhs)]
    for part in parts:
        if part.grid is None:
            rest.append(part)
            continue
        unequal = ["fields"] if len(part.fields) != len(stored.rhs.fields) else []
        unequal += ["shape"] if part.grid.ndim != grid.ndim else []
        if same_grid and not unequal:
            unequal = [
                name for name in differences(part.grid, grid, part.fields) if name != "origin"
            ]
        if unequal:
            raise InputError(
                f"This model and the stored one differ in their {' and '.join(unequal)}. Pass the "
                "model that was trained."
            )
        part, matches = on_grid(part, grid), []
        with suppress(InputError):  # Its parameters are not among the stored ones.
            signature = _signature(
                [part.unwrapped() if isinstance(part, Network) else part], stored, times
            )
            matches = [index for index, other in enumerate(unmatched) if alike(other, signature)]
        if matches:
            del unmatched[matches[0]]
        else:
            rest.append(part)
    return rest


def _nestings(
    parts: Sequence[RightHandSide], params: Any, nesting: Any
) -> Iterator[list[RightHandSide]]:
    """Functions get their parameters as in training, or else by path, as they are stored."""
    if (tree := nesting if params is None else params) is not None:
        structure = jax.tree.structure(tree)
        yield [replace(p, structure=structure) if isinstance(p, Lifted) else p for p in parts]
    yield list(parts)


def _signature(parts: Sequence[RightHandSide], model: Model, times: np.ndarray) -> Signature:
    with precision(model.double, needed=model.double):
        return signature_of(parts, model.params, model.states, times)


def _is_plain(tree: Any) -> bool:
    """Whether JSON can hold it."""
    if type(tree) is dict:
        return all(isinstance(key, str) and _is_plain(value) for key, value in tree.items())
    return all(map(_is_plain, tree)) if type(tree) in (list, tuple) else type(tree) is int
