"""Units as files spell them, and conversion between them."""

import functools
import re
from fractions import Fraction
from typing import Any

from percnn_jax._errors import InputError

# Times and lengths tell axes apart, so they are known without waiting for Pint to load.
TIMES = {
    "ns": (Fraction(1, 10**9), "nanoseconds", "nsec|nanosecond"),
    "µs": (Fraction(1, 10**6), "microseconds", "[uµ]sec|microsecond|us"),
    "ms": (Fraction(1, 1000), "milliseconds", "msec|millisecond|milli"),
    "s": (Fraction(1), "seconds", "sec|second|sek"),
    "min": (Fraction(60), "minutes", "min|minute"),
    "h": (Fraction(3600), "hours", "hr|hour"),
    "d": (Fraction(86400), "days", "day"),
    "week": (Fraction(7 * 86400), "weeks", "wk|week"),
    "year": (Fraction(31557600), "years", "yr|year"),
}
LENGTHS = {
    "nm": (Fraction(1, 10**9), "nanometres", "nanomet(er|re)"),
    "µm": (Fraction(1, 10**6), "micrometres", "um|micron|micromet(er|re)"),
    "mm": (Fraction(1, 1000), "millimetres", "millimet(er|re)"),
    "cm": (Fraction(1, 100), "centimetres", "centimet(er|re)"),
    "dm": (Fraction(1, 10), "decimetres", "decimet(er|re)"),
    "m": (Fraction(1), "metres", "met(er|re)"),
    "km": (Fraction(1000), "kilometres", "kilomet(er|re)"),
    "inch": (Fraction(254, 10000), "inches", "in|inch|inche"),
    "ft": (Fraction(3048, 10000), "feet", "foot|feet"),
}
_PINT_SPELLINGS = {
    r"^([°º*]|(?i:deg(rees?)?))?[ _]?(C|[Cc]elsius)$|℃": "degC",
    r"^([°º*]|(?i:deg(rees?)?))[ _]?F$": "degF",
    r"(?<=[a-zA-Z])\^?(-?\d)": r"**\1",  # CF writes m-3.
    r"(?<=\w)[.·](?=[a-zA-Zµ])": "*",
    r"\b(cells?|particles?)\b": "count",
}
_SYMBOL = (
    r"(?:[kMGhdcmµunpf\ufffd]?(?:m|g|s|mol|M|l|Pa|bar|[VAW]h?|VA|J|N|S|Hz|[Ω\u2126]|[Oo]hms?|K|C"
    r"|Wb|lm|lx|cd|Bq|Gy|Sv|kat|rad|sr|eV|Torr)|[dcmµun\ufffd]L"
    r"|[mµun\ufffd][FHTE]|[pf]F|[µu]ε"  # T, H, pH, dT and kT are names.
    r"|ft|yd|mph|kph|knots?|lbs?|lbf|oz|gal|gpm|cf[sm]|Btu|BTU|lum|rpm|dB[Am]?|FNU|RFU|[cm]mH2O|inHg"
    r"|(?:[°º*]|(?i:deg(?:rees?)?)[ _]?|o(?=C))[CFK]?|F|℃|%(?:RH)?|‰|pp[mbt]|psi[ag]?|atm|mmHg"
    r"|(?i:volts?|celsius|kelvin|lux|psu|ntu|cells|counts)|h|min|d|day)"
    r"(?:\^?-\d|⁻[¹²³]|(?:(?<=[ms])|(?<=ft))\^?[23²³\ufffd])?"
)
_UNIT = re.compile(rf"(?:{_SYMBOL}|1(?=/))(?:[ /·*.](?:{_SYMBOL}|L)){{0,4}}")
GARBLED = r"(?:(?![µ∂∆∇′″\u2100-\u214f])[\x80-\u036f\u2000-\u25ff\uff61-\ufffd]){1,6}"
"""What another code page makes of a sign: accents and symbols with no meaning in a unit."""


def is_unit(text: str) -> bool:
    """Whether it is a common unit. Pint would also take `dt` for a tenth of a tonne."""
    return canonical(text) in (*TIMES, *LENGTHS) or bool(_UNIT.fullmatch(canonical(text)))


@functools.lru_cache(maxsize=1024)
def canonical(unit: str) -> str:
    """One spelling for each time and length: `"h"` for `"Hours"`. Other units keep theirs."""
    unit = re.sub(r"μ|\\u00[bB]5|Â?µ", "µ", unit.strip()).replace("ï¿½", "\ufffd")
    # A character that is lost altogether may have been a µ.
    unit = re.sub(rf"^(?![º\ufffd].$){GARBLED}(?=[CF]$)", "°", unit)
    word = unit.lower().rstrip(".") if len(unit) > 2 else unit  # mM is not mm.
    for symbol, (_, _, spellings) in (TIMES | LENGTHS).items():
        if re.fullmatch(f"(?:{spellings})s?", word):
            return symbol
    return unit


def axis_unit(unit: str, role: str) -> str:
    """Along an axis the kind is known, so the letter case is free and a time's m is a minute."""
    plain = canonical(unit.lower())
    if role == "t":
        return "min" if plain == "m" else plain if plain in TIMES else canonical(unit)
    return plain if plain in LENGTHS else canonical(unit)


def convert(values: Any, unit: str, to: str) -> Any:
    """`values` in another unit. Where either unit is unstated, they stay as they are."""
    if unit == to or not unit or not to:
        return values
    for sizes in (TIMES, LENGTHS):
        if unit in sizes and to in sizes:
            ratio = sizes[unit][0] / sizes[to][0]
            return values * float(ratio.numerator) / float(ratio.denominator)
    factor, offset = _affine(unit, to)
    return values * factor + offset


@functools.lru_cache(maxsize=64)
def _affine(unit: str, to: str) -> tuple[float, float]:
    try:
        source, target = map(_for_pint, (unit, to))
        zero, one = (_registry().Quantity(v, source).to(target).magnitude for v in (0.0, 1.0))
    except Exception:  # Pint's parser fails in many ways.
        if unit.casefold().replace(".", "") == to.casefold().replace(".", ""):
            return 1.0, 0.0
        raise InputError(
            f"Cannot convert {unit!r} to {to!r}. Save the measurements in one unit."
        ) from None
    return float(f"{one - zero:.13g}"), zero


def _for_pint(unit: str) -> str:
    if len(unit) > 40 or re.search(r"\d\d|\d[\W²³]*(\*\*|\^)", unit):  # No towers of powers.
        raise ValueError(unit)
    for pattern, spelling in _PINT_SPELLINGS.items():
        unit = re.sub(pattern, spelling, unit)
    return unit


@functools.cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()
