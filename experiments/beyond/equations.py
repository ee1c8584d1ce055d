"""Discover equations from the literature with the defaults, and with PySINDy's weak form."""

import re
import time
from collections.abc import Sequence

import numpy as np

import percnn_jax as pj
from experiments.baselines import weak_sindy_wide
from experiments.support import common
from experiments.support.metrics import Terms
from experiments.support.textbook import FRESH, SYSTEMS

TOLERANCE = 0.1  # An equation is right if it has the true terms, and every number is this close.
_NUMBER = re.compile(r"-?\d+\.\d*(?:e[-+]?\d+)?")


def stated(text: str, grid: pj.Grid) -> tuple[Terms, int]:
    """The terms of each field's equation, and the order in time."""
    pde = pj.PDE(text, grid)
    return pde.terms(), max(pde.time_orders.values())


def largest_error(found: Terms, truth: Terms) -> float:
    """Relative, of any coefficient or constant inside a term. Infinite if the terms differ."""
    ours, true = (
        {
            (field, _NUMBER.sub("K", term)): [value, *map(float, _NUMBER.findall(term))]
            for field, of_field in terms.items()
            for term, value in of_field.items()
        }
        for terms in (found, truth)
    )
    if ours.keys() != true.keys():
        return np.inf
    return max(float(np.abs(np.divide(ours[key], true[key]) - 1).max()) for key in true)


def error_of(result: pj.Result, text: str) -> float:
    truth, order = stated(text, result.grid)
    same_order = max(result.time_orders.values()) == order
    return largest_error(result.terms, truth) if same_order else np.inf


def main(argv: Sequence[str] | None = None) -> None:
    systems = SYSTEMS | FRESH
    parser = common.parser(__doc__)
    parser.add_argument("--systems", nargs="+", choices=systems, default=[*SYSTEMS])
    parser.add_argument("--method", choices=["percnn", "pysindy"], default="percnn")
    options = parser.parse_args(argv)
    for name in options.systems[: 1 if options.quick else None]:
        for seed in options.seeds:
            data, text = systems[name].measure(seed), systems[name].equations
            started = time.process_time()
            if options.method == "percnn":
                result = pj.discover(data)
                error, metrics = error_of(result, text), {"summary": str(result)}
            else:  # The best of its sweep, which no user could pick without the truth.
                truth, order = stated(text, pj.Grid(data.shape, data.spacing, data.boundary))
                sweep = weak_sindy_wide.sweep(data, truth, order)
                error, metrics = min(largest_error(found, truth) for found in sweep), {}
            metrics |= {"right": bool(error < TOLERANCE), "largest_error": error}
            metrics |= {"cpu_seconds": time.process_time() - started}
            common.record(options.out / f"equations/{options.method}-{name}-{seed}", metrics)


if __name__ == "__main__":
    main()
