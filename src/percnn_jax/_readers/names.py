"""The names of variables, dimensions and columns: their units, and how users refer to them."""

import functools
import itertools
import re
from collections.abc import Collection, Iterable, Sequence

from percnn_jax._data.aliases import spells
from percnn_jax._data.units import GARBLED, LENGTHS, TIMES, axis_unit, canonical, is_unit
from percnn_jax._errors import InputError

_SERIAL = re.compile(
    r" *(?:\((?:\w+ )?S/N\b.*\)|(?:\w+ )?S/N:.*|(?<= )#\d{4,}.*|\(\)"
    r"|(?<=\)) (?:c:\d+.*|\([\w -]*\d{6}\)))$"
)
"""Loggers put their serial numbers after the unit."""
_DEGREES = {
    r"(?i:temp)|^T(?![a-z])": rf"(?:{GARBLED}|\?+|(?<=[/,(\[ ])[!-'+\-.;->@^`~]+)(?=[CF][)\]]?$)",
    r"(?i:dir|angle|phase|azimuth|tilt)|S/N": rf"(?<=[/,(\[ ])(?:{GARBLED}|\?)(?=[)\]]?$)",
}
"""For a temperature, an angle or a logger's channel, a stray sign can only be that of degrees."""
_FUNCTION = re.compile(r"-?(?:Re|Im|[Tt]an|sin|cos|ln|log\d*|sqrt)\([^()]*\)")
_HOUSEKEEPING = re.compile(
    r"index|id|row|unnamed: \d+|record|rec(ord)?[ _]?(no|num(ber)?)|scan|no\.?|nr\.?|#|mask"
    r"|(v[ _]?|.*[\W_])?bat(t|tery)?([\W_]?v(olt(age|s)?)?)?([\W_].*)?"
    r"|ptemp.*|rssi|(.*[ _.])?(status|qc|flags?|id)",
    re.I,
)
_STATISTIC = re.compile(
    r"(?:(.*)[ _.])?(?:sd|std|stdev|se|sem|err|error|sigma|cv)(?:[ _.](.*))?", re.I
)


@functools.lru_cache(maxsize=4096)
def split_unit(name: str) -> tuple[str, str]:
    """`("u", "mM")` from `"u (mM)"`, `"u [mM]"`, `"u/mM"` or `"u, mM"`."""
    whole, name = name, _SERIAL.sub("", name) or name
    for quantity, sign in _DEGREES.items():
        if re.search(quantity, whole):
            name = re.sub(sign, lambda own: own[0] if is_unit(own[0]) else "°", name)
    found = re.fullmatch(r"([^(\[]+)[(\[](.*)[)\]]", name)
    if _FUNCTION.fullmatch(name):
        return name, ""
    if found and (plain := found[1].strip(" /,")):
        unit = re.split(r"[)\]] *[(\[]", found[2])[-1]
        if not is_balanced(unit):  # The name has brackets too, as in Flow(purge)/(ml/min).
            cuts = (own.start() for own in re.finditer(r"[(\[]", name[:200]))
            cut = next((i for i in cuts if is_balanced(name[i + 1 : -1])), 0)
            if not cut or not is_balanced(name[:cut]):
                return name, ""
            plain, unit = name[:cut].strip(" /,"), name[cut + 1 : -1]
        numbered = re.search(r"\S\(\d+\)$", name)  # The 2 in T(2) counts the probes.
        label = re.search(r"[,=]|^-+$|^(?=.*_)[A-Z]\w{12,}$", unit)
        return plain, "" if numbered or label else canonical(unit)
    # Without brackets only a known unit is one, since u/u0 and dc/dt are names.
    found = re.fullmatch(r"([^/,:]*[^/,: ]) *[/,:] *(.+)", name)
    logged = found and name != whole and not found[2][0].isdigit() and is_balanced(found[2])
    if found and (is_unit(found[2]) or logged):
        within = name[found.end(1) :].lstrip()[0] == "/" and _ends_in_ratio(name)
        return (name, "") if within else (found[1], canonical(found[2]))
    # A name that has a slash of its own, as in dI/dt/mA/s, needs a compound unit after it.
    found = re.fullmatch(r"(?:.*[ _])?([^ _/]+)/[^/]+/([^/.]+[/.].+)", name[:200])
    if found and is_unit(found[2]) and not is_unit(found[1]):
        return name[: found.start(2) - 1], canonical(found[2])
    return name, ""


def is_balanced(text: str) -> bool:
    depths = [0, *itertools.accumulate((c in "([") - (c in ")]") for c in text)]
    return min(depths) == depths[-1] == 0


