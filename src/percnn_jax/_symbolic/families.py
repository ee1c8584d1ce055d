"""The families of terms by which a library grows, from the commonest in the literature on."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import sympy
from sympy import Expr, Symbol, cos, exp, log, sin, tanh

from percnn_jax._symbolic import library
from percnn_jax._symbolic.functions import abs, diff, div, dot, grad, invlap, mean
from percnn_jax._symbolic.names import POSITION, derivative_symbol, lap
from percnn_jax._symbolic.printing import to_text

Setting = tuple[float, ...]
"""A value for each constant inside a term."""

CONSTANTS: tuple[Symbol, ...] = sympy.symbols("κ:8")
K = CONSTANTS[0]
STANDARD = "the library"
_SETTINGS = 32  # Neighbours then differ by 17% at most, which a refit makes up for.
_HARMONICS = 8


@dataclasses.dataclass(frozen=True)
class Term:
    field: int
    """The one whose rate of change it adds to."""
    expression: Expr
    family: str = dataclasses.field(default=STANDARD, compare=False)
    settings: tuple[Setting, ...] = dataclasses.field(default=((),), compare=False)
    """Those to try, in ascending order."""
    excludes: frozenset[Expr] = dataclasses.field(default=frozenset(), compare=False)
    """Beside one of these, it would only spell another equation differently."""
    function: str = ""
    arguments: tuple[str, ...] = ()
    """The name and the arguments of the unknown function in it, if there is one."""

    def at(self, setting: Sequence[float | Expr]) -> Expr:
        return self.expression.xreplace(dict(zip(CONSTANTS, map(sympy.sympify, setting))))

    def spelled(self, fields: Sequence[str]) -> str:
        """With a letter for each constant, and a function's arguments."""
        call = sympy.Function(self.function)(*map(Symbol, self.arguments))
        named = self.at([*map(Symbol, self.letters(fields))])
        return to_text(named.xreplace({Symbol(self.function): call}))

    def letters(self, fields: Sequence[str]) -> list[str]:
        return [name for name in "KABCEGHJLMNPQRS" if name not in fields]


