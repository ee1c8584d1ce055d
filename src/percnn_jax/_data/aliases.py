"""Other spellings of the fields' names, which flags, boundaries, equations and runs may use."""

import re
from collections.abc import Collection, Mapping, Sequence

from percnn_jax._data.arrays import default_names
from percnn_jax._data.units import canonical


def spells(word: str, name: str, unit: str = "") -> bool:
    """Whether it is the name with other separators, or with its unit, as in `c/mM` or `c_mM`."""
    given, own = _parts(word), _parts(name)
    if not own or given[: len(own)] != own:
        return False
    rest = "_".join(given[len(own) :])
    return not rest or _letters(canonical(rest)) == _letters(unit) != ""


def channels_note(channels: Sequence[str]) -> str:
    """`as_called` knows by this note that the fields are all of a stack's channels, in order."""
    defaults = ", ".join(default_names(len(channels)))
    return f"The channels {', '.join(map(repr, channels))} also go by {defaults}."


def as_called(
    fields: Sequence[str], units: Mapping[str, str], notes: Collection[str], words: Collection[str]
) -> dict[str, str]:
    """For each field, the one of the `words` that stands for it, or else its own name."""
    called = dict(zip(fields, fields))
    free = [field for field in fields if field not in words]
    defaults = default_names(len(fields))
    if len(free) == len(fields) and channels_note(fields) in notes and {*defaults} & {*words}:
        return dict(zip(fields, defaults))
    for field in free:
        own = [
            w for w in words if w not in called.values() and spells(w, field, units.get(field, ""))
        ]
        called[field] = own[0] if len(own) == 1 else field
    return called


def named_in(boundary: str) -> list[str]:
    """The words that stand where a boundary names a field."""
    return re.findall(r"(?:^|,) *([^\s,=:()]+)(?: +(?:[xyz][-+]?|rim))? *[=:]", boundary)


def _parts(text: str) -> list[str]:
    return re.findall(r"[^ _,/]+", text)


def _letters(unit: str) -> str:
    """An equation has no room for the signs in °C or mol/L."""
    return re.sub(r"[\W_]", "", unit)