def unread_units(headings: Iterable[str]) -> list[str]:
    """A note on headings that gave neither a unit nor a field's name, if they may hold a unit."""
    rest = re.compile(r"[/,(\[].*[^-\d\s,)\]]| [°%]")
    unread = [h for h in headings if rest.search(_SERIAL.sub("", h)) and not split_unit(h)[1]]
    note = f"No unit was read from {listing(unread)}. If there is one, write it alone in brackets."
    return [note] if unread else []


def _ends_in_ratio(name: str) -> bool:
    """In `Cond µS/cm` the slash lies within the unit, and in `probe A/mV` before it."""
    found = re.search(r"[ _]([^ _/]{2,}|[mgls])/[^ ]+$", name)
    return bool(found and is_unit(found[0][1:]) and found[1] not in ("min", "day"))


def without_units(name: str) -> str:
    return split_unit(name)[0]


def split_suffix(name: str) -> tuple[str, str]:
    """`("x", "µm")` from `"x_um"`, `"x / µm"` or `"x in microns"`."""
    found = re.fullmatch(r"(.*?[^ _/,])[ _/,]+(?:in )?([^\W\d_]+)", name[:100])
    unit = canonical(found[2].lower()) if found and not _ends_in_ratio(name) else ""
    return (found[1], unit) if found and unit in (*TIMES, *LENGTHS, "px") else (name, "")


def unit_of(name: str, role: str) -> str:
    """The unit in the name of an axis, as in `"time (h)"`, `"x_um"` or `"seconds"`."""
    plain, unit = split_unit(name)
    whole = canonical(plain.lower()) if len(plain) > 2 else ""
    return axis_unit(
        unit or split_suffix(plain)[1] or whole * (whole in (*TIMES, "hhmm", "hhmmss")), role
    )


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
    # Campbell's loggers number their probes in brackets, as in "T(2) (°C)".
    if len(indexed := [known for known in names if known.startswith(f"{name} (")]) == 1:
        return indexed[0]
    for plain in (without_units, lambda text: without_units(text).casefold()):
        matches = [known for known in names if plain(known) == plain(name)]
        if len(matches) == 1:
            return matches[0]
    matches = [known for known in names if spells(name, without_units(known))]
    return matches[0] if len(matches) == 1 else None


def require(name: str, names: Collection[str], flag: str) -> str:
    if (found := lookup(name, names)) is None:
        raise InputError(f"Cannot find {name!r}, named by {flag}. Choose from {listing(names)}.")
    return found


def one_of(names: Collection[str], title: str | None, kind: str) -> str:
    """The part of a file that its path names as FILE/NAME, or else its only one."""
    if title is not None:
        return require(title, names, "the path")
    if not names:
        raise InputError(f"The file holds no {kind}. Save the measurements again.")
    if len(names) > 1:
        raise InputError(
            f"The file holds several {kind}: {listing(names)}. "
            f"Choose one, as in FILE/{next(iter(names))}."
        )
    return next(iter(names))


def parts_of(entry: str, names: Collection[str]) -> list[str]:
    """The variables in an entry of `--fields`. Commas part them, unless they lie in a heading."""
    if entry in names:
        return [entry]
    pieces = entry.partition("=")[2].split(",") if "=" in entry else [entry]
    with_comma, parts = [name for name in names if "," in name], []
    while pieces:
        end = min(len(pieces), 1 + max((name.count(",") for name in with_comma), default=0))
        runs = ((n, ",".join(pieces[:n]).strip()) for n in range(end, 1, -1))
        whole = (n for n, run in runs if (lookup(run, with_comma) or "").startswith(run))
        count = next(whole, 1)
        part, pieces = ",".join(pieces[:count]).strip(), pieces[count:]
        # What follows the name may be a unit that is not known.
        begun = (name for name in names if re.split(" *[/,]", name)[0] == part)
        meant = [] if lookup(part, names) else list(begun)
        parts.append(meant[0] if len(meant) == 1 else part)
    return parts


def parse_fields(wanted: Sequence[str], names: Collection[str]) -> dict[str, list[str]]:
    """The variables behind each field: one, or several for `"u=first,second"`."""
    fields: dict[str, list[str]] = {}
    for text in wanted:
        own = [require(part, names, "--fields") for part in parts_of(text, names)]
        name = text.partition("=")[0].strip() if "=" in text and text not in names else own[0]
        if fields.setdefault(name, own) != own:
            raise InputError(f"--fields names {name} twice. List replicates as {name}=A,B.")
    return fields


def plain_names(names: Collection[str]) -> list[str]:
    """The names without their units, unless only the units tell them apart."""
    plain = list(map(without_units, names))
    return plain if len(set(plain)) == len(plain) else list(names)
