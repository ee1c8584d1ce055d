"""When a camera says that it took its pictures."""

import re
from collections.abc import Sequence
from typing import Any

from percnn_jax._errors import InputError
from percnn_jax._readers.options import Options
from percnn_jax._readers.record import Axis
from percnn_jax._readers.times.dates import read_dates


def taken_at(stamps: Sequence[Any], options: Options) -> Axis | None:
    """`None` unless the stamps can be read and tell the pictures apart."""
    cells = [re.sub(r"^(\d{4}):(\d\d):", r"\1-\2-", str(stamp).strip("\0 ")) for stamp in stamps]
    try:
        axis, _ = read_dates(cells, "", options.date_order)
    except InputError:
        return None
    return axis if len(set(axis.values)) == len(cells) else None
