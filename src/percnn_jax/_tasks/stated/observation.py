"""What is measured, as expressions in the model's fields.

Each such reading takes the place of one field in its expression. For priors and first guesses, it
is turned back into that field by a straight line.
"""

import itertools
import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import sympy
from scipy import optimize

from percnn_jax._data.measurements import Data, conditions_of
from percnn_jax._errors import InputError
from percnn_jax._numerics.boundaries import MIN_POINTS
from percnn_jax._numerics.grid import Grid
from percnn_jax._posterior.devices import precision
from percnn_jax._posterior.domain import model_grid
from percnn_jax._posterior.setup import Observed
from percnn_jax._symbolic import names
from percnn_jax._symbolic.calculus import is_one_number
from percnn_jax._symbolic.evaluate import Evaluator
from percnn_jax._symbolic.functions import TOTALS, integral, invlap
from percnn_jax._symbolic.parse import parse

Observe = str | Sequence[str]

_TRIALS = np.append(0.0, np.outer([1, -1], np.geomspace(1e-24, 1e24, 1921)))


class Observation(NamedTuple):
    texts: Mapping[str, str]
    """By the name of what is measured."""

    @classmethod
    def of(cls, observe: Observe | None) -> "Observation":
        listed = [observe] if isinstance(observe, str) else list(observe or ())
        if not all(isinstance(text, str) for text in listed):
            raise InputError(f'Expected observe as text such as "I = a*u + c", got {observe!r}.')
        lines = [line for text in listed for line in text.replace("\n", ";").split(";")]
        parts = [line.partition("=") for line in lines if line.strip()]
        texts = {name.strip(): text.strip() for name, _, text in parts}
        if len(texts) < len(parts) or not all((*texts, *texts.values())):
            raise InputError(
                f'Expected one line such as "I = a*u + c" for each thing measured, got {observe!r}.'
            )
        return cls(texts)

    def hosts(self, data: Data, stated: Collection[str]) -> dict[str, str]:
        """For each measured field, the model's field in whose place it stands.

        A quantity with no position that finds no field free gets a spare one, of its own name.
        """
        measured = names.usable_names(data.fields)
        if unknown := [name for name in self.texts if name not in measured]:
            raise InputError(
                f"--observe explains {unknown[0]}, but the data hold {', '.join(measured)}. Put "
                "one of those on its left side."
            )
        quantities = [own for own, name in zip(measured, data.fields) if name in data.quantities]
        options = [
            self._options(name, stated, quantities) if name in self.texts else [name]
            for name in measured
        ]
        for choice in itertools.product(*options):
            if len(set(choice)) == len(choice):
                return dict(zip(measured, choice))
        raise InputError(
            "Each thing that is observed needs a field of its own in its expression. Add one, or "
            "leave some measurements out with --fields."
        )

    def placeless(self, data: Data, stated: Collection[str]) -> list[str]:
        """The measured fields that are lumped, or observed as one number."""
        lumped = conditions_of(data).is_lumped
        spread = [field for field in stated if not lumped(field)]
        pairs = zip(data.fields, names.usable_names(data.fields))
        texts = {name: parse(self.texts.get(own, own), tuple(stated)) for name, own in pairs}
        modelled = {name: text for name, text in texts.items() if names.fields_in(text, stated)}
        return [name for name, text in modelled.items() if is_one_number(text, spread)]

    def observed(
        self,
        data: Data,
        hosts: Mapping[str, str],
        fields: Sequence[str],
        given: Mapping[str, float],
        level: float,
    ) -> dict[str, Observed]:
        """By host. `level` is how large the fields may be, and `given` are coefficients."""
        result = {}
        for values, (name, host) in zip(np.moveaxis(data.values, 2, 0), hosts.items()):
            if name in self.texts:
                expression = parse(self.texts[name], fields)
                ends = np.nanquantile(values, [0.01, 0.99])
                line: Any = 1.0, 0.0, {}
                if names.state_symbols(expression, [host]):
                    local = _without_totals(expression, fields, data)
                    line = _inverse(local, fields, host, ends, given, level)
                result[host] = Observed(expression, *line)
        return result

    def _options(
        self, name: str, stated: Collection[str], quantities: Collection[str]
    ) -> list[str]:
        expression = parse(self.texts[name], tuple(stated))
        if stated:
            hosts = [field for field in stated if names.state_symbols(expression, [field])]
            return [*hosts, name] if hosts and name in quantities and name not in stated else hosts
        free = sorted({*names.coefficient_names([expression], ())} - {"pi"})
        if len(free) != 1:
            raise InputError(
                "Without equations, --observe must name one field and nothing else, as in "
                f'"{name} = 100*u + 5". To estimate its coefficients, use identify.'
            )
        return free


