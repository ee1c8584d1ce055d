"""Dates, whose order of day, month and year may have to be worked out."""

import functools
import itertools
import re
from collections.abc import Mapping, Sequence
from datetime import date, datetime, timedelta
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from percnn_jax._errors import InputError
from percnn_jax._readers.record import Axis

DAY = 86400
UNDATED = datetime.min
"""The epoch of times of day that come with no date."""
ORDERS = {"ymd": "year, month, day", "dmy": "day, month, year", "mdy": "month, day, year"}

_ZONES = {"CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "WET": 0, "WEST": 1, "BST": 1, "EET": 2}
_ZONES |= {"EEST": 3, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6}
_ZONES |= {"PST": -8, "PDT": -7, "AEST": 10, "AEDT": 11, "JST": 9, "UTC": 0, "GMT": 0, "Z": 0}
_ZONE = rf"(?P<zone>{'|'.join(_ZONES)})? ?(?:(?P<sign>[-+])(?P<zh>\d\d?):?(?P<zm>\d\d)?)?"
CLOCK = re.compile(
    r"(?P<h>\d{1,5}):(?P<m>\d\d?)(?::(?P<s>\d\d?))?(?:[.,:](?P<part>\d+))?"
    rf"\s{{0,3}}(?:(?P<half>[ap])\.?m\.?)?\s?{_ZONE}",
    re.I,
)
_MONTHS = {  # With the endings of their full names, so that "marker 1" is no day in March.
    "jan": "uary|uari|uar|vier|v|eiro",
    "feb": "ruary|ruari|ruar|rero|braio|r",
    "mar": "ch|s|ts|zo",
    "apr": "il|ile",
    "may": "o",
    "jun": "e|i|io|ho",
    "jul": "y|i|io|ho",
    "aug": "ust|usti|ustus",
    "sep": "t|tember|tembre|tiembre",
    "oct": "ober|obre|ubre",
    "nov": "ember|embre|embro|iembre",
    "dec": "ember|embre",
}
_MONTH_NAMES = "|".join(f"{start}(?:{endings})?" for start, endings in _MONTHS.items())
_MONTH = re.compile(rf"(?<![a-z])(?:{_MONTH_NAMES})(?![a-z])", re.I)
_WORDS = re.compile(
    r"\b(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(?:st|nd|rd|th)\b|\bat\b", re.I
)
_NUMERIC = re.compile(r"(\d{1,4})([-/.年]) ?(\d\d?)(?:[-/.月] ?(\d{1,4}))?([.日])?")
_COMPACT = re.compile(r"^(\d{4})(\d\d)(\d\d)[T _-](?:(\d\d):?(\d\d):?(\d\d)?)")
_WORDED_CLOCK = re.compile(
    r"(?:(?P<am>上午|午前|오전)|(?P<pm>下午|午後|오후))? ?"
    r"(?<![\d:])(?P<h>\d\d?)[:h時时시] ?(?P<m>\d\d)"
    r"(?:(?::|min|[分분]) ?(?P<s>\d\d)[s秒초]?|[分분])?$"
)
"""As Windows writes the time of day in East Asia, and in Portugal."""


class _Date(NamedTuple):
    numbers: tuple[str, ...]
    orders: tuple[str, ...]
    """Those that its spelling allows."""


def clock_seconds(text: str) -> float:
    """Since midnight, in UTC where the text has a zone."""
    found = CLOCK.fullmatch(text)
    if not found:
        raise InputError(f"Cannot read {text[:40]!r} as a time of day. Write it as 14:52:38.")
    hours = int(found["h"])
    if found["half"]:
        hours = hours % 12 + 12 * (found["half"].lower() == "p")
    seconds = float(f"{found['s'] or 0}.{found['part'] or 0}")
    return 3600 * hours + 60 * int(found["m"]) + seconds - _offset(found)


def has_zone(text: str) -> bool:
    found = CLOCK.search(text)
    return bool(found and (found["zone"] or found["sign"]))


def _offset(found: re.Match[str]) -> int:
    shift = 3600 * int(found["zh"] or 0) + 60 * int(found["zm"] or 0)
    return 3600 * _ZONES.get((found["zone"] or "").upper(), 0) + (
        -shift if found["sign"] == "-" else shift
    )


def _split(cell: str) -> tuple[_Date | None, re.Match[str] | None]:
    cell = _COMPACT.sub(lambda m: "{}-{}-{} {}:{}:{}".format(*m.groups("00")), cell)
    cell = re.sub(r"(?<=\dT\d\d)$", ":00", cell)  # ISO 8601 may stop at the hour.
    if re.search(r"[^ -~]|\dh\d", cell) and (worded := _WORDED_CLOCK.search(cell)):
        half = "am" if worded["am"] else "pm" if worded["pm"] else ""
        cell = f"{cell[: worded.start()]} {worded['h']}:{worded['m']}:{worded['s'] or 0}{half}"
    clock = CLOCK.search(cell)
    if clock:
        cell = f"{cell[: clock.start()].removesuffix('T')} {cell[clock.end() :]}"
    return _date(cell), clock


@functools.lru_cache(maxsize=4096)
def _date(text: str) -> _Date | None:
    text = _WORDS.sub("", text).strip(" ,_-:")
    if month := _MONTH.search(text):
        rest = _MONTH.sub(" ", text, 1)
        numbers = re.findall(r"\d+", rest)
        if re.search(r"[^\d\s,./-]", rest) or len(numbers) not in (1, 2) or len(rest) > 20:
            return None
        numbers.insert(1, str(list(_MONTHS).index(month[0][:3].lower()) + 1))
        return _Date(tuple(numbers), ("ymd" if len(numbers[0]) == 4 else "dmy",))
    text = re.sub(r"^((?:19|20)\d\d)(\d\d)(\d\d)$", r"\1-\2-\3", text)
    if not (found := _NUMERIC.fullmatch(text)):
        return None
    first, mark, second, third, end = found.groups()
    if len(first) == 4:
        return _Date((first, second, third or "1"), ("ymd",)) if third or mark == "-" else None
    if not third:  # 26/02 and 26.02. are dates, but 26.02 is a number.
        return _Date((first, second), ("dmy", "mdy")) if mark == "/" or end else None
    if len(third) == 4:
        return _Date((first, second, third), ("dmy",) if mark == "." else ("dmy", "mdy"))
    layer = "-" in text and "." in text  # Such as 1-1.5.
    return None if layer else _Date((first, second, third), tuple(ORDERS))


def is_date(cell: str) -> bool:
    return _split(cell)[0] is not None


def read_dates(cells: Sequence[str], heading: str, order: str | None) -> tuple[Axis, list[str]]:
    dates, clocks = zip(*map(_split, cells))
    if None in dates:
        raise InputError(
            f"Cannot read {cells[dates.index(None)][:40]!r} as a time like the others. Write a "
            "number or a date such as 2024-03-05 22:00, or give the times with --times."
        )
    zoned = any(clock and has_zone(clock[0]) for clock in clocks)
    seconds = np.array([clock_seconds(clock[0]) if clock else 0.0 for clock in clocks])
    if not zoned and (zone := re.search(rf"(?=UTC|GMT){_ZONE}", heading)):
        seconds, zoned = seconds - _offset(zone), True

    allowed = {own for each in set(dates) for own in each.orders}
    orders = [order] if order and allowed != {"ymd"} else [own for own in ORDERS if own in allowed]
    yearless = any(len(each.numbers) == 2 for each in dates)
    readings, epochs = {}, {}
    for own in orders:
        for year in (2023, 2024) if yearless else (0,):  # A leap year, or not.
            if (days := _days(dates, own, year)) is not None:
                epochs[own, year] = datetime.fromordinal(int(days.min()))
                readings[own, year] = (days - days.min()) * DAY + seconds
    if not readings:
        raise InputError(
            f"The dates from {cells[0]!r} on are not all valid as {' or '.join(orders)}. "
            "Correct them, or give the order with --date-order."
        )
    chosen, *equals = _likeliest(readings, cells)
    times, notes = readings[chosen], []
    steps = np.diff(times)
    respelled = np.array([a.orders != b.orders for a, b in itertools.pairwise(dates)], bool)
    # A month that became the year leaps by a decade, even if the dates still ascend.
    leaps = (abs(steps[respelled]) > 10 * 365 * DAY).any() and np.median(abs(steps)) < 7 * DAY
    if leaps or (respelled.any() and steps.min() < -DAY and steps.max() > DAY):
        other = cells[int(respelled.argmax()) + 1]
        raise InputError(
            f"The dates are written in several ways, as {cells[0]!r} and {other!r}, and jump back "
            "and forth or by years. A spreadsheet may have swapped their parts. Use the "
            "original file."
        )
    if len(orders) > 1:
        notes.append(f"Dates such as {cells[0]!r} were read as {ORDERS[chosen[0]]} (--date-order).")
    if yearless:
        notes.append(f"The dates have no year, and were placed in {chosen[1]}.")
    doubtful = not yearless and any(epochs[own] != epochs[chosen] for own in equals)
    if not zoned:
        times, summer = _summer_time(times, epochs[chosen])
        notes += summer
    return Axis(times, "s", epoch=epochs[chosen], utc=zoned, clocked=True, doubtful=doubtful), notes


def _days(dates: Sequence[_Date], order: str, year: int) -> Float[np.ndarray, " frame"] | None:
    """The number of each day, or `None` if one doesn't exist in this order."""
    numbers: dict[_Date, int] = {}
    previous = 0
    for each in dict.fromkeys(dates):
        own = order if len(each.orders) > 1 or order in each.orders else each.orders[0]
        own = own if len(each.numbers) == 3 else own.replace("y", "")
        parts = dict(zip(own, map(int, each.numbers)))
        year += "y" not in parts and previous - parts["m"] > 6  # New Year.
        previous, full = parts["m"], parts.get("y", year)
        full += (2000 if full < 70 else 1900) * (full < 100)
        try:
            numbers[each] = date(full, parts["m"], parts["d"]).toordinal()
        except (ValueError, OverflowError):
            return None
    return np.array([numbers[each] for each in dates], float)


def _likeliest(
    readings: Mapping[tuple[str, int], Float[np.ndarray, " frame"]], cells: Sequence[str]
) -> list[tuple[str, int]]:
    """The readings that make sense of the record, if they agree on its steps."""
    steps = {key: np.diff(times) for key, times in readings.items()}
    gaps = {key: np.diff(np.unique(times)) for key, times in readings.items()}
    shortest = min(own.sum() for own in gaps.values())
    kept = list(readings)
    for sensible in (
        lambda key: (steps[key] >= 0).all() or (steps[key] <= 0).all(),
        lambda key: key[0] != "ymd" or gaps[key].sum() < max(365 * DAY, 2 * shortest),
        # A log kept by the hour doesn't pause for a month at every midnight.
        lambda key: len(gaps[key]) and gaps[key].min() < DAY and gaps[key].max() < 27 * DAY,
        lambda key: key[1] and len(gaps[key]) > 1 and not np.ptp(gaps[key]),
    ):
        kept = list(filter(sensible, kept)) or kept
    if any(not np.array_equal(steps[key], steps[kept[0]]) for key in kept):
        orders = list(dict.fromkeys(order for order, _ in kept))
        if len(orders) == 1:
            raise InputError("The dates have no year, and a leap day matters. Add it, or --times.")
        raise InputError(
            f"The date order is ambiguous: {cells[0]!r} to {cells[-1]!r} may be "
            f"{' or '.join(ORDERS[order].replace(', ', '/') for order in orders)}. "
            f"Pass {' or '.join(f'--date-order {order}' for order in orders)}."
        )
    return sorted(kept, key=lambda key: key[0] == "ymd")


def _summer_time(
    times: Float[np.ndarray, " frame"], epoch: datetime
) -> tuple[Float[np.ndarray, " frame"], list[str]]:
    """Local clocks jump by an hour in the small hours of a Sunday in spring and autumn."""
    steps, notes = np.diff(times), []
    usual = np.median(steps) if len(steps) > 2 else 0
    for index in np.flatnonzero((abs(steps - usual) == 3600) & (usual > 0)):
        moment = epoch + timedelta(seconds=times[index])
        if moment.weekday() != 6 or moment.hour > 3 or moment.month not in (3, 4, 9, 10, 11):
            continue
        if steps[index] <= 0:
            times = times + 3600 * (np.arange(len(times)) > index)
            notes.append(f"The clock was put back on {moment:%Y-%m-%d}, and the hour was added.")
        else:
            notes.append(
                f"A step on {moment:%Y-%m-%d} is an hour off, and was taken as written. If summer "
                "time began or ended there, add UTC offsets to the times, or give --times."
            )
    return times, notes
