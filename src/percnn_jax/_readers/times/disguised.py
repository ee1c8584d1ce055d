"""Dates and clock times that look like plain numbers, such as 20240228, 2340 or 26.02."""

import re
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime

import numpy as np
from jaxtyping import Float

from percnn_jax._errors import InputError
from percnn_jax._readers.record import Axis
from percnn_jax._readers.times.dates import DAY, read_dates
from percnn_jax._readers.times.written import read_times

SORTED = "The frames were not in the order of their times, and were sorted."
_YEAR_AND_PART = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2]|(?!000)[0-2]\d\d|3[0-5]\d|36[0-6])")
_PERIODS = {"h": (24,), "min": (60, 1440), "s": (60, 3600, DAY), "d": (365, 366, 28, 29, 30, 31)}
_HHMM, _HHMMSS, _DAY_MONTH, _MONTH_DAY = "{1}:{2:02}:00", "{0}:{1:02}:{2:02}", "{1}/{2}", "{2}/{1}"
_STATED = {"hhmm": _HHMM, "hh.mm": _HHMM, "hhmmss": _HHMMSS, "mmss": "0:{1:02}:{2:02}"}
_STATED |= {"dd.mm": _DAY_MONTH, "ddmm": _DAY_MONTH, "mm.dd": _MONTH_DAY, "mmdd": _MONTH_DAY}
_STATED |= {"mm.ss": "{3}min{2}s"}
_BY_CHANCE = 4  # So few times may fall into even steps under a wrong reading.


def unmask(axis: Axis, *, ordered: bool = True) -> tuple[Axis, list[str]]:
    """The times that the numbers stand for. They are reordered only where that is unmistakable."""
    t = axis.values
    if axis.counted or axis.epoch or not np.isfinite(t).all():
        return axis, []
    if axis.unit in ("", "d") and not (t % 1).any() and (dates := _compact_dates(t)):
        return dates, [f"Numbers such as {t[0]:.0f} were read as dates, with the year first."]
    if form := _STATED.get(axis.unit.lower()):
        if "." in axis.unit and t.max() < 100:  # Under hh.mm, 10 is 10.00 and not 0010.
            t = np.rint(100 * t)
        return read_times(_spelled(t, form), order="dmy", ordered=ordered)
    back = np.flatnonzero(np.diff(t) < 0)
    if not ordered or len(t) < 3 or len(back) == len(t) - 1:
        return axis, []
    distinct = np.unique(t)
    if found := _even_reading(axis):
        if len(distinct) == len(t) and _even(distinct):  # Sorting them would be as good.
            raise _restart(t, back[0])
        return found[1], [f"The times were read as {found[0]}. If they aren't, give --times."]
    if not len(back):
        doubt = "If the times are hours and minutes, put (hhmm) in their heading."
        return axis, [doubt] if not axis.unit and _may_be_hhmm(t) else []
    if len(back) == 1 and t[0] - t[-1] > 3 * np.sort(np.diff(distinct))[:-1].max(initial=0) > 0:
        raise _restart(t, back[0])
    return axis, [SORTED]


def _even_reading(axis: Axis) -> tuple[str, Axis] | None:
    """A meaning that makes even steps of numbers that start again, or that jump."""
    t, steps = axis.values, np.diff(axis.values)
    wraps = steps.min() < 0 and t[0] > t.min()
    # After 10, 20, 30, 40 and 50, a last time of 100 is just a late one.
    jumps = steps.min() > 0 and not _even(t[:-1])
    if len(t) < _BY_CHANCE or not (wraps or jumps):
        return None
    readings = list(_readings(axis))
    exact = (pair for pair in readings if _even(pair[1].values))
    # A clock that is read by eye gives steps that are only about even.
    clocks = (pair for pair in readings if "hours" in pair[0] and not _even(t, slack=0.5))
    return next(exact, None) or next((p for p in clocks if _even(p[1].values, slack=0.2)), None)


def _may_be_hhmm(t: Float[np.ndarray, " frame"]) -> bool:
    hours, minutes = np.divmod(t, 100)
    valid = 0 < hours[0] < hours[-1] < 24 and minutes.max() < 60 and not (t % 1).any()
    return bool(valid and len(t) > _BY_CHANCE and not _even(t))


def _restart(t: Float[np.ndarray, " frame"], index: int) -> InputError:
    return InputError(
        f"The times run from {t[0]:g} to {t[index]:g}, and then start again at {t[index + 1]:g}, "
        "as a clock or a calendar does. Give each frame's time, in the file's order, with --times."
    )


def _even(t: Float[np.ndarray, " frame"], slack: float = 0) -> bool:
    steps = np.diff(t)
    return bool(len(steps) and steps.min() > 0 and np.ptp(steps) <= (1e-6 + slack) * steps.max())


def _compact_dates(t: Float[np.ndarray, " frame"]) -> Axis | None:
    digits = [f"{number:.0f}" for number in t] if 1.9e5 < t.min() <= t.max() < 2.1e13 else []
    # Months and days of the year count evenly, until the year changes.
    if len({text[:4] for text in digits}) > 1 and all(_YEAR_AND_PART.fullmatch(d) for d in digits):
        days = (datetime.strptime(text, "%Y%m" if len(text) == 6 else "%Y%j") for text in digits)
        digits = [f"{day:%Y%m%d}" for day in days]
    if {len(text) for text in digits} not in ({8}, {10}, {12}, {14}):
        return None
    digits = [text.ljust(14, "0") for text in digits]
    if not all(re.fullmatch(r"(19|20)\d{6}([01]\d|2[0-4])([0-5]\d){2}", d) for d in digits):
        return None
    try:
        return read_dates([f"{text[:8]}T{text[8:]}" for text in digits], "", None)[0]
    except InputError:
        return None


def _spelled(t: Float[np.ndarray, " frame"], form: str) -> list[str]:
    """With the last three pairs of digits in the places of `form`, and then all but the last."""
    digits = np.rint(100 * t if (t % 1).any() else t).astype(int).tolist()
    return [form.format(n // 10000, n // 100 % 100, n % 100, n // 100) for n in digits]


def _readings(axis: Axis) -> Iterator[tuple[str, Axis]]:
    t, unit = axis.values, axis.unit
    turns = np.concatenate([[0], np.cumsum(np.diff(t) < 0)])
    if t.min() < 0 or t.max() > 1e7:
        return
    for period in _PERIODS.get(unit, ()) if unit else (24, 60, 365, 366, DAY):
        if turns.any() and t.max() <= period:
            yield f"a count that starts again at {period}", replace(axis, values=t + period * turns)

    whole = not (t % 1).any()
    hundreds = np.rint(t if whole else 100 * t).astype(int)
    if not whole and not np.allclose(hundreds, 100 * t, rtol=0, atol=1e-3):
        return
    spellings = {}
    if (not unit or turns.any()) and (hundreds % 100).max() < 60:
        if hundreds.max() < 10000:
            spellings["hours and minutes"] = _HHMM
        elif whole and (hundreds // 100 % 100).max() < 60:
            spellings["hours, minutes and seconds"] = _HHMMSS
    if unit in ("", "d"):
        if hundreds.max() < 10000 and (turns.any() or not whole):
            spellings |= {"day and month": _DAY_MONTH, "month and day": _MONTH_DAY}
        elif whole and hundreds.min() > 10000:
            spellings["year, month and day"] = "20{0:02}-{1}-{2}"
    for meaning, spelling in spellings.items():
        try:
            yield meaning, read_times(_spelled(t, spelling), order="dmy")[0]
        except InputError:
            continue
