"""What the names of variables, dimensions and columns say about their role."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence

from percnn_jax._errors import InputError

_UNIT = r"(?:[ _/]+(?:in )?(?:[nuµμmck]?m|[muµμ]?s|sec|min|h|hrs?|hours?|d|days?|px))?"
_AXIS = r"(?:{0}{0}?|{0}s|{0}[ _.-]?(?:coord(?:inate)?s?|pos(?:ition)?|grid|star)|pos[ _.]?{0})"
_ROLES = {
    "t": _AXIS.format("t") + "|times?|tspan|time[ _]?points?|hours?|days?|frames?",
    "x": _AXIS.format("x") + "|pos|positions?|distance",
    "y": _AXIS.format("y"),
    "z": _AXIS.format("z"),
    "trajectory": "trajector(?:y|ies)|traj|replicates?|rep|samples?|run|seed|experiment|batch",
    "field": "fields?|channels?|species|components?|variables?",
}
FLAGS = {"t": "--time", "trajectory": "--trajectory", "field": "--axes"}
FLAGS |= dict.fromkeys("xyz", "--space")


def without_units(name: str) -> str:
    """`"u"` from `"u (mM)"` or `"u [mM]"`."""
    return re.split(r"[(\[]", name)[0].strip() or name if name.endswith((")", "]")) else name


def role_of(name: str) -> str | None:
    word = without_units(name).lower()
    return next((r for r, form in _ROLES.items() if re.fullmatch(f"(?:{form}){_UNIT}", word)), None)


def listing(names: Iterable[str], most: int = 20) -> str:
    shown = [repr(name[:40]) for name in names]
    return ", ".join(shown[:most]) + (", ..." if len(shown) > most else "") or "none"


def lookup(name: str, names: Collection[str]) -> str | None:
    """The file's own spelling of a name that may lack its units or be in another case."""
    for plain in (str, without_units, lambda text: without_units(text).casefold()):
        matches = [known for known in names if plain(known) == plain(name)]
        if len(matches) == 1:
            return matches[0]
    return None


def require(name: str, names: Collection[str], flag: str) -> str:
    if (found := lookup(name, names)) is None:
        raise InputError(f"Cannot find {name!r}, named by {flag}. Choose from {listing(names)}.")
    return found


def find_roles(names: Collection[str], named: Mapping[str, str]) -> dict[str, str]:
    """Which of `names` plays each role. Those that the user `named` come first."""
    roles = {role: require(name, names, FLAGS[role]) for role, name in named.items()}
    if len(set(roles.values())) < len(roles):
        raise InputError("--time, --space and --trajectory share a name. Give each its own.")
    for role in _ROLES:
        if role in named or (role in ("y", "z") and "x" in named):
            continue
        matches = [name for name in names if role_of(name) == role and name not in roles.values()]
        # Beside "time" or "x", a capital T or X is a temperature or a species.
        plain = [name for name in matches if not re.fullmatch("[A-Z]", without_units(name))]
        matches = plain or matches
        if len(matches) > 1:
            raise InputError(
                f"Each of {listing(matches)} could be the {role} axis. Choose with {FLAGS[role]}."
            )
        if matches:
            roles[role] = matches[0]
    return roles


def parse_fields(wanted: Sequence[str], names: Collection[str]) -> dict[str, list[str]]:
    """The variables behind each field: one, or its replicates for `"u=first,second"`."""
    fields = {}
    for text in wanted:
        if "=" in text and text not in names:
            name, _, parts = text.partition("=")
            fields[name.strip()] = [require(p.strip(), names, "--fields") for p in parts.split(",")]
        else:
            found = require(text, names, "--fields")
            fields[found] = [found]
    return fields
