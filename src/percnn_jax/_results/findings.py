"""What a result holds, and how it reads as text."""

import re
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import sympy
from jaxtyping import Float

from percnn_jax import __version__
from percnn_jax._data.measurements import Data
from percnn_jax._numerics.grid import Grid, conditions
from percnn_jax._numerics.rhs import Function, Lifted, opaque_parts, summands
from percnn_jax._results.corrections import Corrections
from percnn_jax._results.digits import (
    against_cancellation,
    resolving,
    rounded_to,
    shares_left,
    span,
)
from percnn_jax._results.ensemble import Ensemble
from percnn_jax._results.functions import Function as Estimated
from percnn_jax._results.model import Model
from percnn_jax._results.units import units_of
from percnn_jax._symbolic import library
from percnn_jax._symbolic.coefficients import varies
from percnn_jax._symbolic.parse import parse, parse_equations, with_values
from percnn_jax._symbolic.pde import PDE
from percnn_jax._symbolic.printing import to_latex, to_terms, to_text

Interval = tuple[float, float]

DENSE_CAVEAT = (
    "This model is for prediction: its coefficients can be far from those of the true equation. "
    "To find that, use discover."
)
CAVEATS = {
    "fit": DENSE_CAVEAT,
    "train": "This model is for prediction. It takes the snapshots as exact, so noise in them "
    "biases its coefficients. To measure those, use identify.",
}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Findings:
    """All that a run folder stores. `Result` adds what can be computed from it."""

    task: str
    """`fit`, `identify`, `discover`, `train` or `solve`."""
    fields: tuple[str, ...]
    """The state's fields in order, named as in the data."""
    data: Data | None
    """The measurements. `solve` has none."""
    metrics: dict[str, Any]
    settings: dict[str, Any]
    warnings: tuple[str, ...]
    """Reasons to doubt the result, in plain words."""
    history: Float[np.ndarray, "step 3"]
    """The training curve: rows of gradients so far, training misfit and validation misfit."""
    coefficients: dict[str, float] = field(default_factory=dict)
    """The equation's named coefficients. One that varies in space is given by its mean."""
    intervals: dict[str, Interval] = field(default_factory=dict)
    """From `identify`: each coefficient's 95% interval."""
    term_intervals: dict[str, dict[str, Interval]] = field(default_factory=dict)
    """From `discover`: the 95% interval for each entry of `terms`."""
    probabilities: dict[str, dict[str, float]] = field(default_factory=dict)
    """From `discover`: for each field, the probability that each term belongs in its equation."""
    alternatives: list[dict[str, Any]] = field(default_factory=list)
    """From `discover`: the runners-up, each with `equations` as text and its `penalty`."""
    front: dict[str, list[tuple[int, float]]] = field(default_factory=dict)
    """From `discover`: each field's Pareto front, as numbers of terms and relative errors."""
    decisions: list[dict[str, Any]] = field(default_factory=list)
    """Each choice of the search: its `rule`, `proposal`, whether `accepted`, and the `figures`."""
    functions: dict[str, Estimated] = field(default_factory=dict)
    """Each unknown function and open edge, with its 95% band."""
    errors: dict[str, dict[str, Any]] = field(default_factory=dict)
    """What spoiled the measurements and was allowed for: each part's `size`, and a `text`."""
    checks: dict[str, dict[str, Any]] = field(default_factory=dict)
    """Each check of the model, with its `figure` and `verdict`."""
    plain: dict[str, float] = field(default_factory=dict)
    """The coefficients under white noise alone."""
    correlations: dict[str, dict[str, float]] = field(default_factory=dict)
    """Of the coefficients' errors. This and `plain` come from `identify`."""
    rivals: list[dict[str, Any]] = field(default_factory=list)
    """From `identify`: other minima that the data cannot exclude, each with its `coefficients`
    and the `deficit` of its log evidence."""
    derived: dict[str, dict[str, Any]] = field(default_factory=dict)
    """From `identify`: the `value` and `interval` of each quantity that was to be derived."""
    groups: dict[str, dict[str, Any]] = field(default_factory=dict)
    """For each coefficient that differs `by` a condition: its `values` and `intervals` by label,
    and the `value` and `interval` of its `ratios` to the first label."""
    scatter: dict[str, dict[str, Any]] = field(default_factory=dict)
    """For each random coefficient: the `value` and `interval` of its relative deviation, and the
    same for each of the `replicates` alone."""
    _model: Model
    _standard_errors: dict[str, float] = field(default_factory=dict)
    _corrections: dict[str, Corrections] = field(default_factory=dict)
    _forecast: np.ndarray | None = None
    _ensemble: Ensemble | None = None
    _written: tuple[str, ...] = ()
    """The equations as they were typed."""
    _profiled: tuple[str, ...] | None = None
    """The coefficients whose intervals' ends come from refits, where that was recorded."""
    _origin: dict[str, Any] = field(default_factory=lambda: {"version": __version__})
    """The `version` that made the fit, and from the command its `command` and input `files`."""

    @cached_property
    def equations(self) -> dict[str, sympy.Expr]:
        """Each field's rate of change, or where its `time_orders` is 2, that rate's.

        Your own functions and modules have no formula, so they are not in it.
        """
        rates = dict(zip(self._model.rhs.fields, self._model.equations()))
        return {name: rates[symbol] for name, symbol in zip(self.fields, self._changing)}

    @property
    def time_orders(self) -> dict[str, int]:
        symbols = zip(self.fields, self._model.rhs.fields, self._changing)
        return {name: 1 + (symbol != changing) for name, symbol, changing in symbols}

    @property
    def _changing(self) -> list[str]:
        """For each field, the symbol whose rate its equation gives: `u`, or `u_t`."""
        symbols = self._model.rhs.fields
        ordinary, rates = symbols[: len(self.fields)], symbols[len(self.fields) :]
        return [f"{symbol}_t" if f"{symbol}_t" in rates else symbol for symbol in ordinary]

    @property
    def terms(self) -> dict[str, dict[str, float]]:
        """The equations multiplied out, as `{field: {term: coefficient}}`.

        Where `fit` took a few terms in place of its polynomial, the rest of that are here as zeros.
        """
        terms = {name: to_terms(equation) for name, equation in self.equations.items()}
        if self._grown:
            fields = self._model.rhs.fields
            for of_field, diffusion in zip(terms.values(), library.laplacians(fields)):
                for term in (*library.monomials(fields, self.settings.get("degree", 0)), diffusion):
                    of_field.setdefault(to_text(term), 0.0)
        return terms

    @property
    def _grown(self) -> bool:
        """Whether `fit` took a few terms from a library in place of its polynomial."""
        return any(step["rule"] == "growth" and step["accepted"] for step in self.decisions)

    @cached_property
    def units(self) -> dict[str, str]:
        """Of the axes and fields as the data state them, and of the coefficients that follow.

        A term that `discover` found has a key such as `"u_t: lap(u)"`.
        """
        if not (self.data and self.data.units):
            return {}
        return units_of(self.data.units, self.fields, self._with_names, self._model.rhs)

    @property
    def _with_names(self) -> dict[str, sympy.Expr]:
        """The rates of the state, with a symbol for each coefficient."""
        if "equations" in self.settings:  # As stated: the model has numbers for the fixed ones.
            return parse_equations(self.settings["equations"], second_order=True)
        symbols = self._model.rhs.fields
        rates = dict.fromkeys(symbols, sympy.S.Zero)
        if self.task == "discover":
            for symbol, terms, changing in zip(symbols, self.terms.values(), self._changing):
                for term in terms:  # The last space keeps the name from reading as a derivative.
                    rates[changing] += sympy.Symbol(f"{symbol}_t: {term} ") * parse(term, rates)
            return rates
        for part in summands(self._model.rhs):
            for name, rate in part.equations.items() if isinstance(part, PDE) else ():
                rates[name] += rate
        return rates

    @property
    def rhs(self) -> Function:
        """The model as a right-hand side, for `rollout(result.rhs, result.params, ...)`."""
        return self._model.rhs

    @property
    def params(self) -> dict[str, Any]:
        """The parameters of `rhs`. A function of position alone is an array on `grid`.

        A module's weights go by their paths. From `train`, a function's are nested as given.
        """
        params = dict(self._model.params)
        for part in opaque_parts(self._model.rhs) if self.task == "train" else ():
            if isinstance(part, Lifted) and part.structure is not None:
                tree = part.nested(params)
                if isinstance(tree, dict) or part.structure.num_leaves == len(params):
                    return tree
        return params

    @property
    def grid(self) -> Grid:
        """The model's grid, on which it predicts."""
        return self._model.grid

    def text(self, digits: int | None = 4) -> str:
        """One line `u_t = ...` for each field, which `PDE` and `identify` read back.

        Numbers have so many significant `digits`, and with `None` are exact. Your own functions
        and modules are only named: in a comment, or where there is nothing else, in its place.
        """
        lines, code = [], self._own_code
        sides = zip(self._model.rhs.fields, self.time_orders.values(), self.equations.values())
        for name, order, equation in sides:
            rate = to_text(equation, digits)
            if code:
                rate = code if equation == 0 else f"{rate}  # + {code}"
            lines.append(
                f"0 = {rate}" if self._model.rhs._steady else f"{name}_{'t' * order} = {rate}"
            )
        return "\n".join(lines)

    @property
    def _stated(self) -> list[str]:
        """The user's equations, with their coefficients' names. Only `identify` has such."""
        if self._written or "equations" not in self.settings:
            return list(self._written)
        rates, lines = self.settings["equations"], []  # In SymPy's order, but not multiplied out.
        for name in (name for name in rates if not (name.endswith("_t") and name[:-2] in rates)):
            left = f"{name}_tt" if f"{name}_t" in rates else f"{name}_t"
            right = rates.get(f"{name}_t", rates[name])
            lines.append(f"{'0' if self._model.rhs._steady else left} = {right}")
        return lines

    @property
    def _usable(self) -> list[str]:
        """The equations with numbers, which have enough digits to be used."""
        if not self._stated:
            symbols, states = self._model.rhs.fields, self._model.states
            intervals = (ends for terms in self.term_intervals.values() for ends in terms.values())
            needed = against_cancellation(self.equations.values(), symbols, states)
            return self.text(max([needed, *map(resolving, intervals)])).splitlines()
        shares = shares_left(self.correlations)
        numbers = {
            name: f"{value:.{resolving(self.intervals[name], shares.get(name, 1.0))}g}"
            if name in self.intervals
            else f"{value:.15g}"
            for name, value in self.coefficients.items()
            if name not in self._varying
        }
        return [with_values(line, numbers) for line in self._stated]

    @property
    def _varying(self) -> set[str]:
        """The coefficients that have more than one value. Format 1 keeps only arrays of those."""
        params = self._model.params
        arrays = {name for name in self.coefficients if name in params and varies(params[name])}
        return arrays | {*self.groups, *self.scatter}

    @property
    def _equation_lines(self) -> list[str]:
        """As stated, and then with the numbers."""
        return [*self._stated, *(self._usable if self._usable != self._stated else ())]

    @property
    def _own_code(self) -> str:
        """Such as `Net(u, v)`."""
        rhs = self._model.rhs
        names = (re.sub(r"\W", "", part.name) for part in opaque_parts(rhs))
        return " + ".join(f"{name}({', '.join(rhs.fields)})" for name in names)

    def latex(self, digits: int = 4) -> dict[str, str]:
        """Each field's whole equation in LaTeX, with so many significant `digits`."""
        names = self._model.rhs.fields
        pairs = zip(self._changing, self.equations.items())
        code = r" + \mathtt{" + self._own_code.replace("_", r"\_") + "}" if self._own_code else ""
        texts = {f: to_latex(name, equation, names, digits) + code for name, (f, equation) in pairs}
        if self._model.rhs._steady:
            return {f: re.sub("^[^=]*", "0 ", text) for f, text in texts.items()}
        return texts

    @property
    def _placeless(self) -> list[str]:
        """What has no position: the measured quantities, and the lumped fields."""
        lumped, symbols = conditions(self.grid).is_lumped, self._model.rhs.fields
        fields = (name for name, symbol in zip(self.fields, symbols) if lumped(symbol))
        return list(dict.fromkeys([*(self.data.quantities if self.data else ()), *fields]))

    def _estimates(self) -> dict[str, dict[str, Any]]:
        """Of groups, their ratios, scatters and derived quantities: those that are defined."""
        rows = {}
        for name, group in self.groups.items():
            for label, value in group["values"].items():
                rows[f"{name} ({label})"] = {"value": value, "interval": group["intervals"][label]}
            rows |= {f"{name} ({pair})": ratio for pair, ratio in group["ratios"].items()}
        rows |= {f"scatter of {name}": scatter for name, scatter in self.scatter.items()}
        rows |= self.derived
        return {name: row for name, row in rows.items() if row["value"] is not None}

    def __repr__(self) -> str:
        lines = self._equation_lines
        named = [(n, value, self.intervals.get(n)) for n, value in self.coefficients.items()]
        named += [(n, row["value"], row["interval"]) for n, row in self._estimates().items()]
        for name, value, interval in named:
            ends = f"  (95% interval {span(interval)})" if interval else ""
            lines.append(f"{name} = {rounded_to(value, interval)}{ends}")
        lines += [f"Found: {entry['text']}" for entry in self.errors.values()]
        lines += [CAVEATS[self.task]] if self.task in CAVEATS else []
        return "\n".join([*lines, *(f"Warning: {warning}" for warning in self.warnings)])
