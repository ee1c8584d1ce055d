"""Short formulas for a function that is known by its values."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy
from jaxtyping import Float
from scipy import optimize

from percnn_jax._symbolic import functions
from percnn_jax._symbolic.families import CONSTANTS, Setting
from percnn_jax._symbolic.names import COORDINATES

Curve = Float[np.ndarray, " point"]

_DRAWS = 200
_CLOSE = 0.2  # The relative error up to which a formula is worth a rollout.
_PER_CONSTANT = 1.5  # By this factor each constant must lower the error.


class Form(NamedTuple):
    build: Callable[..., Any]
    """From NumPy or SymPy, the argument, and the constants."""
    constants: str = ""
    """A letter for each, which says how `_drawn` draws it."""


_ANYWHERE = (
    Form(lambda m, s, k, p: m.sin(k * s + p), "wa"),
    Form(lambda m, s, k, c: m.exp(-k * (s - c) ** 2), "qc"),
    Form(lambda m, s, k, c: m.tanh(k * (s - c)), "wc"),
)
_OF_A_COORDINATE = (
    Form(lambda m, s: s**0),
    Form(lambda m, s: s),
    Form(lambda m, s: s**2),
    Form(lambda m, s, c: (s - c) ** 2, "c"),
    Form(lambda m, s, k: m.sin(k * s), "w"),
    Form(lambda m, s, k: m.cos(k * s), "w"),
    Form(lambda m, s, k: m.exp(k * s), "r"),
    *_ANYWHERE,
)
_OF_A_FIELD = (
    Form(lambda m, s, k, n: _size(m, s) ** n / (_size(m, k) ** n + _size(m, s) ** n), "cn"),
    Form(lambda m, s, k, c: s / (c + s + k * s**2), "wc"),
    Form(lambda m, s, k, r: m.exp(k * s / (1 + r * s)), "rr"),
    *_ANYWHERE,
)


class Formula(NamedTuple):
    expression: sympy.Expr
    setting: Setting
    error: float
    """Relative to the function."""

    @property
    def cost(self) -> float:
        return (self.error + _CLOSE / 20) * _PER_CONSTANT ** len(self.setting)


def formulas(
    arguments: Sequence[str], points: Sequence[Curve], values: Float[np.ndarray, " *points"]
) -> list[Formula]:
    """Products of one form for each argument, best first. Each may lack a factor and an offset."""
    factors = []
    for axis, (name, at) in enumerate(zip(arguments, points)):
        rows = np.moveaxis(values, axis, 0).reshape(len(at), -1)
        curve = np.linalg.svd(rows, full_matrices=False)[0][:, 0]
        is_field = name not in COORDINATES
        # Beside a lone function, the equation's own terms supply an offset, and a field's a slope.
        others = np.vander(at, (1 + is_field) * (len(arguments) == 1))
        forms = _OF_A_FIELD if is_field else _OF_A_COORDINATE
        fitted = [_fitted(form, sympy.Symbol(name), at, curve, others) for form in forms]
        factors.append(sorted(fitted, key=lambda formula: formula.cost)[:2])
    products = sorted(map(_product, itertools.product(*factors)), key=lambda formula: formula.cost)
    return [formula for formula in products if formula.error < _CLOSE and formula.expression != 1]


def _fitted(
    form: Form,
    symbol: sympy.Symbol,
    at: Curve,
    curve: Curve,
    others: Float[np.ndarray, "point other"],
) -> Formula:
    """By variable projection, from the best of many draws."""
    basis = np.linalg.qr(others)[0]
    target = curve - basis @ (basis.T @ curve)
    target = target / (np.linalg.norm(target) or 1.0)

    def residuals(constants: np.ndarray) -> Curve:
        column = form.build(np, at, *constants)
        column = column / np.linalg.norm(column)
        column = column - basis @ (basis.T @ column)
        left = target - column * (column @ target) / (column @ column + 1e-6)
        return left if np.isfinite(left).all() else target

    with np.errstate(all="ignore"):
        best = min(_drawn(form, at), key=lambda draw: np.linalg.norm(residuals(draw)))
        if form.constants:
            best = optimize.least_squares(residuals, best, x_scale=np.abs(best), max_nfev=60).x
        error = float(np.linalg.norm(residuals(best)))
    return Formula(form.build(sympy, symbol, *CONSTANTS[: len(best)]), tuple(best.tolist()), error)


def _drawn(form: Form, at: Curve) -> Iterator[np.ndarray]:
    random, span = np.random.default_rng(0), np.ptp(at)
    kinds = {
        "w": lambda: random.uniform(1, 50) / span,  # A wavenumber
        "r": lambda: random.uniform(-8, 8) / span,  # A rate of either sign
        "q": lambda: (random.uniform(1, 15) / span) ** 2,  # The inverse of a squared width
        "c": lambda: random.uniform(at[0], at[-1]),  # A place
        "a": lambda: random.uniform(-np.pi, np.pi) / 2,  # An angle
        "n": lambda: random.uniform(1, 8),  # A power
    }
    for _ in range(_DRAWS * len(form.constants) or 1):
        yield np.array([kinds[kind]() for kind in form.constants])


def _product(factors: Sequence[Formula]) -> Formula:
    expression, setting = sympy.S.One, tuple[float, ...]()
    for factor in factors:
        expression *= factor.expression.xreplace(dict(zip(CONSTANTS, CONSTANTS[len(setting) :])))
        setting += factor.setting
    return Formula(expression, setting, math.hypot(*(factor.error for factor in factors)))


def _size(module: Any, value: Any) -> Any:
    return np.abs(value) if module is np else functions.abs(value)