class Range(NamedTuple):
    """Of a field's values, with the noise taken off."""

    low: float
    high: float

    @property
    def is_amount(self) -> bool:
        """Whether it is never below zero, but for what is left of the noise."""
        return self.low > -0.1 * self.high

    @property
    def is_positive(self) -> bool:
        return self.low > 0.02 * self.high

    @property
    def levels(self) -> np.ndarray:
        """At which a rate could saturate."""
        return np.geomspace(max(0.02 * self.high, -2 * self.low), 3 * self.high, _SETTINGS)

    @property
    def slopes(self) -> np.ndarray:
        """Of exponents. A smaller one is a straight line."""
        half = np.geomspace(0.8, 10, _SETTINGS * 2 // 3) / (self.high - self.low)
        half = half[half * max(-self.low, self.high) < 30]  # Beyond, single precision overflows.
        return np.r_[-half[::-1], half]


class Shape(NamedTuple):
    expression: Expr
    values: np.ndarray | None = None
    """Of the constant inside it."""
    excludes: Sequence[Expr] = ()


class Context(NamedTuple):
    u: Symbol
    """The field whose equation it is."""
    ranges: Mapping[Symbol, Range]
    ndim: int
    drivers: Mapping[Symbol, bool]
    """The measured inputs, and whether each depends on position."""
    periods: Mapping[Symbol, float]
    """Of the axes that are periodic."""

    @property
    def others(self) -> list[Symbol]:
        return [v for v in self.ranges if v != self.u]

    @property
    def pairs(self) -> list[tuple[Expr, Symbol, Range]]:
        """A factor, and the field on which its rate depends."""
        return [
            (m, w, span)
            for w, span in self.ranges.items()
            for m in (sympy.S.One, *self.ranges)
            if m != w and (m == 1 or self.u in (m, w))
        ]

    def slope(self, v: Symbol, axes: str) -> Symbol:
        return derivative_symbol(v.name, axes)


def nonlinear_diffusion(c: Context) -> Iterator[Shape]:
    yield from (Shape(div(c.u**n * grad(c.u))) for n in (1, 2, 3))


def anisotropy(c: Context) -> Iterator[Shape]:
    for a, b in itertools.combinations_with_replacement("xyz"[: c.ndim] * (c.ndim > 1), 2):
        yield Shape(c.slope(c.u, a + b), excludes=[lap(c.u)] * (a == b))


def higher_derivatives(c: Context) -> Iterator[Shape]:
    yield from map(Shape, library.higher_derivatives(c.u.name, c.ndim, 4))


def taxis_and_cross_diffusion(c: Context) -> Iterator[Shape]:
    for u, v in itertools.product([c.u], c.others):
        fluxes = [div(u * grad(v)), div(v * grad(u))]
        yield from map(Shape, [*fluxes, div(u**2 * grad(v)), div(u * v * grad(v))])
        yield Shape(div(u * v * grad(u)))
        yield Shape(lap(u * v), excludes=fluxes)


def saturating_kinetics(c: Context) -> Iterator[Shape]:
    for m, w, span in c.pairs:
        if span.is_amount:
            yield Shape(m * w / (K + w), span.levels)
            yield Shape(m / (K + w), span.levels, [m, m * w / (K + w)])
        squares = Range(0, max(-span.low, span.high)).levels ** 2
        yield Shape(m * w**2 / (K + w**2), squares)
        yield Shape(m / (K + w**2), squares, [m, m * w**2 / (K + w**2)])
        yield Shape(m * w / (K + w**2), squares)


def higher_powers(c: Context) -> Iterator[Shape]:
    fields = [v.name for v in c.ranges]
    yield from map(Shape, library.monomials(fields, 5 if len(fields) < 3 else 3))
    yield from (Shape(c.u**n) for n in (4, 5))


def nonlinear_transport(c: Context) -> Iterator[Shape]:
    u, squared = c.u, dot(grad(c.u), grad(c.u))
    yield Shape(squared)
    yield Shape(u * lap(u), excludes=[squared, div(u * grad(u))])
    for x in POSITION[: c.ndim]:
        yield from (Shape(u**n * c.slope(u, x.name)) for n in (2, 3))
        for v in c.others:
            parts = [u * c.slope(v, x.name), v * c.slope(u, x.name)]
            yield Shape(diff(u * v, x), excludes=parts)


def exponential_kinetics(c: Context) -> Iterator[Shape]:
    for m, w, span in [*c.pairs, (c.u, c.u, c.ranges[c.u])]:
        yield Shape(m * exp(K * w), span.slopes)
    if c.ranges[c.u].is_amount:
        yield Shape(c.u * log(abs(c.u)))


def periodic_kinetics(c: Context) -> Iterator[Shape]:
    span = c.ranges[c.u]
    if np.pi / 2 < max(-span.low, span.high) < 8 * np.pi:  # Below, it is as good as a polynomial.
        yield Shape(sin(c.u))
    waves = np.linspace(2, 14, 2 * _SETTINGS) / (span.high - span.low)
    yield Shape(sin(K * c.u), waves, [sin(c.u)])


def rational_kinetics(c: Context) -> Iterator[Shape]:
    for w, span in c.ranges.items():
        for m in [v**n for v in c.ranges if v != w for n in (1, 2)] * span.is_positive:
            yield Shape(m / w)
    for w, span in c.ranges.items():
        if w != c.u and span.is_amount:
            yield Shape(c.u**2 / (K + w), span.levels)


def higher_derivatives_of_nonlinear_terms(c: Context) -> Iterator[Shape]:
    yield from (Shape(div(c.u**n * grad(lap(c.u)))) for n in (1, 2, 3))
    if c.ndim == 1:
        yield Shape(diff(div(c.u * grad(c.u)), POSITION[0]))


def other_laws_of_diffusion(c: Context) -> Iterator[Shape]:
    u, span = c.u, c.ranges[c.u]
    yield Shape(div(exp(K * u) * grad(u)), span.slopes)
    if span.is_amount:
        yield Shape(div(grad(u) / (K + u)), span.levels)
        yield Shape(div(abs(u) ** K * grad(u)), np.geomspace(1.1, 7, _SETTINGS))
    for v in c.others:
        if c.ranges[v].is_positive:
            yield Shape(div(u * grad(v) / v))
        for n in (1, 2) * c.ranges[v].is_amount:
            yield Shape(div(u * grad(v) / (K + v) ** n), c.ranges[v].levels)


def other_kinetics(c: Context) -> Iterator[Shape]:
    for m, w, span in c.pairs:
        if span.is_positive:  # Arrhenius
            yield Shape(m * exp(-K / w), np.geomspace(0.3, 20, _SETTINGS) * span.high)
        if m == 1 and span.is_amount:
            yield Shape(w**4 / (K + w**4), span.levels[:-6] ** 4)
        elif m == 1:
            yield Shape(tanh(K * w), np.geomspace(1.5, 20, _SETTINGS) / (span.high - span.low))
    if c.ranges[c.u].is_amount:
        yield Shape(abs(c.u) ** K, np.geomspace(0.3, 6, 2 * _SETTINGS))
    else:
        yield Shape(c.u * abs(c.u))


def terms_in_the_inputs(c: Context) -> Iterator[Shape]:
    for driver, spatial in c.drivers.items():
        yield from map(Shape, [driver**2, driver * c.u**2, div(driver * grad(c.u))])
        yield from (Shape(driver * c.slope(c.u, x.name)) for x in POSITION[: c.ndim])
        yield from [Shape(div(c.u * grad(driver)))] * spatial


def growth_about_a_fixed_mean(c: Context) -> Iterator[Shape]:
    """An interface's height above its mean, as in the equation of Kuramoto and Sivashinsky."""
    squared = dot(grad(c.u), grad(c.u))
    yield Shape(squared - mean(squared), excludes=[squared])


def flow_of_vorticity(c: Context) -> Iterator[Shape]:
    """Any field may be the vorticity of a plane flow that carries this one."""
    x, y = POSITION[:2]
    for w in c.ranges if c.ndim == len(c.periods) == 2 else ():
        yield Shape(diff(invlap(w), y) * c.slope(c.u, "x") - diff(invlap(w), x) * c.slope(c.u, "y"))


def standing_sources(c: Context) -> Iterator[Shape]:
    """On a line, an unknown function of position costs little, and does more."""
    for x, period in c.periods.items() if c.ndim > 1 else ():
        for n, wave in itertools.product(range(1, _HARMONICS + 1), (cos, sin)):
            yield Shape(wave(2 * np.pi * n / period * x))


FAMILIES: Sequence[Callable[[Context], Iterator[Shape]]] = (
    nonlinear_diffusion,
    anisotropy,
    higher_derivatives,
    taxis_and_cross_diffusion,
    terms_in_the_inputs,
    higher_powers,
    nonlinear_transport,
    saturating_kinetics,
    exponential_kinetics,
    periodic_kinetics,
    rational_kinetics,
    higher_derivatives_of_nonlinear_terms,
    other_laws_of_diffusion,
    other_kinetics,
    growth_about_a_fixed_mean,
    flow_of_vorticity,
    standing_sources,
)
NAMES = [family.__name__.replace("_", " ").replace("cross ", "cross-") for family in FAMILIES]


def damping(u: Symbol) -> list[Expr]:
    """What an equation of second order in time may hold besides."""
    rate = Symbol(f"{u}_t")
    return [rate, lap(rate), u * rate, u**2 * rate, rate**3, rate * abs(rate)]


def grown(contexts: Mapping[int, Context]) -> Iterator[Term]:
    """For the equation of each field, by its index."""
    for (name, family), (index, context) in itertools.product(
        zip(NAMES, FAMILIES), contexts.items()
    ):
        for expression, values, excludes in family(context):
            settings = ((),) if values is None else tuple((x,) for x in values.tolist())
            if settings:
                yield Term(index, expression, name, settings, frozenset(excludes))
