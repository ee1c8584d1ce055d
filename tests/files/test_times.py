"""Times and units, however they are written."""

from datetime import datetime, timedelta

import numpy as np
import pytest
import xarray as xr

from percnn_jax._errors import InputError
from tests.files.sample import T, U, X, assert_read, lines, load, long_rows, noted, wide_rows


def moments(start, unit, form):
    times = (datetime.fromisoformat(start) + timedelta(**{unit: t}) for t in T)
    return [tuple(f"{time:{form}}".split("|")) for time in times]


NIGHT = "2024-02-28 20:00"
WRITTEN = {
    "ISO": ("time", moments(NIGHT, "hours", "%Y-%m-%dT%H:%M:%SZ"), "h"),
    "compact ISO": ("time", moments(NIGHT, "hours", "%Y%m%dT%H%M%S"), "h"),
    "German": ("Zeitstempel", moments(NIGHT, "hours", "%d.%m.%Y %H:%M"), "h"),
    "American": ("Date Time", moments(NIGHT, "hours", "%m/%d/%y %I:%M:%S %p"), "h"),
    "a night settles the order": (
        "time",
        moments("2024-02-01 20:00", "hours", "%d/%m/%Y %H:%M"),
        "h",
    ),
    "month names": ("date", moments(NIGHT, "days", "%d-%b-%y"), "d"),
    "weekdays": ("date", moments(NIGHT, "hours", '"%a, %B %d, %Y %H:%M"'), "h"),
    "no year": ("date", moments("2024-02-26", "days", "%d/%m"), "d"),
    "date and clock": ("Date,Time", moments(NIGHT, "hours", "%Y/%m/%d|%H:%M"), "h"),
    "date and hour": ("date,hour", moments(NIGHT, "hours", "%Y-%m-%d|%H"), "h"),
    "calendar": ("Year,Month,Day,Hour,Minute", moments(NIGHT, "hours", "%Y|%m|%d|%H|%M"), "h"),
    "day of year": ("year,doy", moments("2023-12-27", "days", "%Y|%j"), "d"),
    "day of year and hhmm": ("year,day,time", moments(NIGHT, "hours", "%Y|%j|%H%M"), "h"),
    "clock": ("time", moments(NIGHT, "hours", "%H:%M"), "h"),
    "twelve hours": ("time", moments(NIGHT, "hours", "%I:%M %p"), "h"),
    "minutes and seconds": (
        "time (mm:ss)",
        moments("2024-01-01 00:00:00", "seconds", "%M:%S"),
        "s",
    ),
    "yyyymmdd": ("time", moments(NIGHT, "days", "%Y%m%d"), "d"),
    "yyyymmddhhmm": ("time", moments(NIGHT, "hours", "%Y%m%d%H%M"), "h"),
    "yyyyddd": ("time", moments("2023-12-27", "days", "%Y%j"), "d"),
    "minute and second": ("min,sec", moments("2024-01-01 00:00:56", "seconds", "%M|%S"), "s"),
    "month and day": ("month,day", moments("2024-02-26", "days", "%m|%d"), "d"),
    "yymmdd": ("date", moments(NIGHT, "days", "%y%m%d"), "d"),
    "hhmm": ("time", moments("2024-01-01 23:56", "minutes", "%H%M"), "min"),
    "hhmm by day": ("time", moments("2024-01-01 09:56", "minutes", "%H%M"), "min"),
    "stated hhmm": ("time (hhmm)", moments(NIGHT, "hours", "%H%M"), "h"),
    "hhmmss": ("time", moments("2024-01-01 09:59:54", "seconds", "%H%M%S"), "s"),
    "hh.mm": ("time", moments("2024-01-01 09:56", "minutes", "%H.%M"), "min"),
    "day.month": ("day", moments("2023-02-24", "days", "%d.%m"), "d"),
    "month.day": ("day", moments("2024-01-27", "days", "%m.%d"), "d"),
    "durations": ("t", ["0", "120 s", "4min", "6 min", "0h8", "10m"], "min"),
    "pandas": ("t", [f"0 days {t:02.0f}:00:00" for t in T], "h"),
    "zones": (
        "time",
        [
            *(f"2024-03-30T{h}:00+01:00" for h in (20, 22)),
            "2024-03-31T00:00+01:00",
            *(f"2024-03-31T0{h}:00+02:00" for h in (3, 5, 7)),
        ],
        "h",
    ),
}


