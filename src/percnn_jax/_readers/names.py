"""What the names of variables, dimensions and columns say about their role and unit."""

import functools
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

from percnn_jax._data.units import LENGTHS, TIMES, axis_unit, canonical
from percnn_jax._errors import InputError

PLAIN, LIKELY, DATED, COUNTER, CAPITAL, CONSTANT = range(6)
"""How well a name tells a role, best first. Beside "seconds", a capital T is a temperature."""

REPLICATE = "trajector(?:y|ies)|traj|replicates?|rep|samples?|run|seed|experiment|batch"
FLAGS = {"t": "--time", "trajectory": "--trajectory", "field": "--axes"}
FLAGS |= dict.fromkeys("xyz", "--space")

_AXIS = r"(?:{0}{0}?|{0}s|{0}[ _.-]?(?:coord(?:inate)?s?|pos(?:ition)?|grid|star)|pos[ _.]?{0})"
_WORD = r"(?:.*[\W_])?(?:{})(?:[\W_].*)?"
_ROLES = [
    ("t", PLAIN, _AXIS.format("t") + "|times?|tspan|time[ _]?points?|hours?|days?"),
    ("x", PLAIN, _AXIS.format("x") + "|pos|positions?|distance"),
    ("y", PLAIN, _AXIS.format("y")),
    ("z", PLAIN, _AXIS.format("z")),
    ("trajectory", PLAIN, REPLICATE),
    ("field", PLAIN, "fields?|channels?|species|components?|variables?"),
    ("t", COUNTER, "frames?|(?:time[ _]?)?steps?|snapshots?"),
    (
        "t",
        LIKELY,
        "sec(?:ond)?s?|min(?:ute)?s|minute|hrs?|weeks?|years?|doy|elapsedtime|hhmm(?:ss)?",
    ),
    ("t", LIKELY, _WORD.format("time|timestamp|date|datetime|elapsed|zeit|datum|temps|tiempo")),
    ("x", LIKELY, _WORD.format("position|distance|dist|depths?|height|radius|location")),
    ("field", LIKELY, "analyte|quantity|parameter|compound|marker|measurement|name"),
]
_HOUSEKEEPING = re.compile(
    r"index|id|row|unnamed: \d+|record|rec(ord)?[ _]?(no|num(ber)?)|scan|no\.?|nr\.?|#|mask"
    r"|(v[ _]?)?bat(t|tery)?([\W_]?v(olt(age|s)?)?)?([\W_].*)?"
    r"|ptemp.*|rssi|(.*[ _.])?(status|qc|flags?|id)",
    re.I,
)
_STATISTIC = re.compile(
    r"(?:(.*)[ _.])?(?:sd|std|stdev|se|sem|err|error|sigma|cv)(?:[ _.](.*))?", re.I
)


class Role(NamedTuple):
    name: str
    rank: int


def split_unit(name: str) -> tuple[str, str]:
    """`("u", "mM")` from `"u (mM)"` or `"u [mM]"`."""
    found = re.fullmatch(r"([^(\[]+)[(\[](.*)[)\]]", name)
    if not found or not found[1].strip():
        return name, ""
    unit = re.split(r"[)\]] *[(\[]", found[2])[-1]
    return found[1].strip(), "" if re.search("[,=]", unit) or unit == "-" else canonical(unit)


def without_units(name: str) -> str:
    return split_unit(name)[0]


def _split_suffix(name: str) -> tuple[str, str]:
    """`("x", "µm")` from `"x_um"`, `"x / µm"` or `"x in microns"`."""
    found = re.fullmatch(r"(.*?[^ _/,])[ _/,]+(?:in )?([^\W\d_]+)", name[:100])
    unit = canonical(found[2].lower()) if found else ""
    return (found[1], unit) if found and unit in (*TIMES, *LENGTHS, "px") else (name, "")


def unit_of(name: str, role: str) -> str:
    """The unit in the name of an axis, as in `"time (h)"`, `"x_um"` or `"seconds"`."""
    plain, unit = split_unit(name)
    whole = canonical(plain.lower()) if len(plain) > 2 else ""
    return axis_unit(
        unit or _split_suffix(plain)[1] or whole * (whole in (*TIMES, "hhmm", "hhmmss")), role
    )


