"""Naming the minima that fit as well as the answer."""

from collections.abc import Sequence
from dataclasses import replace

from percnn_jax._results.result import Result
from percnn_jax._search.minima import Rival
from percnn_jax._tasks.stated.statement import Statement


def with_rivals(result: Result, rivals: Sequence[Rival], statement: Statement) -> Result:
    """A guess for a coefficient in which they differ has chosen between them."""
    listed, warnings = [], []
    for values, deficit in rivals:
        apart = [
            name
            for name, (low, high) in result.intervals.items()
            if abs(values[name] - (low + high) / 2) > high - low
        ]
        if apart:
            listed.append({"coefficients": values | statement.fixed, "deficit": deficit})
        if apart and not statement.guess.keys() & {*apart}:
            others = ", ".join(f"{name} = {values[name]:.4g}" for name in apart)
            warnings.append(
                f"Another minimum fits as well, with {others}. The intervals do not allow for it. "
                f"A guess or bounds select one, as --guess {apart[0]}={values[apart[0]]:.2g} would."
            )
    return replace(result, rivals=listed, warnings=(*result.warnings, *warnings))