@pytest.mark.parametrize("form", WRITTEN)
@pytest.mark.parametrize("layout", ["long", "by position", "wide"])
def test_written_times(form, layout, write):
    heading, times, unit = WRITTEN[form]
    rows = long_rows(times)
    text = f"{heading},x,u\n" + lines(sorted(rows, key=lambda r: r[-2] * (layout != "long")))
    if layout == "wide":
        cells = [",".join(np.atleast_1d(time)) for time in times]
        text = lines([[heading, *X], *wide_rows(cells, U)])
    data = load(write(text), time_unit=unit if form == "durations" else None)
    assert_read(data, t=T + 56 * (form == "minute and second"))  # A stopwatch keeps its zero.
    assert data.units["t"] == unit


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    ("heading", "others"),
    [
        ("hours,minutes", [(60 * t,) for t in T]),
        ("hours,date", moments(NIGHT, "hours", "%Y-%m-%d")),
        ("time,date", moments(NIGHT, "hours", "%Y-%m-%d")),
        ("t,date,clock", moments(NIGHT, "days", "%Y-%m-%d|%H:%M")),
        ("day,year", moments("2023-12-27", "days", "%Y")),
    ],
)
def test_an_elapsed_time_is_not_added_to_the_date_beside_it(heading, others, order, write):
    rows = long_rows([(t, *own) for t, own in zip(T, others)])[::order]
    assert_read(load(write(f"{heading},x,u\n" + lines(rows))))


def test_clock_times_over_several_days(write):
    times = ["08:00", "20:00"] * 3
    assert_read(load(write("time,x,u\n" + lines(long_rows(times))), time_unit="h"), t=6 * T)


@pytest.mark.parametrize(
    ("heading", "times", "expected"),
    [
        ("hour", [20, 22, 0, 2, 4, 6], 20 + T),
        ("day", [361, 363, 365, 2, 4, 6], 361 + T),
        ("time", ["0'00", "0'30", "1'00", "1'30", "2'00", "2'30"], 15 * T),
        ("time", [921, 940, 1001, 1020, 1040, 1100], [0, 19, 40, 59, 79, 99]),
        ("time", [202310, 202311, 202312, 202401, 202402, 202403], [0, 31, 61, 92, 123, 152]),
        (
            "year,month",
            [(2023, 11), (2023, 12), *((2024, m) for m in range(1, 5))],
            [0, 30, 61, 92, 121, 152],
        ),
        ("t", [10, 20, 30, 40, 50, 100], None),
        ("t", [0.1, 0.2, 0.3, 0.4, 0.5, 1.0], None),
        ("t", [100, 150, 200, 300, 500, 1000], None),
        ("t", [0, 10, 2, 4, 6, 8], None),
        ("t", [2, 4, 6, 8, 10, 0], None),
        ("t", [0, 1, 2, 30, 100, 130], None),
    ],
)
def test_numbers_that_start_again_or_are_merely_unsorted(heading, times, expected, write):
    data = load(write(f"{heading},x,u\n" + lines(long_rows(times))))
    if expected is None:
        assert_read(data, U[np.argsort(times)], t=sorted(times))
    else:
        assert_read(data, t=expected)


@pytest.mark.parametrize(
    "times",
    [[2310, 2340, 5, 20, 45, 100], [12, 16, 20, 0, 4, 8], [26.02, 27.02, 1.03, 2.03, 5.03, 6.03]],
)
def test_frames_are_never_reordered_in_doubt(times, write):
    path = write("time,x,u\n" + lines(long_rows(times)))
    with pytest.raises(InputError, match=r"start again.*--times"):
        load(path)
    assert_read(load(path, times=T))


def test_an_ambiguous_date_order_is_named(write):
    path = write("date,x,u\n" + lines(long_rows([f"{1 + t:02.0f}/03/2024" for t in T])))
    with pytest.raises(InputError, match=r"day/month/year or month/day/year.*--date-order dmy"):
        load(path)
    assert_read(load(path, date_order="dmy"))
    assert_read(load(path, date_order="mdy"), t=[0, 60, 121, 182, 244, 305])


def test_the_hour_that_autumn_repeats(write):
    times = [
        f"2024-10-27 {clock}" for clock in ("01:30", "02:00", "02:30", "02:00", "02:30", "03:00")
    ]
    data = load(write("time,x,u\n" + lines(long_rows(times))))
    assert_read(data, t=15 * T)
    assert noted(data, "put back")


