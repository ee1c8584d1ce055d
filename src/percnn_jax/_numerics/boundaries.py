"""Boundary conditions, and the text that describes them."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from percnn_jax._errors import InputError

AXES = "xyz"

WallPosition = Literal["point", "face"]
"""Walls lie on the outermost points, or on the cell faces beyond them."""


class Wall(NamedTuple):
    """The condition `a*u + b*du/dn = value`, with n the outward normal."""

    a: float
    b: float
    value: float


Sides = tuple[Wall, Wall] | None
"""The lower and upper wall of one axis; `None` where the axis is periodic."""

_CLAUSE = re.compile(
    r"(?:(?P<target>[^=:()]+)[=:])?\s*(?P<kind>[A-Za-z_-]+)\s*(?:\((?P<numbers>[^()]*)\))?"
)
_PLACE = re.compile(r"(?P<axis>[xyz])(?P<side>[-+]?)")
_FORMS = "periodic, neumann, neumann(slope), dirichlet, dirichlet(value) or robin(a, b, value)"


@dataclass(frozen=True)
class _Clause:
    field: str | None
    axis: int | None
    side: int | None
    wall: Wall | None

    @property
    def specificity(self) -> tuple[bool, ...]:
        return self.field is not None, self.side is not None, self.axis is not None


@dataclass(frozen=True)
class Boundary:
    """Parsed boundary text: comma-separated clauses `[field] [axis[-|+]] = kind`.

    The most specific clause wins, as in `"neumann, x- = dirichlet(1), v x- = dirichlet"`.
    """

    ndim: int
    clauses: tuple[_Clause, ...]

    @classmethod
    def parse(cls, text: str, ndim: int) -> "Boundary":
        if not isinstance(text, str) or not text.strip():
            raise InputError(f"Expected the boundary as text, got {text!r}. Use {_FORMS}.")
        parts = re.split(r"[,;](?![^()]*\))", text)
        boundary = cls(ndim, tuple(_parse_clause(part.strip(), ndim) for part in parts))
        periodic = {
            tuple(sides is None for sides in boundary.of(field))
            for field in boundary.fields or [None]
        }
        if len(periodic) > 1:
            raise InputError(
                f"In {text!r}, an axis is periodic for one field and walled for another. "
                "Make it periodic for all fields or for none."
            )
        return boundary

    @property
    def fields(self) -> tuple[str, ...]:
        """The fields that have a clause of their own."""
        return tuple(dict.fromkeys(c.field for c in self.clauses if c.field is not None))

    @property
    def periodic(self) -> tuple[bool, ...]:
        return tuple(sides is None for sides in self.of(next(iter(self.fields), None)))

    def check_fields(self, fields: Sequence[str]) -> None:
        """Raise unless the text names only these fields, and covers each of them."""
        for name in self.fields:
            if name not in fields:
                raise InputError(
                    f"The boundary names the field {name!r}, but the fields are "
                    f"{', '.join(fields)}. Name one of those, or an axis (x, y, z)."
                )
        for name in fields:
            if tuple(sides is None for sides in self.of(name)) != self.periodic:
                raise InputError(
                    f"The field {name!r} differs from the others in which axes are periodic. "
                    "Make an axis periodic for all fields or for none."
                )

    def of(self, field: str | None) -> tuple[Sides, ...]:
        """The walls of one field along each axis."""
        return tuple(self._sides(field, axis) for axis in range(self.ndim))

    def _sides(self, field: str | None, axis: int) -> Sides:
        lower, upper = (self._wall(field, axis, side) for side in (0, 1))
        if lower is None and upper is None:
            return None
        if lower is None or upper is None:
            raise InputError(
                f"The {AXES[axis]} axis is periodic on one side only. "
                "Make both sides periodic, or give both a wall."
            )
        return lower, upper

    def _wall(self, field: str | None, axis: int, side: int) -> Wall | None:
        matches = [
            clause
            for clause in self.clauses
            if clause.field in (None, field)
            and clause.axis in (None, axis)
            and clause.side in (None, side)
        ]
        if not matches:
            place = f"{field or ''} {AXES[axis]}{'-+'[side]}".strip()
            raise InputError(
                f"No boundary is given for {place}. Add a clause such as '{place} = neumann'."
            )
        return max(reversed(matches), key=lambda clause: clause.specificity).wall


def _parse_clause(text: str, ndim: int) -> _Clause:
    match = _CLAUSE.fullmatch(text)
    if match is None:
        raise InputError(f"Cannot read the boundary {text!r}. Use {_FORMS}.")
    field = axis = side = None
    for word in (match["target"] or "").split():
        if place := _PLACE.fullmatch(word):
            axis = AXES.index(place["axis"])
            side = "-+".index(place["side"]) if place["side"] else None
        else:
            field = word
    if axis is not None and axis >= ndim:
        raise InputError(
            f"The boundary {text!r} names the {AXES[axis]} axis, but the grid has "
            f"{ndim} dimension(s). Remove that clause."
        )
    return _Clause(field, axis, side, _parse_wall(match["kind"].lower(), match["numbers"], text))


def _parse_wall(kind: str, arguments: str | None, text: str) -> Wall | None:
    try:
        numbers = [float(word) for word in arguments.split(",")] if arguments else []
    except ValueError:
        numbers = [math.nan]
    if not all(map(math.isfinite, numbers)):
        raise InputError(f"The boundary {text!r} needs plain numbers in its brackets.")
    match kind, numbers:
        case "periodic", []:
            return None
        case "dirichlet", [] | [_]:
            return Wall(1.0, 0.0, sum(numbers, 0.0))
        case "neumann", [] | [_]:
            return Wall(0.0, 1.0, sum(numbers, 0.0))
        case "robin", [a, b, *value] if len(value) < 2 and (a or b):
            return Wall(a, b, sum(value, 0.0))
        case "robin", _:
            raise InputError(
                f"The boundary {text!r} needs its numbers: robin(a, b, value) means "
                "a*u + b*du/dn = value, with a or b not zero."
            )
    raise InputError(f"Unknown boundary {text!r}. Use {_FORMS}.")
