"""All that the user states, as expressions that can be evaluated with no grid.

Each equation, wall, start and observation is a sum that should vanish. Its symbols take values
that the record holds, and a derivative is a variation over some length or duration.
"""

import itertools
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import sympy
from jaxtyping import Bool, Float
from scipy.special import erf

from percnn_jax._guess.spectra import Spectrum, spectra_of
from percnn_jax._numerics.grid import conditions
from percnn_jax._posterior.setup import Setup
from percnn_jax._symbolic import names
from percnn_jax._symbolic.functions import TOTALS, at, diff, div, dot, grad, integral, invlap
from percnn_jax._symbolic.walls import parse_wall

Samples = Float[np.ndarray, "#draw #sample"]
Named = Mapping[str, Samples]

LENGTH, DURATION = sympy.Symbol("a length"), sympy.Symbol("a duration")  # No user's names.
VOLUME = sympy.Symbol("the volume")
ANGLES = (sympy.sin, sympy.cos, sympy.tan)

_SAMPLES = 128
_ALIKE = 0.1  # Of a law's variation. Two fits of one minimum differ by less.
_MOST_FLIPPED = 6
_FUNCTIONS = {
    "erf": erf,
    "min": lambda *parts: reduce(np.minimum, parts),
    "max": lambda *parts: reduce(np.maximum, parts),
    "step": lambda z: np.heaviside(z, 0.5),
    "Add": lambda *parts: sum(parts),
    "Mul": lambda *parts: reduce(np.multiply, parts),
}


class varied(sympy.Function):
    """`varied(q, n)`: as large as the variation of q, but independent for each n."""