def _without_totals(node: sympy.Expr, fields: Sequence[str], data: Data) -> sympy.Expr:
    """As large as it is, if the fields change by their own size across the domain."""
    if not node.has(*TOTALS, invlap):
        return node
    parts = [_without_totals(part, fields, data) for part in node.args]
    if not isinstance(node, (*TOTALS, invlap)):
        return node.func(*parts)
    length, inner = float(np.ptp(data.extent, axis=1).max()), parts[0]
    for symbol in names.state_symbols(inner, fields):
        field, axes = names.as_derivative(symbol.name, fields) or ("", "")
        inner = inner.xreplace({symbol: sympy.Symbol(field) / length ** len(axes)})
    volume = float(model_grid(data, 1, points=[MIN_POINTS]).volumes.sum())
    return inner * {integral: volume, invlap: length**2}.get(node.func, 1)


def _inverse(
    expression: sympy.Expr,
    fields: Sequence[str],
    host: str,
    ends: np.ndarray,
    given: Mapping[str, float],
    level: float,
) -> tuple[float, float, dict[str, float]]:
    """The slope and intercept of the reading in its host, and guesses for its coefficients."""
    state = names.state_symbols(expression, fields)
    free = [n for n in names.coefficient_names([expression], fields) if n not in (*given, "pi")]
    evaluator = Evaluator(Grid(len(_TRIALS), 1.0, "periodic"), ())
    plain = expression.replace(names.lap, lambda inner: inner)

    def reading(values: np.ndarray, u: np.ndarray, others: float) -> np.ndarray:
        named = dict.fromkeys("txyz", 1.0) | dict(zip(free, values)) | {**given}
        line = np.resize(u, len(_TRIALS))
        named |= {str(s): line * (1.0 if str(s) == host else others) for s in state}
        with precision(double=True), jax.disable_jit():
            known = evaluator.symbols(named)
            return np.resize(evaluator.value(evaluator.resolved(plain, known), known), len(u))

    # A name that stands alone is a background. All others start at one.
    alone = {str(term.as_coeff_Mul()[1]) for term in sympy.Add.make_args(expression)}
    usual = np.array([0.0 if name in alone else 1.0 for name in free])
    span, width = np.array([0.0, level]), np.ptp(ends) or 1.0
    others = float(np.ptp(reading(usual, span, 1.0)) > 0)
    values = usual
    order = np.argsort(reading(usual, span, others))
    if (
        usual.any()
        and not 0.2 < np.abs(ends).max() / np.abs(reading(usual, span, others)).max() < 5
    ):
        # The readings are in other units, so let them span the fields' range.
        def errors(values: np.ndarray) -> np.ndarray:
            misses = np.nan_to_num(reading(values, span, others) - ends[order], nan=1e9) / width
            return np.append(misses, 1e-3 * np.arcsinh(values - usual))

        values = optimize.least_squares(errors, usual, x_scale="jac", max_nfev=60).x
    trials = level * _TRIALS
    with np.errstate(all="ignore"):
        readings = np.nan_to_num(reading(values, trials, others), nan=np.inf)
    # Of equal readings, the first: that is the smallest positive state.
    nearest = [np.argmin(np.round(np.abs(readings - end) / width, 2)) for end in ends]
    nearest[1] += nearest[0] == nearest[1] < len(trials) - 1
    (u0, u1), (y0, y1) = trials[nearest], readings[nearest]
    slope = (y1 - y0) / (u1 - u0) if u1 != u0 and y1 != y0 and math.isfinite(y1 - y0) else 1.0
    return (
        float(slope),
        float(np.nan_to_num(y0, posinf=ends[0]) - slope * u0),
        dict(zip(free, values.tolist())),
    )
