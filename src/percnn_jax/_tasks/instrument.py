"""What every task can be told of the instrument."""

from collections.abc import Collection, Mapping, Sequence
from typing import Literal, NamedTuple

from numpy.typing import ArrayLike

from percnn_jax._data.measurements import Data
from percnn_jax._errors import InputError
from percnn_jax._tasks.run import measured_fields

Parts = str | Sequence[str]
Sigma = str | ArrayLike | Mapping[str, str | ArrayLike]
Sampling = Literal["point", "mean"]
Observe = str | Sequence[str]


class Instrument(NamedTuple):
    errors: Parts
    sigma: Sigma | None
    sampling: Sampling | None
    observe: Observe | None

    def fields(self, data: Data, stated: Collection[str]) -> list[str]:
        """The model's. Those that were measured come first."""
        measured = measured_fields(data)
        if stated and (missing := [name for name in measured if name not in stated]):
            raise InputError(
                f"The data have the field {missing[0]}, but the equations are for "
                f"{', '.join(stated)}. Write one as '{missing[0]}_t = ...', or leave that "
                "field out with --fields."
            )
        return list(dict.fromkeys([*measured, *stated]))