@dataclass(frozen=True, eq=False)
class Laws:
    balances: tuple[sympy.Expr, ...]
    samples: Named
    """Of all but the coefficients."""
    reach: Mapping[sympy.Symbol, tuple[float, float]]
    """For each coordinate, the least and the greatest difference that the record resolves."""
    spectra: Mapping[sympy.Symbol, Spectrum]
    """Of the record, along each coordinate."""

    @classmethod
    def of(
        cls,
        setup: Setup,
        equations: Mapping[str, sympy.Expr],
        initial: Mapping[str, Any],
        fixed: Mapping[str, float],
        free: Collection[str],
    ) -> "Laws":
        """Unknown functions count as constants, so a name for the slope of one is zero."""
        fields, samples = setup.fields, _samples(setup)
        state = dict(zip(fields, map(sympy.Symbol, fields)))
        changes = {f: 0 if setup.steady else diff(state[f], names.TIME) for f in fields}
        # Equations in space come first, as they tell their coefficients' sizes most surely.
        stated = [field for field in equations if field not in setup.spare]
        stated.sort(key=conditions(setup.grid).is_lumped)
        balances = [equations[f] - changes[f] for f in stated]
        balances += [s - state[f] for f, s in initial.items() if isinstance(s, sympy.Expr)]
        for field in setup.ordinary:
            for wall in conditions(setup.grid).walls(field):
                parts: dict[str, Any] = wall.entries
                parts |= {part: parse_wall(text, fields) for part, text in wall.expressions}
                u = state[field]
                balances.append(parts["value"] - parts["a"] * u - parts["b"] * grad(u))
                balances += [parts["slope"] - grad(u)] if wall.clamps else []
        for field, observed in setup.readings.observed.items():
            reading = f"the reading of {field}"
            samples[reading] = observed.slope * np.roll(samples[field], 5) + observed.intercept
            balances.append(observed.expression - sympy.Symbol(reading))
        points = sorted({point for balance in balances for point in balance.atoms(at)}, key=str)
        balances += [x - p for point in points for x, p in zip(names.POSITION, point.args[1:])]
        samples[VOLUME.name] = np.full((1, 1), setup.grid.volumes.sum())
        others = {symbol.name for balance in balances for symbol in balance.free_symbols}
        constants = {name: np.pi * (name == "pi") for name in others - {*samples, *free}}

        record, lengths = setup.record, np.ptp(setup.data.extent, axis=1)
        reach = dict(zip(names.POSITION, zip(setup.grid.spacing, lengths)))
        reach[names.TIME] = float(np.median(record.spans)), float(np.ptp(record.times))
        reach[LENGTH] = min(setup.grid.spacing), max(lengths) / np.pi
        reach[DURATION] = reach[names.TIME]
        plain = tuple(_without_grid(balance, fields) for balance in dict.fromkeys(balances))
        spectra = dict(zip((names.TIME, *names.POSITION), spectra_of(setup)))
        return cls(plain, samples, reach, spectra).given(constants | {**fixed})

    def value(self, node: sympy.Expr, known: Named) -> Samples:
        """For several draws of the coefficients at once."""
        return evaluated(node, {**self.samples, **known})

    def resolves(self, known: Named, exempt: Collection[str] = ()) -> Bool[np.ndarray, " #draw"]:
        """Whether no angle turns by over π between samples, where it would be an alias."""
        good = np.ones(1, bool)
        for angle in self.angles:
            used = {symbol.name for symbol in angle.free_symbols}
            if used & {*exempt} or not used & {*known}:
                continue
            for axis in angle.free_symbols & {names.TIME, *names.POSITION}:
                shifted = {axis.name: self.samples[axis.name] + self.reach[axis][0]}
                given = self.typical | {**known}
                turn = self.value(angle, given | shifted) - self.value(angle, given)
                good = good & (np.abs(turn).max(axis=1) <= np.pi)
        return good

    def same(
        self, first: Named, second: Named, within: float = _ALIKE
    ) -> Bool[np.ndarray, " draw"]:
        """Whether the coefficients differ only by a symmetry, as c and -c do in `c**2`."""
        alike = np.ones(max(map(len, (*first.values(), *second.values()))), bool)
        for gap in self._gaps(first, second):
            alike &= magnitude(gap)[:, 0] <= within
        return alike

    def canonical(self, values: Mapping[str, float], phases: Collection[str]) -> dict[str, float]:
        """Of those that state the same laws, the most positive, with phases between ±π."""
        negative = [name for name in values if values[name] < 0 and name not in phases]
        options = {name: [value] for name, value in values.items()}
        options |= {name: [values[name], -values[name]] for name in negative[:_MOST_FLIPPED]}
        for name in [*phases][:2]:
            turns = np.add.outer([values[name], -values[name]], [0, np.pi]).ravel()
            options[name] = [*np.angle(np.exp(1j * turns)), values[name]]
        rows = np.array([*itertools.product(*options.values())])
        given = {name: np.full((1, 1), value) for name, value in values.items()}
        rows = rows[self.same(given, dict(zip(values, rows.T[..., None])), 1e-6)]
        signed = [name not in phases for name in values]
        best = min(rows, key=lambda row: np.sum(row[signed] < 0), default=[*values.values()])
        return dict(zip(values, map(float, best)))

    def backwards(self, known: Named) -> Iterator[tuple[str, str]]:
        """The coefficients a and b of each `f(a) - f(b)` that is negative, such as a pulse."""
        sums = {node for balance in self.balances for node in balance.atoms(sympy.Add)}
        for node in sorted((node for node in sums if len(node.args) == 2), key=str):
            first, second = node.args
            pair = [s for s in first.free_symbols ^ second.free_symbols if s.name in known]
            if len(pair) != 2 or first.is_Symbol or second.is_Symbol:
                continue
            alike = node.xreplace({pair[0]: pair[1]}) == 0
            if alike and mean(self.value(node, self.typical | {**known})).item() < 0:
                yield pair[0].name, pair[1].name

    def differences(self, first: Named, second: Named) -> Samples:
        """Between the laws under two sets of values, as shares of their variation."""
        return np.hstack([*self._gaps(first, second)])

    def _gaps(self, first: Named, second: Named) -> Iterator[Samples]:
        for balance in self.balances:
            one, other = (self.value(balance, self.typical | {**case}) for case in (first, second))
            with np.errstate(all="ignore"):
                gap = np.where(one == other, 0.0, (one - other) / variation(one))
            yield gap

    def given(self, values: Mapping[str, float]) -> "Laws":
        known = {name: np.full((1, 1), value) for name, value in values.items()}
        return replace(self, samples={**self.samples, **known})

    @property
    def angles(self) -> list[sympy.Expr]:
        calls = {call for balance in self.balances for call in balance.atoms(*ANGLES)}
        return sorted((call.args[0] for call in calls), key=str)

    @property
    def typical(self) -> dict[str, Samples]:
        return {s.name: np.sqrt(np.prod(self.reach[s])).reshape(1, 1) for s in (LENGTH, DURATION)}


