"""Boundary conditions, and the text that describes them."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from percnn_jax._errors import InputError

AXES = "xyz"
MIN_POINTS = 4  # Along an axis. The widest stencil reaches three points to each side.

WallPosition = Literal["point", "face"]
"""Walls lie on the outermost points, or on the cell faces beyond them."""


class Wall(NamedTuple):
    """The condition `a*u + b*du/dn = value`, with n the outward normal.

    Where the text has an expression, the number is NaN until a `PDE` puts an array in its place.
    """

    a: Any
    b: Any
    value: Any
    expressions: tuple[tuple[str, str], ...] = ()
    """Such as `("value", "A*sin(t)")`."""

    @property
    def numbers(self) -> tuple[Any, Any, Any]:
        return self.a, self.b, self.value

    @property
    def fixes_value(self) -> bool:
        """Whether this is a Dirichlet wall."""
        return isinstance(self.b, float) and self.b == 0 and self is not FREE


CLOSED = Wall(0.0, 1.0, 0.0)
FREE = Wall(0.0, 0.0, 0.0)
"""No condition at all: values are extrapolated."""
OPEN = Wall(1.0, 0.0, math.nan, (("value", "open"),))
"""Nothing is known at this edge, so a task estimates its values."""

Sides = tuple[Wall, Wall] | None
"""The lower and upper wall of one axis; `None` where the axis is periodic."""

Place = tuple[int, int] | None
"""A wall's axis and side, or `None` for the rim of a mask."""


class Walls(NamedTuple):
    """All the conditions on one field."""

    sides: tuple[Sides, ...]
    rim: Wall = CLOSED

    def at(self, place: Place) -> Wall:
        if place is None:
            return self.rim
        pair = self.sides[place[0]]
        assert pair is not None
        return pair[place[1]]


_CLAUSE = re.compile(
    r"(?:(?P<target>[^=:()]+)[=:])?\s*(?P<kind>[A-Za-z_-]+)\s*(?:\((?P<arguments>.*)\))?", re.DOTALL
)
_PLACE = re.compile(r"(?P<axis>[xyz])(?P<side>[-+]?)")
_FORMS = (
    "periodic, neumann, neumann(slope), dirichlet, dirichlet(value), robin(a, b, value) or open"
)


@dataclass(frozen=True)
class _Clause:
    field: str | None
    axis: int | None
    side: int | None
    wall: Wall | None
    rim: bool = False

    @property
    def specificity(self) -> tuple[bool, ...]:
        return self.field is not None, self.side is not None, self.axis is not None


@dataclass(frozen=True)
class Boundary:
    """Parsed boundary text: comma-separated clauses `[field] [axis[-|+]] = kind`.

    The most specific clause wins, as in `"neumann, x- = dirichlet(1), v x- = dirichlet"`.
    A mask's rim is closed unless a clause `[field] rim = kind` says otherwise.
    """

    ndim: int
    clauses: tuple[_Clause, ...]
    centre: bool = False
    """Whether x- is the centre of a disc or a ball, where symmetry takes the place of a wall."""

    @classmethod
    def parse(cls, text: str, ndim: int, *, rim: bool = True, centre: bool = False) -> "Boundary":
        """Without a `rim`, that word can name a field."""
        if not isinstance(text, str) or not text.strip():
            raise InputError(f"Expected the boundary as text, got {text!r}. Use {_FORMS}.")
        clauses = tuple(_parse_clause(part, ndim, rim) for part in _split(text, text))
        if centre and any(clause.side == 0 and clause.wall != CLOSED for clause in clauses):
            raise InputError(
                f"In {text!r}, x- is the centre, which is no wall. Remove that clause, or start "
                "the grid at a positive radius."
            )
        boundary = cls(ndim, clauses, centre)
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
            if name == "rim" and name not in fields:
                raise InputError("The boundary has a clause for the rim, but no mask. Give one.")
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

    def around(self, field: str | None) -> Walls:
        """The walls of one field, and its condition at the rim."""
        matches = [c for c in self.clauses if c.rim and c.field in (None, field)]
        rim = _most_specific(matches) if matches else None
        return Walls(self.of(field), rim or CLOSED)

    def walls(self, field: str | None) -> tuple[Wall, ...]:
        """The same in one list."""
        box, rim = self.around(field)
        return *(wall for sides in box for wall in sides or ()), rim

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
        if self.centre and side == 0:
            return self._wall(field, axis, 1) and CLOSED
        matches = [
            clause
            for clause in self.clauses
            if clause.field in (None, field)
            and clause.axis in (None, axis)
            and clause.side in (None, side)
            and not clause.rim
        ]
        if not matches:
            place = f"{field or ''} {AXES[axis]}{'-+'[side]}".strip()
            raise InputError(
                f"No boundary is given for {place}. Add a clause such as '{place} = neumann'."
            )
        return _most_specific(matches)


