"""Boundary conditions, and the text that describes them."""

import itertools
import math
import operator
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from percnn_jax._errors import InputError

AXES = "xyz"
MIN_POINTS = 4  # Along an axis. The widest stencil reaches three points to each side.

WallPosition = Literal["point", "face"]
"""Walls lie on the outermost points, or on the cell faces beyond them."""
Entry = float | str
"""A number, or the text of an expression."""


class Wall(NamedTuple):
    """The condition `a*u + b*du/dn = value`, with n the outward normal.

    Where the text has an expression, the number is NaN until a `PDE` puts an array in its place.
    A clamped wall has b = 0, and also the condition `du/dn = slope`.
    """

    a: Any
    b: Any
    value: Any
    expressions: tuple[tuple[str, str], ...] = ()
    """Such as `("value", "A*sin(t)")`."""
    slope: Any = None

    @property
    def clamps(self) -> bool:
        return self.slope is not None

    @property
    def entries(self) -> dict[str, Entry]:
        """As they were written."""
        numbers = {"a": self.a, "b": self.b, "value": self.value}
        return numbers | ({"slope": self.slope} if self.clamps else {}) | dict(self.expressions)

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
_LUMPED = re.compile(r"(\w+)\s*[=:]\s*lumped")
_AND = re.compile(r"(?<=[\s)])and\s+(?=[A-Za-z])")
_PLACE = re.compile(r"(?P<axis>[xyz])(?P<side>[-+]?)")
_FORMS = (
    "periodic, neumann, neumann(slope), dirichlet, dirichlet(value), robin(a, b, value), clamped "
    "or open"
)


@dataclass(frozen=True)
class _Clause:
    field: str | None
    axis: int | None
    side: int | None
    wall: Wall | None
    rim: bool = False

    @property
    def target(self) -> tuple[Any, ...]:
        return self.field, self.axis, self.side, self.rim

    @property
    def specificity(self) -> tuple[bool, ...]:
        return self.field is not None, self.side is not None, self.axis is not None


@dataclass(frozen=True)
class Boundary:
    """Parsed boundary text: comma-separated clauses `[field] [axis[-|+]] = kind`.

    The most specific clause wins, as in `"neumann, x- = dirichlet(1), v x- = dirichlet"`.
    A mask's rim is closed unless a clause `[field] rim = kind` says otherwise. A clause
    `b = lumped` says that the field b is one number, and so has no walls.
    """

    ndim: int
    clauses: tuple[_Clause, ...]
    centre: bool = False
    """Whether x- is the centre of a disc or a ball, where symmetry takes the place of a wall."""
    lumped: tuple[str, ...] = ()

    @classmethod
    def parse(cls, text: str, ndim: int, *, rim: bool = True, centre: bool = False) -> "Boundary":
        """Without a `rim`, that word can name a field."""
        if not isinstance(text, str) or not text.strip():
            raise InputError(f"Expected the boundary as text, got {text!r}. Use {_FORMS}.")
        written = _split(text)
        lumped = [match[1] for part in written if (match := _LUMPED.fullmatch(part))]
        parts = [part for part in written if not _LUMPED.fullmatch(part)]
        clauses = tuple(_parse_clause(part, ndim, rim) for part in parts)
        if twice := _overruled(clauses):
            raise InputError(
                f"{parts[twice[0][0]]!r} and {parts[twice[0][1]]!r} are for the same wall. Keep "
                "one, or for an equation of fourth order join them, as in "
                "'dirichlet(0) and neumann(0)'."
            )
        if centre and any(clause.side == 0 and clause.wall != CLOSED for clause in clauses):
            raise InputError(
                f"In {text!r}, x- is the centre, which is no wall. Remove that clause, or start "
                "the grid at a positive radius."
            )
        boundary = cls(ndim, clauses, centre, tuple(dict.fromkeys(lumped)))
        if walled := [field for field in lumped if field in boundary.fields]:
            raise InputError(f"{walled[0]} is lumped, so it has no walls. Remove its clause.")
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

    def is_lumped(self, field: str | None) -> bool:
        """The rate of a lumped field is lumped too."""
        return field is not None and bool({field, field.removesuffix("_t")} & {*self.lumped})

    def of(self, field: str | None) -> tuple[Sides, ...]:
        """The walls of one field along each axis."""
        if self.is_lumped(field):
            return tuple(None if wraps else (CLOSED, CLOSED) for wraps in self.periodic)
        return tuple(self._sides(field, axis) for axis in range(self.ndim))

    def around(self, field: str | None) -> Walls:
        """The walls of one field, and its condition at the rim."""
        matches = [c for c in self.clauses if c.rim and c.field in (None, field)]
        rim = _most_specific(matches) if matches and not self.is_lumped(field) else None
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
            return None if self._wall(field, axis, 1) is None else CLOSED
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


