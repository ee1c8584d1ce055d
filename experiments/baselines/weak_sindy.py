"""PySINDy's weak form, on the same candidate terms as the other regressions."""

import re
import warnings
from collections.abc import Iterator

import numpy as np
import sympy

import percnn_jax as pj
from experiments.baselines.regression import candidates
from experiments.support.metrics import Terms

_WIDTHS = (0.1, 0.15, 0.2)  # Half-widths of the test functions, as shares of each axis.
_THRESHOLDS = np.geomspace(1e-3, 1.0, 25)


def sweep(data: pj.Data, domains: int = 200, seed: int = 0) -> Iterator[Terms]:
    """The equations for each width of the test functions and each threshold."""
    import pysindy

    names = candidates(data.fields, data.ndim)
    np.random.seed(seed)  # PySINDy places its test functions with the global generator.
    for width in _WIDTHS:
        columns, rates = _weak_system(data, width, domains)
        matrix = np.stack([columns[name] for name in names], axis=1)
        # With unit columns and targets, one threshold suits all terms and fields.
        norms, sizes = np.linalg.norm(matrix, axis=0), np.linalg.norm(rates, axis=0)
        for threshold in _THRESHOLDS:
            with warnings.catch_warnings(action="ignore"):  # High thresholds leave no terms.
                fitted = pysindy.STLSQ(threshold, alpha=1e-5).fit(matrix / norms, rates / sizes)
            yield {
                field: {name: float(value) for name, value in zip(names, row) if value}
                for field, row in zip(data.fields, fitted.coef_ * sizes[:, None] / norms)
            }


def _weak_system(
    data: pj.Data, width: float, domains: int
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The integrals of each term, by our name for it, and those of the time derivatives."""
    import pysindy

    axes = (*data.coordinates, data.t)
    weak = pysindy.WeakPDELibrary(
        function_library=pysindy.PolynomialLibrary(3, include_bias=False),
        derivative_order=2,
        spatiotemporal_grid=np.stack(np.meshgrid(*axes, indexing="ij"), -1),
        H_xt=[max(width * np.ptp(x), 2.01 * (x[1] - x[0])) for x in axes],
        K=domains,
        include_bias=True,
    )
    values = np.moveaxis(data.values[0], (0, 1), (-2, -1))
    integrals = np.asarray(weak.fit_transform(values))
    # One letter for each field keeps PySINDy's run-together names, such as `a^2 bb_1`, readable.
    letters = dict(zip("abcdefgh", data.fields))
    labels = weak.get_feature_names(list(letters))
    columns = {_renamed(label, letters): column for label, column in zip(labels, integrals.T)}
    for field in data.fields:
        columns[f"lap({field})"] = sum(columns[f"{field}_{2 * x}"] for x in "xyz"[: data.ndim])
    return columns, np.asarray(weak.convert_u_dot_integral(values))


def _renamed(label: str, letters: dict[str, str]) -> str:
    term = sympy.Integer(1)
    for letter, power, axes in re.findall(r"([a-h])(?:\^(\d)|_(\d+))?", label):
        suffix = "_" + axes.translate(str.maketrans("123", "xyz")) if axes else ""
        term *= sympy.Symbol(letters[letter] + suffix) ** int(power or 1)
    return str(term)
