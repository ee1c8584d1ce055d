"""PySINDy's weak form on a library that holds the truth: fluxes, inner constants and all."""

import warnings
from collections.abc import Iterator, Mapping

import numpy as np
import sympy

import percnn_jax as pj
from experiments.baselines.regression import candidates
from experiments.support.metrics import Terms

_WIDTHS = (0.07, 0.1, 0.15, 0.2)  # Half-widths of the test functions, as shares of each axis.
_THRESHOLDS = np.geomspace(1e-3, 1.0, 25)


def sweep(data: pj.Data, truth: Terms, order: int, domains: int = 300) -> Iterator[Terms]:
    """For each width and threshold. It is told the order in time, and the true terms among ours."""
    import pysindy

    usual, terms = candidates(data.fields, data.ndim), {}
    for field, true in truth.items():
        split = f"{field}_xx" in true  # Then the Laplacian is a sum of two others.
        names = [name for name in (*usual, *true) if not (split and "lap(" in name)]
        terms[field] = {_parsed(name, data, order): name for name in names}
    np.random.seed(0)  # PySINDy places its test functions with the global generator.
    for width in _WIDTHS:
        columns, rates = _weak_system(
            data, {t for library in terms.values() for t in library}, order, width, domains
        )
        for threshold in _THRESHOLDS:
            found = {}
            for (field, library), rate in zip(terms.items(), rates.T):
                matrix = np.stack([columns[term] for term in library], axis=1)
                norms, size = np.linalg.norm(matrix, axis=0), np.linalg.norm(rate)
                with warnings.catch_warnings(action="ignore"):  # High thresholds leave no terms.
                    fitted = pysindy.STLSQ(threshold, alpha=1e-5).fit(matrix / norms, rate / size)
                values = fitted.coef_.ravel() * size / norms
                found[field] = {name: float(v) for name, v in zip(library.values(), values) if v}
            yield found


def _parsed(term: str, data: pj.Data, order: int) -> sympy.Expr:
    statements = [f"{field}_{'t' * order} = {term}" for field in data.fields]
    pde = pj.PDE(statements, pj.Grid((8,) * data.ndim, 1.0, "periodic"))
    return pde.equations[pde.fields[-1]]


def _parts(symbol: sympy.Symbol) -> tuple[str, str]:
    """The field and the axes of a name such as `u_xx`."""
    field, _, along = symbol.name.partition("_")
    return field, along


def _derivative(field: str, along: str) -> sympy.Symbol:
    return sympy.Symbol(f"{field}_{''.join(sorted(along))}" if along else field)


def _weak_system(
    data: pj.Data, terms: set[sympy.Expr], order: int, width: float, domains: int
) -> tuple[Mapping[sympy.Expr, np.ndarray], np.ndarray]:
    """The integrals of each term, and of the time derivatives."""
    import pysindy

    axes, names = (*data.coordinates, data.t), "xyz"[: data.ndim]
    values = dict(zip(data.fields, np.moveaxis(data.values[0], 0, -1)))

    def array(symbol: sympy.Symbol) -> np.ndarray:
        field, along = _parts(symbol)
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

    parts = {term: _by_parts(term, names) for term in terms}
    integrands = sorted(
        {integrand for pieces in parts.values() for _, integrand in pieces}, key=str
    )
    weak = pysindy.WeakPDELibrary(
        function_library=pysindy.IdentityLibrary(),
        derivative_order=max(len(along) for pieces in parts.values() for along, _ in pieces),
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

    changing = [array(_derivative(field, "t" * (order - 1))) for field in data.fields]
    rates = np.asarray(weak.convert_u_dot_integral(np.stack(changing, axis=-1)))
    return {term: sum(integral(*part) for part in pieces) for term, pieces in parts.items()}, rates


def _by_parts(term: sympy.Expr, axes: str) -> list[tuple[str, sympy.Expr]]:
    """The term as a sum of derivatives, with as many as possible left to the test functions."""

    def slope(q: sympy.Expr, axis: str) -> sympy.Expr:
        parts = _by_parts(q, axes)
        return sympy.Add(*(_derivative(u.name, along + axis) for along, u in parts))

    operator = type(term).__name__
    if operator == "lap":
        inner = _by_parts(term.args[0], axes)
        return [(along + 2 * a, q) for a in axes for along, q in inner]
    if operator == "diff":
        return [(term.args[1].name, term.args[0])]
    if operator == "dot":
        p, q = (part.args[0] for part in term.args)
        return [("", sympy.Add(*(slope(p, a) * slope(q, a) for a in axes)))]
    if operator == "div":
        (gradient,) = (f for f in term.atoms(sympy.Function) if type(f).__name__ == "grad")
        b = term.args[0].xreplace({gradient: 1})
        if b.free_symbols == {q := gradient.args[0]}:
            return [(2 * a, sympy.integrate(b, q)) for a in axes]
        return [(a, b * slope(q, a)) for a in axes]
    for symbol in term.free_symbols:
        field, along = _parts(symbol)
        u, factor = sympy.Symbol(field), term / symbol
        if along not in ("", "t") and (
            factor == 1 or (len(along) == 1 and factor.free_symbols == {u})
        ):
            return [(along, sympy.integrate(factor, u))]
    return [("", term)]