def _most_specific(clauses: Sequence[_Clause]) -> Wall | None:
    return max(reversed(clauses), key=lambda clause: clause.specificity).wall


def _split(text: str, whole: str) -> list[str]:
    """At the commas and semicolons that lie outside all brackets."""
    parts, depth = [""], 0
    for character in text:
        depth += (character == "(") - (character == ")")
        if depth < 0:
            break
        if character in ",;" and depth == 0:
            parts.append("")
        else:
            parts[-1] += character
    if depth:
        raise InputError(f"Cannot read the boundary {whole!r}: its brackets don't match.")
    return [part.strip() for part in parts]


def _parse_clause(text: str, ndim: int, has_rim: bool) -> _Clause:
    match = _CLAUSE.fullmatch(text)
    if match is None:
        raise InputError(f"Cannot read the boundary {text!r}. Use {_FORMS}.")
    field = axis = side = None
    words = (match["target"] or "").split()
    rim = has_rim and "rim" in words and not any(map(_PLACE.fullmatch, words))
    for word in words:
        if place := _PLACE.fullmatch(word):
            axis = AXES.index(place["axis"])
            side = "-+".index(place["side"]) if place["side"] else None
        elif not (rim and word == "rim"):
            field = word
    if axis is not None and axis >= ndim:
        raise InputError(
            f"The boundary {text!r} names the {AXES[axis]} axis, but the grid has "
            f"{ndim} dimension(s). Remove that clause."
        )
    wall = _parse_wall(match["kind"].lower(), match["arguments"], text)
    if rim and wall in (None, OPEN):
        kind = "open" if wall else "periodic"
        raise InputError(f"A rim cannot be {kind}. Use neumann, dirichlet or robin.")
    return _Clause(field, axis, side, wall, rim)


def _parse_wall(kind: str, arguments: str | None, text: str) -> Wall | None:
    entries = [_entry(word, text) for word in _split(arguments, text)] if arguments else []
    match kind, entries:
        case "periodic", []:
            return None
        case "open", []:
            return OPEN
        case "dirichlet", [] | [_]:
            return _wall(1.0, 0.0, *entries)
        case "neumann", [] | [_]:
            return _wall(0.0, 1.0, *entries)
        case "robin", [a, b, *value] if len(value) < 2 and (a or b):
            return _wall(*entries)
        case "robin", _:
            raise InputError(
                f"The boundary {text!r} needs its numbers: robin(a, b, value) means "
                "a*u + b*du/dn = value, with a or b not zero."
            )
    raise InputError(f"Unknown boundary {text!r}. Use {_FORMS}.")


def _entry(word: str, text: str) -> float | str:
    """A number, or else the text of an expression."""
    try:
        number = float(word or "nan")
    except ValueError:
        return word
    if not math.isfinite(number):
        raise InputError(f"The boundary {text!r} needs finite numbers or expressions in brackets.")
    return number


def _wall(a: float | str, b: float | str, value: float | str = 0.0) -> Wall:
    entries = {"a": a, "b": b, "value": value}
    texts = {name: entry for name, entry in entries.items() if isinstance(entry, str)}
    a, b, value = (math.nan if name in texts else entry for name, entry in entries.items())
    wall = Wall(a, b, value, tuple(texts.items()))
    return CLOSED if wall == CLOSED else wall  # So that `is` finds it among traced walls.