def closed_or_periodic(periodic: Sequence[bool]) -> str:
    """Boundary text with zero-flux walls along each axis that is not periodic."""
    kinds = ("periodic" if wraps else "neumann" for wraps in periodic)
    return ", ".join(f"{axis} = {kind}" for axis, kind in zip(AXES, kinds))


def with_lumped(text: str, fields: Sequence[str]) -> str:
    clauses = (f"{field} = lumped" for field in ([fields] if isinstance(fields, str) else fields))
    return ", ".join([text, *(clause for clause in clauses if clause not in _split(text))])


def without_lumped(text: str, fields: Sequence[str]) -> str:
    clauses = [f"{field} = lumped" for field in fields]
    return ", ".join(part for part in _split(text) if part not in clauses) if fields else text


def without_overruled(text: str) -> str:
    """Version 0.2.0 took the last of several clauses for one wall, and stored them all."""
    parts = _split(text)
    walls = [part for part in parts if not _LUMPED.fullmatch(part)]
    lost = {first for first, _ in _overruled([_parse_clause(p, len(AXES), False) for p in walls])}
    kept = [part for index, part in enumerate(walls) if index not in lost]
    return ", ".join([*kept, *(part for part in parts if part not in walls)]) if lost else text


def _overruled(clauses: Sequence[_Clause]) -> list[tuple[int, int]]:
    """Each clause with a later one that says otherwise. An open edge may be given a name."""
    return [
        (i, j)
        for (i, first), (j, second) in itertools.combinations(enumerate(clauses), 2)
        if first.target == second.target and first.wall not in (second.wall, OPEN)
    ]


def _most_specific(clauses: Sequence[_Clause]) -> Wall | None:
    return max(reversed(clauses), key=lambda clause: clause.specificity).wall


def _split(text: str, *, clause: str = "") -> list[str]:
    """At the commas and semicolons outside all brackets. An error quotes the `clause`, if any."""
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
        raise InputError(f"Cannot read the boundary {clause or text!r}: its brackets don't match.")
    return [part.strip() for part in parts]


def _parse_clause(text: str, ndim: int, has_rim: bool) -> _Clause:
    match, *others = [_CLAUSE.fullmatch(part.strip()) for part in _AND.split(text)]
    if not match or len(others) > 1 or any(not other or other["target"] for other in others):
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
    for other in filter(None, others):
        wall = _joined(wall, _parse_wall(other["kind"].lower(), other["arguments"], text), text)
    if rim and (wall is None or wall == OPEN or wall.clamps):
        kind = "periodic" if wall is None else "clamped" if wall.clamps else "open"
        raise InputError(f"A rim cannot be {kind}. Use neumann, dirichlet or robin.")
    return _Clause(field, axis, side, wall, rim)


def _parse_wall(kind: str, arguments: str | None, text: str) -> Wall | None:
    entries = [_entry(word, text) for word in _split(arguments, clause=text)] if arguments else []
    match kind, entries:
        case "periodic", []:
            return None
        case "open", []:
            return OPEN
        case "clamped", []:
            return _wall(1.0, 0.0, 0.0, 0.0)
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


def _joined(first: Wall | None, second: Wall | None, text: str) -> Wall:
    """Two conditions fix the value and the slope, by Cramer's rule."""

    def minor(left: str, right: str) -> Entry:
        assert first is not None and second is not None
        one, two = first.entries, second.entries
        pairs = (one[left], two[right]), (one[right], two[left])
        plus, minus = (0.0 if 0 in pair else _combined("*", *pair) for pair in pairs)
        return _combined("-", plus, minus)

    if any(w is None or w == OPEN or w.clamps for w in (first, second)) or minor("a", "b") == 0:
        raise InputError(
            f"Expected two different conditions in {text!r}, as in 'dirichlet(0) and neumann(0)'."
        )
    minors = minor("value", "b"), minor("a", "value")
    return _wall(1.0, 0.0, *(top and _combined("/", top, minor("a", "b")) for top in minors))


def _combined(sign: str, left: Entry, right: Entry) -> Entry:
    if isinstance(left, str) or isinstance(right, str):
        return f"({left}){sign}({right})"
    return {"*": operator.mul, "-": operator.sub, "/": operator.truediv}[sign](left, right)


def _entry(word: str, text: str) -> Entry:
    try:
        number = float(word or "nan")
    except ValueError:
        return word
    if not math.isfinite(number):
        raise InputError(f"The boundary {text!r} needs finite numbers or expressions in brackets.")
    return number


def _wall(a: Entry, b: Entry, value: Entry = 0.0, slope: Entry | None = None) -> Wall:
    entries = {"a": a, "b": b, "value": value, "slope": slope}
    texts = {name: entry for name, entry in entries.items() if isinstance(entry, str)}
    numbers: dict[str, Any] = entries | dict.fromkeys(texts, math.nan)
    wall = Wall(**numbers, expressions=tuple(texts.items()))
    return CLOSED if wall == CLOSED else wall  # So that `is` finds it among traced walls.