@functools.lru_cache(maxsize=4096)
def guess_role(name: str, unit: str = "") -> Role | None:
    plain, own = split_unit(name[:100])
    word, suffix = _split_suffix(plain)
    unit = canonical(unit) or own or suffix
    for role, rank, form in _ROLES:
        if re.fullmatch(form, word.lower()):
            if re.fullmatch("[A-Z]", word):
                fitting = axis_unit(unit, role) in (TIMES if role == "t" else (*LENGTHS, "px"))
                return Role(role, LIKELY if fitting else CAPITAL) if fitting or not unit else None
            return Role(role, rank)
    if unit in TIMES or " since " in unit or word.lower() == "min":
        return Role("t", LIKELY)
    molar = re.search(r"[ _/,][mnuµμ]?M$", plain)  # O2_uM is a concentration, not in microns.
    return Role("x", LIKELY) if unit in LENGTHS and not molar else None


def role_of(name: str) -> str | None:
    """The role of a name that needs no more evidence than itself."""
    role = guess_role(name)
    return role.name if role and (role.rank != LIKELY or len(without_units(name)) == 1) else None


def is_housekeeping(name: str) -> bool:
    """Whether the name is that of a row number, a battery's voltage, a quality flag or the like."""
    return bool(_HOUSEKEEPING.fullmatch(without_units(name)))


def is_symbol(name: str) -> bool:
    """Whether it is a field's usual name, and so a field whatever its values look like."""
    return bool(re.fullmatch(r"[uvw]\d*", without_units(name)))


def statistic_of(name: str) -> str | None:
    """`"u"` for an error bar such as `"u_sd"`, and `""` for one that names no field."""
    found = _STATISTIC.fullmatch(without_units(name))
    return found and (found[1] or found[2] or "")


def listing(names: Iterable[str], most: int = 20) -> str:
    shown = [repr(name[:40]) for name in names]
    return ", ".join(shown[:most]) + (", ..." if len(shown) > most else "") or "none"


def lookup(name: str, names: Collection[str]) -> str | None:
    """The file's own spelling of a name that may lack its units or be in another case."""
    if name in names:
        return name
    for plain in (without_units, lambda text: without_units(text).casefold()):
        matches = [known for known in names if plain(known) == plain(name)]
        if len(matches) == 1:
            return matches[0]
    return None


def require(name: str, names: Collection[str], flag: str) -> str:
    if (found := lookup(name, names)) is None:
        raise InputError(f"Cannot find {name!r}, named by {flag}. Choose from {listing(names)}.")
    return found


def find_roles(guesses: Mapping[str, Role | None], named: Mapping[str, str]) -> dict[str, str]:
    """Which name plays each role. Those that the user `named` come first."""
    roles = {role: require(name, guesses, FLAGS[role]) for role, name in named.items()}
    if len(set(roles.values())) < len(roles):
        raise InputError("--time, --space and --trajectory share a name. Give each its own.")
    free = {name: guess for name, guess in guesses.items() if guess and name not in roles.values()}
    # A depth or a height is a position only where nothing else is called one.
    lettered = {n for n, g in free.items() if g.name in "xyz" and role_of(n)}
    if any(free[name].rank != CAPITAL for name in lettered):
        free = {n: g for n, g in free.items() if g.name != "x" or n in lettered}
    for role in ("t", "x", "y", "z", "trajectory", "field"):
        ranks = {name: guess.rank for name, guess in free.items() if guess.name == role}
        if not ranks or role in named or (role in ("y", "z") and "x" in named):
            continue
        best = min(ranks.values())
        matches = [name for name, rank in ranks.items() if rank == best]
        if len(matches) == 1:
            roles[role] = matches[0]
        elif best == PLAIN or role == "t":
            raise InputError(
                f"Each of {listing(matches)} could be the {role} axis. Choose with {FLAGS[role]}."
            )
    return roles


def parse_fields(wanted: Sequence[str], names: Collection[str]) -> dict[str, list[str]]:
    """The variables behind each field: one, or several for `"u=first,second"`."""
    fields: dict[str, list[str]] = {}
    for text in wanted:
        if "=" in text and text not in names:
            name, _, parts = map(str.strip, text.partition("="))
            own = [require(part.strip(), names, "--fields") for part in parts.split(",")]
        else:
            name = require(text, names, "--fields")
            own = [name]
        if fields.setdefault(name, own) != own:
            raise InputError(f"--fields names {name} twice. List replicates as {name}=A,B.")
    return fields


def plain_names(names: Collection[str]) -> list[str]:
    """The names without their units, unless only the units tell them apart."""
    plain = list(map(without_units, names))
    return plain if len(set(plain)) == len(plain) else list(names)