def test_numpy_dates(tmp_path):
    hours = T.astype("m8[h]")
    for t in (
        np.datetime64("2024-03-05T22") + hours,
        hours,
        (np.datetime64("2024-03-05") + hours).astype(str),
    ):
        np.savez(tmp_path / "a.npz", t=t, x=X, u=U)
        assert_read(load(tmp_path / "a.npz", time_unit="min"), t=60 * T)


@pytest.mark.parametrize(
    ("first", "second", "factors"),
    [
        ("time (h),x,u", "time (min),x,u", (60, 1, 1, 0)),
        ("hours,x_mm,u", "t [s],x / µm,u", (3600, 1000, 1, 0)),
        ("t,x,u (mM)", "t,x,u (µmol/L)", (1, 1, 1000, 0)),
        ("t,x,u (mol m-3)", "t,x,u [M]", (1, 1, 0.001, 0)),
        ("t,x,u (Deg C)", "t,x,u (K)", (1, 1, 1, 273.15)),
    ],
)
def test_files_in_different_units(first, second, factors, write):
    t, x, gain, offset = factors
    other = write(f"{second}\n" + lines(long_rows(t * T, x * X, gain * U + offset)), "b.csv")
    data = load([write(f"{first}\n" + lines(long_rows()), "a.csv"), other])
    np.testing.assert_allclose(data.values[:, :, 0], [U, U])
    np.testing.assert_allclose(data.t, T)
    assert noted(data, "converted")


@pytest.mark.parametrize("unit", ["mg/L", "RFU", "m**9**9**9**9"])
def test_units_that_cannot_be_converted(unit, write):
    paths = [
        write(f"t,x,u ({own})\n" + lines(long_rows()), f"{i}.csv")
        for i, own in enumerate(("mM", unit))
    ]
    with pytest.raises(InputError, match="Cannot convert"):
        load(paths)


@pytest.mark.parametrize(
    ("units", "calendar", "scale", "later"),
    [
        ("days since 2024-03-03", "standard", 1, 6),
        ("hours since 2024-03-03 02:00:00 +02:00", "standard", 24, 6),
        ("days since 2024-3-3 0:0:0", "noleap", 1, 5),
        ("days since 2024-03-03", "360_day", 1, 7),
    ],
)
def test_cf_epochs(units, calendar, scale, later):
    def dataset(t, units):
        time = ("time", t, {"units": units, "calendar": calendar})
        return xr.Dataset({"u": (("time", "x"), U[:3])}, {"time": time, "x": X})

    data = load([dataset(T[:3], "days since 2024-02-26"), dataset(scale * T[:3], units)])
    np.testing.assert_allclose(data.t, [*T[:3], *(later + T[:3])])


@pytest.mark.parametrize(
    ("form", "cells", "t", "unit"),
    [
        ("hh.mm", ["10.00", "11.00", "12.00", "13.00", "14.00", "15.00"], T / 2, "h"),
        ("hh.mm", ["10.00", "10.40", "11.20", "12.00", "12.40", "13.20"], 20 * T, "min"),
        ("mm.ss", ["0.00", "0.40", "1.20", "2.00", "2.40", "3.20"], 20 * T, "s"),
    ],
)
def test_a_clock_that_is_written_with_a_point(write, form, cells, t, unit):
    assert_read(data := load(write(f"time ({form}),x,u\n" + lines(long_rows(cells)))), t=t)
    assert data.units["t"] == unit


@pytest.mark.parametrize("stem", ["marker", "decay", "junction ", "separation_"])
def test_a_name_that_starts_like_a_month_is_no_date(write, stem):
    data = load(write(f"x,{stem}1,{stem}2\n" + lines(wide_rows(X, U[:2].T))))
    assert data.fields == (f"{stem}1", f"{stem}2")
    assert_read(data, U[:1], U[1:2], t=[0])


@pytest.mark.parametrize("month", ["Mar", "March", "marzo", "Sept.", "Juli", "DECEMBER"])
def test_months_by_name(write, month):
    dates = [f"{day + 1:.0f} {month} 2024" for day in T]
    assert_read(load(write("date,x,u\n" + lines(long_rows(dates)))))


def test_a_window_that_keeps_one_time_does_not_call_it_zero(write):
    data = load(write("t,x,u\n" + lines(long_rows())), window=(1, 3))
    assert data.t.tolist() == [2] and not noted(data, "at t = 0")
