"""One score for how well a variable, dimension or column suits a role, such as the time."""

import functools
import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from percnn_jax._data.units import LENGTHS, TIMES, axis_unit, canonical, is_unit
from percnn_jax._errors import InputError
from percnn_jax._readers.names import listing, require, split_suffix, split_unit, without_units

# The evidence for a role. That of the name, of the unit and of the values adds up.
PLAIN = 20
"""A name that means nothing else. No score is higher."""
TICKING = 19
"""A doubtful name whose values can only be those of a clock."""
LIKELY = 7
"""A word such as "depth", which may also name a measurement."""
UNIT = 6
DATED = 4
"""Cells that are dates or times. Numbers that keep step with them already count from the start."""
COUNTER = 3
CAPITAL = 2
"""Beside "seconds", a capital T is a temperature."""
CONSTANT = 1
"""All that is left of a doubtful name where the values never change."""

REPLICATE = "trajector(?:y|ies)|traj|replicates?|rep|samples?|run|seed|experiment|batch"
FLAGS = {"t": "--time", "trajectory": "--trajectory", "field": "--axes"}
FLAGS |= dict.fromkeys("xyz", "--space")

_AXIS = r"(?:{0}{0}?|{0}s|{0}[ _.-]?(?:coord(?:inate)?s?|pos(?:ition)?|grid|star)|pos[ _.]?{0})"
_WORD = r"(?:.*[\W_])?(?:{})(?:[\W_].*)?"
_NAMES = [
    ("t", PLAIN, _AXIS.format("t") + "|times?|tspan|time[ _]?points?|hours?|days?"),
    ("x", PLAIN, _AXIS.format("x") + "|pos|positions?|distance"),
    ("y", PLAIN, _AXIS.format("y")),
    ("z", PLAIN, _AXIS.format("z")),
    ("trajectory", PLAIN, REPLICATE),
    ("field", PLAIN, "fields?|channels?|species|components?|variables?"),
    ("t", COUNTER, "frames?|(?:time[ _]?)?steps?|snapshots?"),
    ("t", LIKELY, "sec(?:ond)?s?|min(?:ute)?s?|hrs?|weeks?|years?|doy|elapsedtime|hhmm(?:ss)?"),
    ("t", LIKELY, _WORD.format("time|timestamp|date|datetime|elapsed|zeit|datum|temps|tiempo")),
    ("x", LIKELY, _WORD.format("position|distance|dist|depths?|height|radius|location|layer")),
    ("field", LIKELY, "analyte|quantity|parameter|compound|marker|measurement|name"),
]


class Role(NamedTuple):
    name: str
    score: int


Guesses = Mapping[str, Role | None]


@functools.lru_cache(maxsize=4096)
def guess_role(name: str, unit: str = "") -> Role | None:
    """The role that a name and its unit suit best."""
    plain, own = split_unit(name[:100])
    word, suffix = split_suffix(plain)
    molar = re.search(r"[ _/,][mnuµμ]?M$", plain)  # O2_uM is a concentration, not in microns.
    unit = canonical(unit) or own or ("" if molar else suffix)
    matches = (Role(role, n) for role, n, form in _NAMES if re.fullmatch(form, word.lower()))
    if (guess := next(matches, None)) is None:
        if unit in TIMES or " since " in unit:
            return Role("t", UNIT)
        return Role("x", UNIT) if unit in LENGTHS else None

    kind = TIMES if guess.name == "t" else (*LENGTHS, "px")
    fits = guess.name in "txyz" and axis_unit(unit, guess.name) in kind
    if guess.name == "t" and not fits and is_unit(unit) and not re.fullmatch(".?s", unit):
        return None
    if not re.fullmatch("[A-Z]|T[sStT]", word):
        return Role(guess.name, min(guess.score + UNIT * fits, PLAIN))
    if fits:
        return Role(guess.name, LIKELY + UNIT)
    return None if unit else Role(guess.name, CAPITAL)


def suits(name: str, roles: Iterable[str], least: int = 0) -> str | None:
    """The role that a name suits best, if it is one of these and scores at `least` so much."""
    guess = guess_role(name)
    return guess.name if guess and guess.name in set(roles) and guess.score >= least else None


def role_of(name: str) -> str | None:
    """The role of a name that needs no more evidence than itself."""
    role = guess_role(name)
    if role and (role.score in (PLAIN, COUNTER, CAPITAL) or len(without_units(name)) == 1):
        return role.name
    return None


def candidates(guesses: Guesses, roles: Iterable[str], least: int = 0) -> dict[str, Role]:
    """The guesses for any of these roles that score at `least` so much."""
    return {n: g for n, g in guesses.items() if g and g.name in set(roles) and g.score >= least}


def leaders(guesses: Mapping[str, Role]) -> list[str]:
    """The names that share the highest score."""
    best = max((guess.score for guess in guesses.values()), default=0)
    return [name for name, guess in guesses.items() if guess.score == best]


def find_roles(guesses: Guesses, named: Mapping[str, str]) -> dict[str, str]:
    """The name with the highest score for each role. Those that the user `named` come first."""
    roles = {role: require(name, guesses, FLAGS[role]) for role, name in named.items()}
    if len(set(roles.values())) < len(roles):
        raise InputError("--time, --space and --trajectory share a name. Give each its own.")
    free = {name: guess for name, guess in guesses.items() if guess and name not in roles.values()}
    # A depth or a height is a position only where nothing else is called one.
    if any(role_of(n) and guess.score != CAPITAL for n, guess in candidates(free, "xyz").items()):
        free = {name: guess for name, guess in free.items() if guess.name != "x" or role_of(name)}
    for role in ("t", "x", "y", "z", "trajectory", "field"):
        matches = leaders(candidates(free, [role]))
        if not matches or role in named or (role in ("y", "z") and "x" in named):
            continue
        if len(matches) == 1:
            roles[role] = matches[0]
        elif (best := free[matches[0]].score) == PLAIN or (role in "tx" and best > CONSTANT):
            flags = " or ".join(f"{FLAGS[role]} {name[:100]!r}" for name in matches[:6])
            raise InputError(f"Each of {listing(matches)} could be the {role} axis. Pass {flags}.")
    return roles
