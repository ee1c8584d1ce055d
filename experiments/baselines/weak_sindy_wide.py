"""PySINDy's weak form on a library that holds the truth: fluxes, inner constants and all."""

import warnings
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import sympy

import percnn_jax as pj
from experiments.metrics import Terms
from percnn_jax._symbolic import library
from percnn_jax._symbolic.functions import diff, div, dot, grad
from percnn_jax._symbolic.names import as_derivative, derivative_symbol, lap
from percnn_jax._symbolic.parse import parse
from percnn_jax._symbolic.printing import to_text

_WIDTHS = (0.07, 0.1, 0.15, 0.2)  # Half-widths of the test functions, as shares of each axis.
_THRESHOLDS = np.geomspace(1e-3, 1.0, 25)


def sweep(data: pj.Data, truth: Terms, order: int, domains: int = 300) -> Iterator[Terms]:
    """For each width and threshold. It is told the order in time, and the true terms among ours."""
    import pysindy

    fields = (*data.fields, *(f"{field}_t" for field in data.fields if order == 2))
    options = {"degree": 3, "derivatives": 2, "diffusion": True}
    terms = {}
    for field, own in truth.items():
        true = [parse(text, fields) for text in own]
        usual = library.standard(field, data.fields, data.ndim, **options)
        split = derivative_symbol(field, "xx") in true  # Then the Laplacian is a sum of two others.
        terms[field] = [t for t in dict.fromkeys(usual + true) if not (split and t.has(lap))]
    np.random.seed(0)  # PySINDy places its test functions with the global generator.
    for width in _WIDTHS:
        columns, rates = _weak_system(
            data, {t for own in terms.values() for t in own}, order, width, domains
        )
        for threshold in _THRESHOLDS:
            found = {}
            for (field, own), rate in zip(terms.items(), rates.T):
                matrix = np.stack([columns[term] for term in own], axis=1)
                norms, size = np.linalg.norm(matrix, axis=0), np.linalg.norm(rate)
                with warnings.catch_warnings(action="ignore"):  # High thresholds leave no terms.
                    fitted = pysindy.STLSQ(threshold, alpha=1e-5).fit(matrix / norms, rate / size)
                values = fitted.coef_.ravel() * size / norms
                found[field] = {to_text(t): float(v) for t, v in zip(own, values) if v}
            yield found


def _weak_system(
    data: pj.Data, terms: set[sympy.Expr], order: int, width: float, domains: int
) -> tuple[Mapping[sympy.Expr, np.ndarray], np.ndarray]:
    """The integrals of each term, and of the time derivatives."""
    import pysindy

    axes, names = (*data.coordinates, data.t), "xyz"[: data.ndim]
    values = dict(zip(data.fields, np.moveaxis(data.values[0], 0, -1)))

    def array(symbol: sympy.Symbol) -> np.ndarray:
        field, along = as_derivative(symbol.name, data.fields)
        result = values[field]
        for axis in map(f"{names}t".index, along):
            smooth = {"window_length": 7, "axis": axis}
            method = pysindy.SmoothedFiniteDifference(axis=axis, smoother_kws=smooth)
            result = np.asarray(method(result[..., None], axes[axis]))[..., 0]
        return result

    def evaluated(expression: sympy.Expr) -> np.ndarray:
        symbols = list(expression.free_symbols)
        with np.errstate(all="ignore"):  # Noise takes some values below zero, outside a logarithm.
            result = np.nan_to_num(sympy.lambdify(symbols, expression)(*map(array, symbols)))
        return np.broadcast_to(result, values[data.fields[0]].shape)

    parts = {term: _by_parts(term, data.fields, names) for term in terms}
    integrands = sorted({each for own in parts.values() for _, each in own}, key=str)
    weak = pysindy.WeakPDELibrary(
        function_library=pysindy.IdentityLibrary(),
        derivative_order=max(len(along) for own in parts.values() for along, _ in own),
        spatiotemporal_grid=np.stack(np.meshgrid(*axes, indexing="ij"), -1),
        H_xt=[max(width * np.ptp(x), 2.01 * (x[1] - x[0])) for x in axes],
        K=domains,
        p=6,
        include_interaction=False,
    )
    integrals = np.asarray(weak.fit_transform(np.stack([*map(evaluated, integrands)], axis=-1)))
    named = dict(
        zip(weak.get_feature_names([f"q{i}" for i in range(len(integrands))]), integrals.T)
    )

    def integral(along: str, integrand: sympy.Expr) -> np.ndarray:
        suffix = "".join(sorted(along)).translate(str.maketrans("xyz", "123"))
        return named[f"q{integrands.index(integrand)}" + f"_{suffix}" * bool(along)]

    changing = [array(derivative_symbol(field, "t" * (order - 1))) for field in data.fields]
    rates = np.asarray(weak.convert_u_dot_integral(np.stack(changing, axis=-1)))
    return {term: sum(integral(*part) for part in own) for term, own in parts.items()}, rates


def _by_parts(term: sympy.Expr, fields: Sequence[str], axes: str) -> list[tuple[str, sympy.Expr]]:
    """The term as a sum of derivatives, with as many as possible left to the test functions."""

    def slope(q: sympy.Expr, axis: str) -> sympy.Expr:
        parts = _by_parts(q, fields, axes)
        return sympy.Add(*(derivative_symbol(u.name, along + axis) for along, u in parts))

    if isinstance(term, lap):
        inner = _by_parts(term.args[0], fields, axes)
        return [(along + 2 * a, q) for a in axes for along, q in inner]
    if isinstance(term, diff):
        return [(term.args[1].name, term.args[0])]
    if isinstance(term, dot):
        p, q = (part.args[0] for part in term.args)
        return [("", sympy.Add(*(slope(p, a) * slope(q, a) for a in axes)))]
    if isinstance(term, div):
        b, gradient = term.args[0].as_independent(grad)
        if b.free_symbols == {q := gradient.args[0]}:
            return [(2 * a, sympy.integrate(b, q)) for a in axes]
        return [(a, b * slope(q, a)) for a in axes]
    for symbol in term.free_symbols:
        field, along = as_derivative(symbol.name, fields)
        u, factor = sympy.Symbol(field), term / symbol
        if along not in ("", "t") and (
            factor == 1 or (len(along) == 1 and factor.free_symbols == {u})
        ):
            return [(along, sympy.integrate(factor, u))]
    return [("", term)]