def evaluated(node: sympy.Expr, known: Named) -> Samples:
    if node.is_number:
        return np.full((1, 1), float(node))
    if node.is_Symbol:
        return known[node.name]
    parts = [evaluated(part, known) for part in node.args]
    if isinstance(node, varied):
        return np.roll(parts[0] - mean(parts[0]), int(node.args[1]), axis=1)
    with np.errstate(all="ignore"):
        if node.is_Pow:  # Noise makes a concentration negative, but no root of it complex.
            return (parts[0] if node.exp.is_Integer else np.abs(parts[0])) ** parts[1]
        name = type(node).__name__
        return (_FUNCTIONS.get(name) or getattr(np, name))(*parts)


def mean(samples: Samples) -> Samples:
    """Over the samples at which an expression is defined."""
    defined = np.isfinite(samples)
    total = np.sum(samples, axis=1, where=defined, keepdims=True)
    return total / np.maximum(defined.sum(axis=1, keepdims=True), 1)


def magnitude(samples: Samples) -> Samples:
    return mean(np.abs(samples))


def variation(samples: Samples) -> Samples:
    """The magnitude of what differs from the mean, or of the whole if nothing does."""
    varying, whole = magnitude(samples - mean(samples)), magnitude(samples)
    return np.where(varying > 1e-13 * whole, varying, whole)


def _without_grid(node: sympy.Expr, fields: Collection[str]) -> sympy.Expr:
    if node.is_Symbol:
        field, axes = names.as_derivative(node.name, fields) or ("", "")
        if axes:
            value = _without_grid(sympy.Symbol(field), fields)
            return varied(value, sum(map(ord, axes))) / LENGTH ** len(axes)
        is_rate = field.endswith("_t") and field[:-2] in fields
        return varied(sympy.Symbol(field[:-2]), 4) / DURATION if is_rate else node
    parts = [_without_grid(part, fields) for part in node.args]
    if isinstance(node, TOTALS):
        return parts[0] * (VOLUME if isinstance(node, integral) else 1)
    if isinstance(node, invlap):
        return parts[0] * LENGTH**2
    if isinstance(node, dot):
        return parts[0] * parts[1]
    if isinstance(node, names.lap):
        return varied(parts[0], 2) / LENGTH**2
    if isinstance(node, diff) and parts[1] == names.TIME:
        return varied(parts[0], 3) / DURATION
    if isinstance(node, diff | div | grad):
        return varied(parts[0], 1) / LENGTH
    return node.func(*parts) if parts else node


def _samples(setup: Setup) -> dict[str, Samples]:
    """A field that was never measured borrows the values of one that was."""
    record, random = setup.record, np.random.default_rng(0)
    places = random.random(_SAMPLES)

    def picked(values: np.ndarray) -> np.ndarray:
        return np.ravel(values)[(places * np.size(values)).astype(int)]

    samples = {name: picked(table.values) for name, table in setup.inputs.items()}
    for f, field in enumerate(setup.fields):
        seen = record.measured[f]
        like = f if seen else record.measured.argmax()
        values = picked(record.filled[:, :, like])
        share = dict(setup.sizes).get(f, record.scale[like]) / record.scale[like]
        samples[field] = values if seen else share * np.roll(values, 7 + f)
    samples |= {edge.name: samples[edge.field] for edge in setup.edges}
    ranges = (record.times.min(), record.times.max()), *setup.data.extent
    for name, (low, high) in zip("txyz", ranges):
        samples[name] = low + (high - low) * (random.permutation(_SAMPLES) + 0.5) / _SAMPLES
    return {name: values[None] for name, values in samples.items()}
