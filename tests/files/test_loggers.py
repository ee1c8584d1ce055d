"""Loggers' own exports, and which column plays which role."""

import datetime
import sys

import nptdms
import numpy as np
import openpyxl
import pytest

from percnn_jax._errors import InputError
from tests.files.sample import T, U, X, assert_read, lines, load, long_rows, noted, wide_rows

MOMENTS = [datetime.datetime(2024, 5, 13, 9) + datetime.timedelta(hours=t) for t in T]
DATES = [str(moment) for moment in MOMENTS]
NAMES = [f"T_{x:g}cm" for x in X]
EVENTS = ["Coupler Attached (LGR S/N: 10234567)", "End Of File (LGR S/N: 10234567)"]


def dated(form, *extra):
    return [[*format(m, form).split("|"), *u, *extra] for m, u in zip(MOMENTS, U)]


def quoted(cells):
    return [f'"{cell}"' for cell in cells]


def toa5(names):
    head = [["TOA5", "plot", "CR1000", 1], ["TIMESTAMP", "RECORD", *names, "Rain", "BattV_Min"]]
    head += [["TS", "RN", *["°C"] * 8, "mm", "Volts"], ["", "", *["Avg"] * 8, "Tot", "Min"]]
    rows = [[f'"{date}"', i, *u, i % 2, 12.5] for i, (date, u) in enumerate(zip(DATES, U))]
    return lines([*map(quoted, head), *rows])


def hobo(names):
    rows = [[i + 1, *row] for i, row in enumerate(dated("%m/%d/%y %I:%M:%S  %p", "", ""))]
    rows.append([7, "05/13/24 08:00:00  PM", *[""] * 8, "Logged", "Logged"])
    return '"Plot Title: bed"\n' + lines(
        [quoted(["#", "Date Time, GMT-07:00", *names, *EVENTS]), *rows]
    )


def lvm(layout, *segments, mark=".", names=NAMES):
    """Each segment is its rows of `U`, the time of day, and its X0."""
    text = f"LabVIEW Measurement\t\nDecimal_Separator\t{mark}\nX_Columns\t{layout}\n"
    text += "Date\t2024/05/13\nTime\t08:59:59.5\n***End_of_Header***\t\n\t\n"
    for own, clock, start in segments or [(range(6), "09:00:00", 0)]:
        settings = {"Date": "2024/05/13", "Time": clock, "Y_Unit_Label": "°C", "X0": start}
        settings |= {"Delta_X": 2.0, "X_Dimension": "Time"}
        gap = [""] * (layout == "Multi")
        rows = [["Channels", 8], *([key, *[value, *gap] * 8] for key, value in settings.items())]
        rows.append(["***End_of_Header***"])
        stamped = [["X_Value", *names], *([start + 2.0 * k, *U[i]] for k, i in enumerate(own))]
        for number, (x, *cells) in enumerate(stamped):
            x = "" if number and layout == "No" else x
            cells = [c for cell in cells for c in (x, cell)] if gap else [x, *cells]
            rows.append([*cells, "door opened" if number == 2 else "" if number else "Comment"])
        text += lines(rows, "\t").replace(".", mark)
    return text


WIDE = {
    "name/unit": lines([["time/h", *(f"{name}/°C" for name in NAMES)], *wide_rows(T, U)]),
    "name, unit": lines([quoted(["time, h", *(f"{n}, °C" for n in NAMES)]), *wide_rows(T, U)]),
    "TOA5": toa5(NAMES),
    "TOA5 saved again": "A title\n" + toa5(NAMES).replace("\n", "\n\n").replace("cm", "CM"),
    "HOBO labels": hobo([f"T, °C (LGR S/N: 10234567, SEN S/N: 2{x}1, LBL: {x}cm)" for x in X]),
    "HOBO details": lines(
        [
            ["Date Time", *(f"{name} (°C) #10234567" for name in NAMES), "End Of File"],
            *dated("%m/%d/%y %H:%M:%S.0", "", "Max: 20.8", "3"),
        ],
        "\t",
    ),
    "LabVIEW": lvm("No"),
    "LabVIEW with times": lvm("One", mark=","),
    "LabVIEW with a time for each channel": lvm("Multi"),
    "LabVIEW segments": lvm("No", (range(3), "09:00:00", 0), (range(3, 6), "09:00:06", 6)),
    "LabVIEW segments from 0": lvm("One", (range(3), "09:00:00", 0), (range(3, 6), "09:00:06", 0)),
    "half days and spaces": lines(
        [["Date", "Time", *(f"{n}(°C)" for n in NAMES)], *dated("%Y-%m-%d|%I:%M:%S %p")], " "
    ),
    "a number without its unit": lines(
        [["t", *(f"{name} (°C)" for name in NAMES[:-1]), "T_3.5 (°C)"], *wide_rows(T, U)]
    ),
}


@pytest.mark.parametrize("layout", WIDE)
def test_an_export_needs_no_flag(layout, write):
    data = load(write(WIDE[layout]))
    assert_read(data)
    assert (data.fields, data.units["T"], data.units["x"]) == (("T",), "°C", "cm")


RBR = (
    "RBR XR-420  5.50 012087\nHost time     24/05/29 20:35:24\nLogging start 24/05/13 09:00:00\n"
    "Sample period          02:00:00\nNumber of channels =  8, number of samples =   6, mode: 2\n"
    "Calibration  1: 0.0043\n    -0.00027\n    0.0000036 Degrees_C\n"
    "Timestamp 2024/05/13 09:00:00 at sample 1 of type: TIME STAMP\n\n"
)
UNPLACED = {
    "RBR": RBR + " " * 20 + "  Temp" * 8 + "\n" + lines(dated("%Y/%m/%d %H:%M:%S"), "  "),
    "RBR with a named time": RBR
    + "Date & Time"
    + "  Temp" * 8
    + "\n"
    + lines(dated("%d-%b-%Y %H:%M:%S.000"), "  "),
    "RBR with no times": RBR + lines(U, "  "),
    "RBR with numbered rows": RBR + lines(wide_rows(range(1, 7), U), "  "),
    "RBR with a time now and then": RBR
    + lines((row[i % 3 > 0 :] for i, row in enumerate(dated("%Y/%m/%d %H:%M:%S"))), "  "),
    "RBR with times between the rows": RBR
    + "".join(f"\n{m:%Y/%m/%d %H:%M:%S}\n{lines([u], '  ')}" for m, u in zip(MOMENTS, U)),
    "HOBO": hobo([f"Temp, °C (LGR S/N: 10234567, SEN S/N: 2034{i}111)" for i in range(8)]),
    "HOBO with one heading": hobo(["Temp, °C"] * 8),
    "serial numbers": hobo([f"Temp (°C) LGR S/N: 2034{i}111" for i in range(8)]),
    "LabVIEW": lvm("No", names=["Untitled", *(f"Untitled {i}" for i in range(1, 8))]),
}


@pytest.mark.parametrize("layout", UNPLACED)
def test_an_export_with_no_depths_asks_for_them(layout, write):
    with pytest.raises(InputError, match="--positions"):
        load(write(UNPLACED[layout]))
    assert_read(load(write(UNPLACED[layout]), positions=X))


@pytest.mark.parametrize("fields", ["T=Soil", "T=" + ",".join(f"Soil({i})" for i in range(1, 9))])
def test_an_array_of_probes_by_its_name(fields, write):
    data = load(write(toa5([f"Soil({i})" for i in range(1, 9)])), fields=fields, positions=X)
    assert_read(data)
    assert data.units == {"T": "°C", "t": "h"}


@pytest.mark.parametrize("name", ["C/C0", "dc/dt", "A/B"])
def test_a_ratio_is_no_unit(name, write):
    data = load(write(f"t,x,{name}\n" + lines(long_rows())))
    assert (data.fields, data.units) == ((name,), {})


@pytest.mark.parametrize(
    "name", ["Ts (°C)", "Ts", "t", "t/°C", "time (K)", "Sunshine (min)", "day"]
)
def test_dates_beat_a_name(name, write):
    other = [13] * 6 if name == "day" else U[:, 0] + 1
    data = load(write(lines([["Timestamp", name, *NAMES], *wide_rows(DATES, np.c_[other, U])])))
    assert_read(data)
    assert noted(data, "left out", name)


@pytest.mark.parametrize("name", ["t (°C)", "ts/K", "Time (%)"])
def test_a_column_with_another_unit_is_never_the_time(name, write):
    with pytest.raises(InputError, match="--time"):
        load(write(f"{name},x,u\n" + lines(long_rows())))


@pytest.mark.parametrize("name", ["t", "elapsed (min)"])
def test_numbers_that_keep_step_with_the_dates_are_the_time(name, write):
    rows = long_rows(list(zip(DATES, 5 + 60 * T)))
    assert_read(load(write(f"stamp,{name},x,u\n" + lines(rows))), t=5 + 60 * T)


@pytest.mark.parametrize(
    ("header", "flags"),
    [
        ("start,end,x,u", "--time 'start' or --time 'end'"),
        ("t,depth (cm),height (cm),u", r"--space 'depth \(cm\)' or --space 'height \(cm\)'"),
    ],
)
def test_two_readings_are_refused_with_the_flag_for_each(header, flags, write):
    rows = long_rows(list(zip(DATES, DATES)))
    if "depth" in header:
        rows = [[t, x, 9 - x, u] for t, x, u in long_rows()]
    with pytest.raises(InputError, match=flags):
        load(write(f"{header}\n{lines(rows)}"))


def test_whole_depths_beside_broken_ones(write):
    assert_read(load(write(lines([["t", *(f"T{x:g}" for x in X)], *wide_rows(T, U)]))))


@pytest.mark.parametrize("name", ["T_30", "T_30 ticks"])
def test_a_neighbour_whose_unit_is_unclear_is_not_dropped(name, write):
    path = write(lines([["t", "T_5cm", "T_0.1m", "T_15cm", name], *wide_rows(T, U[:, :4])]))
    with pytest.raises(InputError, match=r"'30 .*--positions.*--fields"):
        load(path)
    assert_read(load(path, positions=X[:4]), U[:, :4], x=X[:4])
    assert_read(load(path, fields="T=T_5cm,T_0.1m,T_15cm"), U[:, :3], x=[5, 10, 15])


@pytest.mark.parametrize(
    "names", [["1cm", "1.5cm", "2", "2.5cm"], ["T1", "T1.5", "T2", "T2.5"], ["T1", "T1.5", "T2"]]
)
def test_a_neighbour_is_a_sensor_too(names, write):
    values = U[:, : len(names)]
    data = load(write(lines([["t", *names], *wide_rows(T, values)])))
    assert_read(data, values, x=X[2 : 2 + len(names)])


def test_a_probe_that_is_held_at_one_value_is_kept(write):
    held = np.c_[np.ones(6), U[:, 1:]]
    text = lines([["t", *(f"T{i}" for i in range(8))], *wide_rows(T, held)])
    assert_read(load(write(text), positions=X), held)


@pytest.mark.parametrize("header", ["time (h),depth (cm),c", "T,X,U", "seconds,x,u"])
def test_positions_that_differ_from_time_to_time(header, write):
    places = X + np.random.default_rng(0).uniform(0, 0.4, U.shape).round(4)
    rows = np.column_stack([np.repeat(T, 8), places.ravel(), U.ravel()])
    data = load(write(f"{header}\n{lines(rows)}"))
    values = data.values[0, :, 0]
    assert len(data.fields) == 1
    np.testing.assert_array_equal(data.t, T)
    np.testing.assert_array_equal(values[np.isfinite(values)], U.ravel())
    np.testing.assert_allclose(data.coordinates[0], np.unique(places))


def test_a_depth_that_never_changes_places_the_only_probe(write):
    data = load(write("time (h),depth (cm),c\n" + lines(long_rows(T, [2]))), domain=[(0, 9)])
    assert_read(data, U[:, :1], x=[2])


@pytest.mark.parametrize("row", [0, 3, 5])
@pytest.mark.parametrize("probes", [1, 8])
def test_a_reading_with_a_blank_time_is_refused(row, probes, write):
    times = ["" if i == row else t for i, t in enumerate(T)]
    with pytest.raises(InputError, match=f"Line {row + 2} has no value in the column 't'"):
        load(write(lines([["t", *NAMES[:probes]], *wide_rows(times, U[:, :probes])])))


@pytest.mark.parametrize(
    "footer", [["", *U.mean(0).round(2)], ["", *U.sum(0)], ["peak", *U.max(0)]]
)
def test_a_footer_is_no_such_reading(footer, write):
    assert_read(load(write(lines([["t", *NAMES], *wide_rows(T, U), footer]))))


def test_a_remark_after_a_row_is_no_split_number(write):
    rows = [[*row, "door opened", "again"][: 3 + 2 * (i == 9)] for i, row in enumerate(long_rows())]
    assert_read(load(write("t,x,u\n" + lines(rows))))
    rows = [[*row, "ok"] for row in long_rows()]
    rows[9][2] = "1,25"
    with pytest.raises(InputError, match="Line 11 has more cells"):
        load(write("t,x,u,remark\n" + lines(rows)))


@pytest.mark.parametrize("suffix", ["xlsx", "csv"])
@pytest.mark.parametrize("gap", [[None], []])
def test_a_note_beside_a_table_is_no_field(suffix, gap, write, tmp_path):
    rows = [["t", "x", "u"], *long_rows()]
    notes = [["room", "time of mixing"], [21.5, 3], ["by hand"]] if gap else [["room"], [21.5]]
    for row, note in zip(rows, notes):
        row += [*gap, *note]
    path = write(lines(["" if c is None else c for c in row] for row in rows), f"a.{suffix}")
    if suffix == "xlsx":
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        book.save(path)
    assert_read(data := load(path))
    assert noted(data, "left out")


@pytest.mark.parametrize("line", ["Some words on the run", "Setting {},{}.5"])
def test_a_header_past_the_limit(line, write):
    preamble = "".join(line.format(i, i) + "\n" for i in range(250))
    with pytest.raises(InputError, match="first 200 lines"):
        load(write(preamble + "t,x,u\n" + lines(long_rows())))


def probe_files(write, name, heading="Temp (°C)", depth=False):
    return [
        write(
            lines([["when", heading.format(x), "depth (cm)"][: 2 + depth]])
            + lines([date, value, x][: 2 + depth] for date, value in zip(DATES, u)),
            f"probes/{name.format(x=x, i=i + 5)}.csv",
        )
        for i, (x, u) in enumerate(zip(X, U.T))
    ]


@pytest.mark.parametrize(
    ("name", "options", "field"),
    [
        ("depth_{x:g}cm", {}, "Temp"),
        ("z={x:g}cm", {}, "Temp"),
        ("logger{i}", {"heading": "T_{}cm (°C)"}, "T"),
        ("logger{i}", {"depth": True}, "Temp"),
    ],
)
def test_a_file_for_each_probe(name, options, field, write):
    data = load(probe_files(write, name, **options)[0].parent)
    assert_read(data)
    assert data.units == {field: "°C", "t": "h", "x": "cm"}


def test_probes_whose_files_only_have_numbers(write):
    files = probe_files(write, "logger{i}")
    with pytest.raises(InputError, match="--positions"):
        load(files)
    for source in (files, sorted(files), files[0].parent):
        assert_read(load(source, positions=X))
    assert_read(load(files[::-1], positions=X[::-1]))


def test_probes_with_their_own_starts_and_units(write):
    files = probe_files(write, "{x:g}cm")
    write(lines([["when", "Temp (K)"], *zip(DATES[2:], U[2:, 1] + 273.15)]), "probes/0.5cm.csv")
    expected = U.copy()
    expected[:2, 1] = np.nan
    assert_read(load(files), expected)


def test_two_profiles_in_one_folder_are_refused(write):
    files = probe_files(write, "north_{x:g}cm") + probe_files(write, "south_{x:g}cm")
    with pytest.raises(InputError, match="same position"):
        load(files)


ROWS = {
    "positions first": (lines(wide_rows(X, U.T)), {}),
    "names first": (lines(wide_rows(NAMES, U.T)), {}),
    "a header": (lines([["depth (cm)", *"abcdef"], *wide_rows(X, U.T)]), {}),
    "named probes": (lines(wide_rows("abcdefgh", U.T)), {"positions": X}),
    "values alone": (lines(U.T, " "), {"positions": X}),
    "values and axes": (lines(U.T, " "), {"positions": X, "axes": "x,t"}),
}


@pytest.mark.parametrize("layout", ROWS)
@pytest.mark.parametrize("times", [lines([T]), lines([["time (h)"], *zip(T)]), lines(zip(DATES))])
def test_a_row_for_each_probe_and_a_file_of_times(layout, times, write):
    text, options = ROWS[layout]
    values, listed = write(text, "run/values.csv"), write(times, "run/times.csv")
    assert_read(load(values, times=listed, **options))
    assert_read(load(values.parent, **options))


def test_a_file_of_times_must_hold_only_those(write):
    values = write(lines(wide_rows(X, U.T)))
    with pytest.raises(InputError, match="one column or one row"):
        load(values, times=write(lines(wide_rows(T, U)), "t.csv"))
    with pytest.raises(InputError, match=r"Cannot read the times .*absent\.csv"):
        load(values, times="absent.csv")


def test_a_pattern_that_no_shell_expanded(write):
    folder = probe_files(write, "{x:g}cm")[0].parent
    assert_read(load(folder / "*cm.csv"))
    with pytest.raises(InputError, match="none matches"):
        load(folder / "*.txt")


def tdms(path, groups):
    with nptdms.TdmsWriter(path) as file:
        for group, channels in groups.items():
            file.write_segment([nptdms.ChannelObject(group, *channel) for channel in channels])
    return path


def test_tdms(tmp_path, monkeypatch):
    stated = {"wf_increment": 2.0, "wf_start_offset": 0.0, "unit_string": "°C"}
    waves = [(name, u.copy(), stated) for name, u in zip(NAMES, U.T)]
    data = load(path := tdms(tmp_path / "a.tdms", {"rod": waves}))
    assert_read(data)
    assert data.units == {"T": "°C", "t": "s", "x": "cm"}

    logged = [("Time", np.array(MOMENTS, "datetime64[us]")), *(wave[:2] for wave in waves)]
    tdms(path, {"rod": waves, "log": logged})
    with pytest.raises(InputError, match=r"'rod', 'log'.* FILE/rod"):
        load(path)
    assert_read(load(path / "log"))

    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(InputError, match="cut short"):
        load(path / "log")
    monkeypatch.setitem(sys.modules, "nptdms", None)
    with pytest.raises(InputError, match=r"percnn-jax\[tdms\]"):
        load(path)


def test_rows_that_belie_their_preamble_are_refused(write):
    with pytest.raises(InputError, match="not sample 4 of the 6"):
        load(write(RBR + lines(wide_rows([1, 2, 3, 5, 6, 7], U), "  ")), positions=X)


def test_some_probes_of_an_array(write):
    path = write(toa5([f"Soil({i})" for i in range(1, 9)]))
    data = load(path, fields="T=Soil(1),Soil(2),Soil(3)", positions=X[:3])
    assert_read(data, U[:, :3], x=X[:3])


def test_a_unit_before_the_position(write):
    data = load(write(lines([["t", *(f"cm_{10 * x:g}" for x in X)], *wide_rows(T, U)])))
    assert_read(data, x=10 * X)
    assert data.units == {"x": "cm"}


def test_a_space_that_may_be_the_decimal_mark(write):
    def table(values, name="u"):
        rows = [[t, x, f"{u:.3f}".replace(".", " ")] for t, x, u in long_rows(T, X, values)]
        return write(f"t,x,{name}\n" + lines([t, int(2 * x), u] for t, x, u in rows))

    with pytest.raises(InputError, match="has '0 460'"):
        load(table(U))
    assert noted(load(table(U + 1)), "space", "thousands")
    with pytest.raises(InputError, match="decimal mark"):
        load(table(U + 1, "T (°F)"))


def test_any_unit_may_stand_before_a_serial_number(write):
    names = [f"Light, lum/ft² (LGR S/N: 1023456{i})" for i in range(8)]
    data = load(write(hobo(names)), fields="Light", positions=X)
    assert_read(data)
    assert data.units["Light"] == "lum/ft²"


def test_the_time_of_a_peak_is_not_the_rows(write):
    rows = wide_rows(DATES, [[date, *u] for date, u in zip(DATES[::-1], U)])
    assert_read(load(write(lines([["TIMESTAMP", "Depth_TMx (m)", *NAMES], *rows]))))


def test_dates_that_a_spreadsheet_half_converted_are_refused(write):
    dates = ["08/30/18", "08/31/18", "2009-01-18", "2009-02-18", "09/13/18", "09/14/18"]
    with pytest.raises(InputError, match="several ways"):
        load(write(lines([["date", *NAMES], *wide_rows(dates, U)])))


def test_dates_out_of_order_are_sorted_with_a_note(write):
    rows = wide_rows(DATES, U)
    assert_read(data := load(write(lines([["date", *NAMES], *rows[3:], *rows[:3]]))))
    assert noted(data, "sorted")


@pytest.mark.parametrize("depths", [[10, 20, 40], [1, 2, 4], [10, 30, 50, 80], [20, 40, 70, 90]])
def test_a_few_round_depths_are_not_moved_onto_a_grid(depths, write):
    values = U[:, : len(depths)]
    data = load(write(lines([["t", *(f"T_{x}cm" for x in depths)], *wide_rows(T, values)])))
    np.testing.assert_array_equal(data.coordinates[0][np.isfinite(data.values[0, 0, 0])], depths)


@pytest.mark.parametrize("time", ["t", "T", "seconds"])
@pytest.mark.parametrize("field", ["Y", "lag (s)", "size (mm)"])
def test_a_field_whose_name_or_unit_suggests_an_axis(time, field, write):
    assert_read(load(write(f"{time},Depth (cm),{field}\n" + lines(long_rows()))))


def test_scattered_capitals_may_be_positions_or_fields(write):
    rows = np.c_[np.repeat(T, 8), np.random.default_rng(0).random((48, 3))]
    with pytest.raises(InputError, match="--space 'X' 'Y', or --space 'X'"):
        load(write("T,X,Y,U\n" + lines(rows)))


def test_a_probe_beyond_an_empty_column_is_no_note(write):
    sparse = U.copy()
    sparse[1:, -1] = np.nan
    rows = [["t", *NAMES], *wide_rows(T, sparse)]
    text = lines([*row[:-1], "", row[-1]] for row in rows).replace("nan", "")
    assert_read(load(write(text)), sparse)


def test_as_many_probes_as_times(write):
    assert_read(load(write(lines(wide_rows(NAMES[:6], U.T))), times=T), U[:, :6], x=X[:6])
    with pytest.raises(InputError, match="--axes"):
        load(path := write(lines(wide_rows(X[:6], U.T))), times=T)
    assert_read(load(path, times=T, axes="x,t"), U[:, :6], x=X[:6])


@pytest.mark.parametrize("header", ["Ts,x,T", "TT,X,T", "T,x,Ts"])
@pytest.mark.parametrize("shuffled", [False, True])
def test_the_values_tell_a_time_from_a_temperature(header, shuffled, write):
    rows = np.random.default_rng(0).permutation(long_rows()) if shuffled else long_rows()
    assert_read(load(write(f"{header}\n{lines(rows)}")))


def test_two_capitals_that_both_keep_time_are_refused(write):
    rows = wide_rows(T, np.c_[20 - np.sqrt(T), U])
    with pytest.raises(InputError, match="--time 'Ts' or --time 'T'"):
        load(write(lines([["Ts", "T", *NAMES], *rows])))


@pytest.mark.parametrize("other", [DATES, [f"2024-05-{13 + i // 3}" for i in range(6)], range(6)])
def test_ts_is_the_time_where_it_keeps_step(other, write):
    name = "frame" if isinstance(other, range) else "date"
    rows = long_rows(list(zip(other, 5 + T)))
    assert_read(load(write(f"{name},Ts,x,u\n" + lines(rows))), t=5 + T)


def test_a_surface_that_only_warms_is_no_time(write):
    rows = wide_rows(DATES, np.c_[20 + np.sqrt(T), U])
    assert_read(load(write(lines([["date", "Ts", *NAMES], *rows]))))


@pytest.mark.parametrize("fields", ["T_Avg", "T_ _Avg", "u=T_ _Avg", "T Avg"])
def test_a_field_by_other_separators(fields, write):
    names = [f"{stem}_{x:g}cm_Avg" for stem in "TW" for x in X]
    path = write(lines([["t", *names], *wide_rows(T, np.c_[U, 2 * U])]))
    assert_read(load(path, fields=fields))


def test_a_field_by_its_whole_heading(write):
    path = write("t,x,c/mM,noise/mM\n" + lines(long_rows(T, X, U, U / 10)))
    data = load(path, fields="c/mM", sigma="c/mM=noise/mM")
    assert_read(data)
    np.testing.assert_allclose(data.sigma[0, :, 0], U / 10)
    assert load(path, fields="c", boundary="c/mM = neumann").fields == ("c/mM",)


@pytest.mark.parametrize(
    "form", ["T_{}-{}cm", "T{}–{} cm", "T_{}cm-{}cm", "T_{}_{}cm_Avg", "{}to{}cm", "depth_{}-{}"]
)
def test_a_layer_lies_at_its_middle(form, write):
    names = [form.format(*layer) for layer in [(0, 5), (5, 10), (10, 20), (30, 60)]]
    data = load(write(lines([["t", *names], *wide_rows(T, U[:, :4])])))
    measured = np.isfinite(data.values[0, 0, 0])
    np.testing.assert_array_equal(data.coordinates[0][measured], [2.5, 7.5, 15, 45])
    np.testing.assert_array_equal(data.values[0, :, 0][:, measured], U[:, :4])
    assert noted(data, "middles", "--positions")


def test_a_span_of_time_lies_at_its_middle(write):
    data = load(write(lines([["x", *(f"{t:g}-{t + 2:g} h" for t in T)], *wide_rows(X, U.T)])))
    assert_read(data, t=T + 1)
    assert noted(data, "middles", "--times")


@pytest.mark.parametrize("form", ["T{i}-{x}cm", "T_0-{x}cm", "plot_1_{x}cm"])
def test_numbers_that_make_no_layers_are_noted(form, write):
    names = [form.format(i=i + 1, x=5 * i + 5) for i in range(3)]
    data = load(write(lines([["t", *names], *wide_rows(T, U[:, :3])])))
    assert_read(data, U[:, :3], x=[5, 10, 15])
    assert noted(data, "last number", "--positions")


def test_a_digit_in_a_name_starts_no_layer(write):
    data = load(write(lines([["t", *(f"CO2_{x:g}cm" for x in X + 3)], *wide_rows(T, U)])))
    assert_read(data, x=X + 3)
    assert not noted(data, "--positions")
    data = load(
        write(lines([["t", *(f"T{x:g}_{x + 1:g}cm" for x in range(1, 9))], *wide_rows(T, U)]))
    )
    assert_read(data, x=np.arange(2, 10))
    assert noted(data, "last number")


def test_a_layer_around_a_probe_is_refused(write):
    with pytest.raises(InputError, match=r"'T_0-10cm'.*--columns"):
        load(write(lines([["t", "T_0-10cm", "T_5cm", "T_20cm"], *wide_rows(T, U[:, :3])])))


def test_events_set_neither_the_unit_nor_the_start(write):
    rows = [[*row, ""] for row in wide_rows(DATES, U)]
    for place, date in [(0, "2024-05-13 08:59:48"), (3, "2024-05-13 11:00:07")]:
        rows.insert(place, [date, *[""] * 8, "Logged"])
    data = load(write(lines([["Date Time", *NAMES, "Button Down"], *rows])))
    assert_read(data)
    assert data.units["t"] == "h"
    assert noted(data, "2 line(s) with an event")


def test_readings_a_second_apart_late_in_a_long_record(write):
    seconds = np.array([0, 1e7, 2e7, 3e7, 3e7 + 1, 3e7 + 2])
    dates = [MOMENTS[0] + datetime.timedelta(seconds=own) for own in seconds]
    assert_read(load(write(lines([["date", *NAMES], *wide_rows(dates, U)]))), t=seconds)


@pytest.mark.parametrize("details", [["Details", "Devices"], ["Details", "Devices", "N: 6,746"]])
def test_details_beside_some_numbered_rows_are_no_sign_of_row_names(details, write):
    hours, values = np.arange(18), np.tile(U, (3, 1))
    dates = [MOMENTS[0] + datetime.timedelta(hours=int(hour)) for hour in hours]
    rows = [[i + 1, *row, *details[i : i + 1]] for i, row in enumerate(wide_rows(dates, values))]
    assert_read(load(write(lines([["#", "Date Time", *NAMES], *rows]))), values, t=hours)


@pytest.mark.parametrize(
    ("heading", "field", "unit"),
    [
        ('"Temp, (*F)"', "Temp", "*F"),
        ('"Temp\0, °F"', "Temp", "°F"),
        ("Cond µS/cm", "Cond µS/cm", None),
        ("speed m/s", "speed m/s", None),
        ("probe A/mV", "probe A", "mV"),
    ],
)
def test_where_a_name_ends_and_its_unit_starts(heading, field, unit, write):
    data = load(write(f"t,x,{heading}\n" + lines(long_rows())))
    assert_read(data)
    assert (data.fields, data.units.get(field)) == ((field,), unit)


@pytest.mark.parametrize("layout", ["One", "Multi"])
def test_labview_with_only_its_line_of_names(layout, write):
    text = lvm(layout)
    data = load(write(text[text.index("X_Value") :]))
    assert_read(data)
    assert noted(data, "X_Value", "seconds")


def test_labview_may_leave_out_the_name_of_its_empty_first_column(write):
    text = lvm("No")
    data, named = load(write(text.replace("X_Value", ""))), load(write(text))
    assert_read(data)
    assert data.units == named.units and "t" in data.units


@pytest.mark.parametrize("name", ["SunHrs24 (hours)", "Sunshine time (h)", "Pump_time (h)"])
def test_a_running_total_of_hours_is_not_the_time(name, write):
    totals = np.cumsum(np.random.default_rng(0).uniform(0.1, 1, len(T))).round(3)
    totals = T / 2 if "Pump" in name else totals
    stamps = [datetime.datetime(2024, 5, 13) + datetime.timedelta(hours=float(t)) for t in T]
    rows = [[stamp, total, *u] for stamp, total, u in zip(stamps, totals, U)]
    assert_read(load(write(lines([["TIMESTAMP", name, *NAMES], *rows]))))


def test_labviews_first_column_may_be_given_its_role(write):
    assert_read(load(write(lvm("One")), time="X_Value"))


@pytest.mark.parametrize("name", ["T", "Ts"])
def test_a_temperature_does_not_replace_the_channels_clock(name, write):
    assert_read(load(write(lvm("One", names=[*NAMES[:7], name]))), U[:, :7], x=X[:7])


def test_an_hour_that_never_changes_is_not_the_time(write):
    waves = [(name, u.copy(), {"wf_increment": 2.0}) for name, u in zip(NAMES, U.T)]
    idle = ("Hour", np.zeros(6), {"wf_increment": 2.0})
    assert_read(load(tdms(write("", "a.tdms"), {"rod": [*waves, idle]})))


@pytest.mark.parametrize("header", ["t,position", "hours,X", "seconds,r_mm"])
@pytest.mark.parametrize("shuffled", [False, True])
def test_a_stamp_on_each_reading_leaves_the_nominal_times(header, shuffled, write):
    rows = [[*row, f"2024-05-13 09:{i:02}:00"] for i, row in enumerate(long_rows())]
    rows = np.random.default_rng(0).permutation(rows) if shuffled else rows
    assert_read(load(write(f"{header},u,stamp\n{lines(rows)}")))


def test_a_counter_does_not_settle_two_capitals(write):
    rows = long_rows([(t, 20 + t, i) for i, t in enumerate(T)])
    with pytest.raises(InputError, match="--time 'Ts' or --time 'T'"):
        load(write(f"Ts,T,frame,x,u\n{lines(rows)}"))


@pytest.mark.parametrize("delimiter", [",", "\t"])
def test_serial_numbers_do_not_outweigh_a_few_rows(delimiter, write):
    names = [f"{name} (LGR S/N: 10234567, SEN S/N: 10234567)" for name in ("Temp, °C", "RH, %")]
    header = quoted(["#", "Date Time, GMT-07:00", *names, EVENTS[1]])
    first = [1, "2024/05/13 09:00:00 AM"]
    data = load(write(lines([header, [*first, 20.5, 61, ""]], delimiter)), domain=[(0, 1)])
    assert data.fields == ("Temp", "RH") and data.values.ravel().tolist() == [20.5, 61]
    with pytest.raises(InputError, match="No column has values"):
        load(write(lines([header, [*first, "", "", "Logged"]], delimiter)), domain=[(0, 1)])


@pytest.mark.parametrize(("name", "half"), [("Time (Fract. Sec)", 0.5), ("ms", 500)])
def test_a_column_for_fractions_of_a_second(name, half, write):
    stamps = [["05/13/2024", f"09:00:0{i // 2}", half * (i % 2)] for i in range(6)]
    header = ["Date (MM/DD/YYYY)", "Time (HH:mm:ss)", name, *NAMES]
    assert_read(load(write(lines([header, *(s + list(u) for s, u in zip(stamps, U))]))), t=T / 4)


def test_fractions_of_a_second_are_no_field(write):
    rows = [[day, clock, 0, u] for day, clock, u, *_ in dated("%Y-%m-%d|%H:%M:%S")]
    data = load(write("Date,Time,Time (Fract. Sec),Sal\n" + lines(rows)), domain=[(0, 1)])
    assert data.fields == ("Sal",) and data.t.tolist() == T.tolist()


def test_a_day_beside_a_date_and_a_time(write):
    moments = [MOMENTS[0] + datetime.timedelta(hours=4 * t) for t in T]
    rows = long_rows([(f"{m:%Y-%m-%d}", f"{m:%H:%M}", m.day) for m in moments])
    assert_read(load(write("Date,Time,Day,depth,u\n" + lines(rows))), t=4 * T)


def test_a_distance_that_was_never_measured_is_no_position(write):
    rows = [[date, u, "NAN"] for date, u in zip(DATES, U[:, 0])]
    data = load(write("date,Rain,Dist_km (km)\n" + lines(rows)), domain=[(0, 1)])
    np.testing.assert_allclose(data.values.ravel(), U[:, 0])


@pytest.mark.parametrize("whole", ["m", "m0"])
def test_the_metre_as_a_decimal_mark(whole, write):
    names = [f"Ice{int(x)}{'m5' if x % 1 else whole}" for x in X]
    data = load(write(lines([["t", *names], *wide_rows(T, U)])))
    assert_read(data)
    assert data.fields == ("Ice",) and noted(data, "was read as", "--positions")


def test_digits_that_count_at_every_depth_are_no_decimals(write):
    names = [f"T{x}m{i}" for i in (1, 2) for x in range(4)]
    data = load(write(lines([["t", *names], *wide_rows(T, U)])))
    assert_read(data, U[:, :4], U[:, 4:], x=range(4))


@pytest.mark.parametrize(
    "form", ["%p%I時%M分%S秒", "%p %I:%M:%S", "%H时%M分%S秒", "%H시 %M분", "%Hh%Mmin%Ss"]
)
def test_a_time_of_day_in_other_words(form, write):
    stamps = [format(m, f"%Y/%m/%d {form}").replace("AM", "上午") for m in MOMENTS]
    stamps = [stamp.replace("PM", "下午") for stamp in stamps]
    data = load(write(lines([["日期 時間", *NAMES], *wide_rows(stamps, U)])))
    assert_read(data)
    assert noted(data, "2024-05-13T09:00:00")


def test_a_log_with_no_clock_takes_a_step(write):
    path = write(lines([["level", "flow"], *U[:, :2]]))
    with pytest.raises(InputError, match="pass --dt, and --positions or --domain"):
        load(path, dt=2)
    assert_read(load(path, dt=2, domain=[(0, 1)]), U[:, :1], U[:, 1:2], x=[0.5])


def test_deviations_beside_averages(write):
    rows = wide_rows(DATES, U[:, :4])
    data = load(write("date,Air_Avg,RH_Avg,Air_Std,RH_Std\n" + lines(rows)), domain=[(0, 1)])
    assert data.fields == ("Air_Avg", "RH_Avg") and noted(data, "left out", "Air_Std")


def test_rain_is_no_position_beside_a_time_that_only_its_unit_tells(write):
    rows = zip(T, U[:, 0], [0, 0, 0, 0, 0.5, 0])
    data = load(write("uur (h),temp,regen (mm)\n" + lines(rows)), domain=[(0, 1)])
    assert data.fields == ("temp", "regen") and data.shape == (1,)


def test_rbr_with_names_and_no_times(write):
    preamble = RBR.replace("channels =  8", "channels =  2") + "  Temp  Pres\n"
    data = load(write(preamble + lines(U[:, :2], "  ")), domain=[(0, 1)])
    assert data.fields == ("Temp", "Pres") and data.t.tolist() == T.tolist()
    with pytest.raises(InputError, match="Copy the whole file again"):
        load(write(preamble + lines(U[:4, :2], "  ")), domain=[(0, 1)])


def test_a_first_row_with_an_infinity_is_no_header(write):
    rows = [[0, "Inf"], *zip(T[1:], U[1:, 0])]
    data = load(write(lines(rows)), columns=["x", "u"])
    assert data.coordinates[0].tolist() == T.tolist()


def test_months_that_a_spreadsheet_made_years_are_refused(write):
    swapped = ["2009/12/24 22:00", "2009/12/24 23:00", *(f"09/13/24 0{i}:00" for i in range(4))]
    with pytest.raises(InputError, match="several ways"):
        load(write(lines([["date", *NAMES], *wide_rows(swapped, U)])))


@pytest.mark.parametrize("header", ["# t x u", "REV: 3\nt (h)  x (cm)  u (deg C)"])
def test_spaces_between_the_names_and_commas_between_the_numbers(header, write):
    assert_read(load(write(f"{header}\n{lines(long_rows())}")))


@pytest.mark.parametrize("unit", ["", " cm"])
@pytest.mark.parametrize("wide", [False, True])
def test_layers_in_the_cells(unit, wide, write):
    layers = [f"{x:g}-{x + 0.5:g}{unit}" for x in X]
    rows = [["date", "depth", "u"], *long_rows(DATES, layers)]
    data = load(write(lines([["soil_layer", *DATES], *wide_rows(layers, U.T)] if wide else rows)))
    assert_read(data, x=X + 0.25)
    assert noted(data, "middles") and data.units.get("x", "") == unit.strip()


def test_the_tags_of_instruments_are_no_positions(write):
    names = [f"BT_{tag}(Tair_{at})" for tag, at in ((1402, "in"), (1406, "out"), (1502, "room"))]
    data = load(write(lines([["t", *names], *wide_rows(T, U[:, :3])])), domain=[(0, 1)])
    assert data.fields == ("BT_1402", "BT_1406", "BT_1502")


@pytest.mark.parametrize(("delay", "count"), [(1e-3, 6), (1.0, 12)])
def test_channels_that_are_read_in_turn(delay, count, tmp_path):
    stated = [{"wf_increment": 2.0, "wf_start_offset": delay * (i % 2)} for i in range(8)]
    data = load(tdms(tmp_path / "a.tdms", {"rod": list(zip(NAMES, U.T.copy(), stated))}))
    assert len(data.t) == count and noted(data, "apart") == (count == 6)
    np.testing.assert_allclose(np.nansum(data.values, axis=1).ravel(), U.sum(axis=0))


def test_numbers_in_remarks_do_not_choose_the_delimiter(write):
    remark = "First Sample Time: 02/08/13 04:00:00 GMT-07:00 PM"
    rows = [[date, *u, remark] for date, u in zip(DATES, U[:, :3])]
    data = load(write(lines([["Date Time", *NAMES[:3]], *rows], "\t")))
    assert_read(data, U[:, :3], x=X[:3])


@pytest.mark.parametrize("later", ["t,x,v,u", "t,x,v,u,w"])
def test_a_second_header_with_other_columns_is_refused(later, write):
    rows = long_rows(T, X, U, 2 * U)
    second = [[*row, 1][: later.count(",") + 1] for row in rows[24:]]
    with pytest.raises(InputError, match=r"Line 26 is a header|more cells than the header"):
        load(write(f"t,x,u,v\n{lines(rows[:24])}{later}\n{lines(second)}"))
    assert_read(load(write(f"t,x,u,v\n{lines(rows[:24])}t,x,u,v\n{lines(rows[24:])}")), U, 2 * U)


@pytest.mark.parametrize("gap", ["", "\n", "\nThe bath\n"])
@pytest.mark.parametrize("later", ["t,x,v", "time,bath", "t (min),x,u", "t,x,u,v", "a,b,c,d,e"])
def test_two_tables_in_one_file_are_named_as_the_cause(later, gap, write):
    second = [[*row, 1.5, 2.5][: later.count(",") + 1] for row in long_rows(T + 20)]
    line = 50 + gap.count("\n")
    with pytest.raises(InputError, match=f"Line {line} is a header .* two tables"):
        load(write(f"t,x,u\n{lines(long_rows())}{gap}{later}\n{lines(second)}"))


def test_a_header_recurs_with_its_units_or_another_serial_number(write):
    rows = long_rows()
    head = 't,x,"u, mM (LGR S/N: {})"\nhours,cm,\n'
    text = head.format(1234) + lines(rows[:24]) + head.format(5678) + lines(rows[24:])
    assert_read(load(write(text)))


@pytest.mark.parametrize("header", [["t", "x", "u"], ["time", 0, 5, 10], ["t", "0 cm", "5 cm"]])
def test_a_header_with_no_rows(header, write, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(header)
    book.save(tmp_path / "a.xlsx")
    for path in (tmp_path / "a.xlsx", write(lines([header]))):
        with pytest.raises(InputError, match="no rows below its header"):
            load(path)


def test_the_number_of_a_probe_is_no_unit(write):
    path = write(toa5([f"VW({i + 1})" for i in range(8)]).replace("°C", ""))
    assert set(load(path, domain=[(0, 1)]).units) == {"t", "Rain (mm)"}
    data = load(path, fields="VW", positions=X)
    assert_read(data)
    assert set(data.units) == {"t"}


@pytest.mark.parametrize("name", ["Measurement", "Channel"])
def test_readings_under_a_name_for_species(name, write):
    data = load(write(lines([["t", name, "limit"], *wide_rows(T, U[:, :2])])), domain=[(0, 1)])
    assert data.fields == (name, "limit")
    np.testing.assert_array_equal(data.values[0, ..., 0], U[:, :2])
    assert_read(load(write(f"t,x,{name}\n{lines(long_rows())}")))
    coded = [[t, x, code, code * u] for t, x, u in long_rows() for code in (1, 2)]
    assert_read(load(write(f"t,x,{name},value\n{lines(coded)}")), U, 2 * U)


@pytest.mark.parametrize("names", [("ch1", "ch2"), ("Untitled", "Untitled 1")])
def test_a_channel_that_rises_by_one_is_no_row_number(names, write):
    rows = [[i + 1, t, u, 4 + i] for i, (t, u) in enumerate(zip(T, U[:, 0]))]
    assert load(write(lines([["n", "t", *names], *rows])), domain=[(0, 1)]).fields == names


@pytest.mark.parametrize("serial", ["", " (LGR S/N: 1234, SEN S/N: 1234)"])
def test_a_ratio_of_units_after_a_comma(serial, write):
    names = quoted([f"Low Range, μS/cm{serial}", f"Temp, °C{serial}"])
    path = write(lines([["t", *names], *wide_rows(T, U[:, :2])]))
    assert load(path, domain=[(0, 1)]).units == {"Low Range": "µS/cm", "Temp": "°C"}
    assert load(path, domain=[(0, 1)], fields="Low Range, μS/cm").fields == ("Low Range",)


@pytest.mark.parametrize(
    ("tails", "x"),
    [((0, 1, 2), None), ((5, 10, 15), (5, 10, 15)), ((25, 5, 75), (0.25, 0.5, 0.75))],
)
def test_a_dot_between_a_name_and_its_number(tails, x, write):
    path = write(lines([["t", *(f"ai.{tail}" for tail in tails)], *wide_rows(T, U[:, :3])]))
    if x is None:
        with pytest.raises(InputError, match="--positions"):
            load(path)
    assert_read(load(path, positions=None if x else X[:3]), U[:, :3], x=x or X[:3])


@pytest.mark.parametrize("packet", [1, 5])
def test_an_x_value_that_starts_again_is_no_clock(packet, write):
    head = lvm("One").split("Comment")[0] + "Comment\n"
    path = write(head + lines([[2.0 * (i % packet), *u] for i, u in enumerate(U)], "\t"))
    with pytest.raises(InputError, match="--dt"):
        load(path)
    assert_read(load(path, dt=2, positions=X))


def test_a_sensors_model_and_number_after_the_unit(write):
    names = ["Temperature (°C) (W-DO 22124011)", "DO (mg/L) (W-CTD-00 22118267)", "pH (--)"]
    data = load(write(lines([["t", *names], *wide_rows(T, U[:, :3])])), domain=[(0, 1)])
    assert data.fields == ("Temperature", "DO", "pH")
    assert data.units == {"Temperature": "°C", "DO": "mg/L"}


@pytest.mark.parametrize("delay", [0, 60])
def test_channels_that_each_follow_their_own_dates(delay, tmp_path):
    channels = []
    for i, (name, u) in enumerate(zip(NAMES, U.T.copy())):
        stamps = np.array(MOMENTS, "datetime64[us]") + np.timedelta64(delay * (i % 2), "m")
        channels += [(f"Date time {i}", stamps, {}), (name, u, {"wf_increment": 1.0})]
    data = load(tdms(tmp_path / "a.tdms", {"rod": channels}), time_unit="h")
    for i in range(8):
        read = np.isfinite(values := data.values[0, :, 0, i])
        np.testing.assert_allclose(data.t[read], T + delay * (i % 2) / 60)
        np.testing.assert_array_equal(values[read], U[:, i])


def test_dates_decide_between_numbers_that_restate_them(write):
    rows = [[date, 9 + t, 134 + t / 24, *u] for date, t, u in zip(DATES, T, U)]
    assert_read(load(write(lines([["TIMESTAMP", "hour (h)", "time (day)", *NAMES], *rows]))))


def test_empty_brackets_after_a_unit(write):
    names = quoted(["Temp, °F()", "PAR, uE()", "Temp, °F()"])
    path = write(lines([["t", *names], *wide_rows(T, U[:, :3])]))
    data = load(path, fields=["Temp#2", "PAR"], domain=[(0, 1)])
    assert data.units == {"Temp#2": "°F", "PAR": "uE"}


def test_minutes_and_seconds_beside_a_date(write):
    clocks = [f"{39 + t // 4:.0f}:{15.25 * (t % 4):06.3f}" for t in T]
    rows = [["Date", "Time Stamp", *NAMES], *(["8/15/2013", c, *u] for c, u in zip(clocks, U))]
    data = load(write(lines(rows)), time_unit="s")
    np.testing.assert_allclose(data.t, 60 * (39 + T // 4) + 15.25 * (T % 4))
    rows[-1][0] = "8/16/2013"
    with pytest.raises(InputError, match="lack the hour"):
        load(write(lines(rows)))


def test_a_sondes_own_date_and_depth_are_readings(write):
    rows = [[date, 240513 + t // 6, *u[:2]] for date, t, u in zip(DATES, T, U)]
    path = write(lines([["TIMESTAMP", "Sonde_Date", "Sonde_depth", "c"], *rows]))
    data = load(path, domain=[(0, 1)], fields="c")
    np.testing.assert_array_equal(data.t, T)
    np.testing.assert_array_equal(data.values.ravel(), U[:, 1])


def test_one_of_many_readings_that_is_called_x(write):
    rows = [[t, x, u, x, 2 * x, 3 * x, 4 * x] for t, x, u in zip(T, [0, 0, 1, 1, 3, 3], U[:, 0])]
    path = write(lines([["t", "x", "E", "Q", "P", "R", "I"], *rows]))
    with pytest.raises(InputError, match=r"--space 'x'.*--fields"):
        load(path)
    assert load(path, space="x").shape == (3,)
    assert load(path, fields=["E", "x"], domain=[(0, 1)]).fields == ("E", "x")


@pytest.mark.parametrize(
    ("form", "tails", "x"),
    [
        ("T.{}cm", (5, 10, 15), (5, 10, 15)),
        ("Soil.T.{}m", (1, 2, 3), (1, 2, 3)),
        ("T.{}m", (1, 2, 3), (0.1, 0.2, 0.3)),
    ],
)
def test_a_dot_before_a_length(form, tails, x, write):
    data = load(write(lines([["t", *map(form.format, tails)], *wide_rows(T, U[:, :3])])))
    assert_read(data, U[:, :3], x=x)
    assert noted(data, "decimal point") == (x != tails)


def test_a_probe_whose_label_is_no_position(write):
    labels = [f"{x:g}cm" for x in X[:7]] + ["B-50"]
    path = write(hobo([f"Temp, °C (LGR S/N: 1234, LBL: {label})" for label in labels]))
    with pytest.raises(InputError, match=r"B-50.*--positions.*--fields 'Temp'"):
        load(path, date_order="mdy")
    assert_read(load(path, date_order="mdy", fields="Temp"), U[:, :7], x=X[:7])
    assert_read(load(path, date_order="mdy", fields="Temp", positions=X))
    airy = write(path.read_text().replace("B-50", "air"))
    assert_read(load(airy, date_order="mdy"), U[:, :7], x=X[:7])


@pytest.mark.parametrize("layout", ["No", "One", "Multi"])
def test_spaces_at_the_ends_of_labviews_lines(layout, write):
    assert_read(load(write(lvm(layout).replace("\n", "  \n"))))


@pytest.mark.parametrize("first", ["", ",", "Unnamed: 0,"])
def test_row_numbers_without_a_name_are_no_probe_at_zero(first, write):
    values = np.random.default_rng(0).random((6, 3)).round(3)
    rows = [f"{k},{2 * k},{','.join(map(str, own))}" for k, own in enumerate(values)]
    data = load(write("\n".join([f"{first}time,T_1cm,T_2cm,T_3cm", *rows])))
    assert data.fields == ("T",) and data.coordinates[0].tolist() == [1, 2, 3]
    np.testing.assert_allclose(data.values[0, :, 0], values, rtol=1e-6)


BURSTS = np.array([0, 0.001, 0.002, 86400, 86400.001, 86400.002])


@pytest.mark.parametrize("dated", [False, True])
def test_bursts_of_readings_keep_their_times(dated, write):
    stamps = [f"2024-05-{13 + i // 3} 09:00:00.00{i % 3}" for i in range(6)]
    rows = wide_rows(stamps if dated else 1.7e9 + BURSTS, U)
    data = load(write(lines([["time", *NAMES], *rows])))
    np.testing.assert_allclose(data.t - data.t[0], BURSTS, rtol=0, atol=1e-6)
    np.testing.assert_allclose(data.values[0, :, 0], U)


def test_bursts_survive_the_union_of_two_records(write):
    paths = [
        write(lines([["time", *NAMES], *wide_rows(1.7e9 + BURSTS[:count], U)]), f"{count}.csv")
        for count in (6, 5)
    ]
    np.testing.assert_allclose(load(paths).values[0, :, 0], U)


def test_sensors_whose_times_differ_by_rounding_share_a_frame(write):
    rows = [[float(np.float32(t)) if x else t, x, u] for t, x, u in long_rows(T + 0.1)]
    data = load(write("t,x,u\n" + lines(rows)))
    np.testing.assert_allclose(data.values[0, :, 0], U)


@pytest.mark.parametrize("dated", [False, True])
@pytest.mark.parametrize("flags", [{"dt": "2s"}, {"times": T}])
def test_a_log_that_is_faster_than_its_clock_asks_for_its_step(dated, flags, write):
    stamps = [f"2024-05-13 09:00:0{s}" if dated else s for s in (0, 0, 4, 4, 8, 8)]
    path = write(lines([["time" if dated else "time (s)", *NAMES], *wide_rows(stamps, U)]))
    for wrong in ({}, {"dt": "1min"}):
        with pytest.raises(InputError, match=r"too coarse.*--dt"):
            load(path, **wrong)
    assert_read(load(path, **flags))


def test_a_total_that_is_faster_than_its_clock_asks_for_its_step(write):
    path = write("time (s),M\n" + lines(zip((0, 0, 4, 4, 8, 8), U[:, 0])))
    with pytest.raises(InputError, match=r"--space.*too coarse.*--dt"):
        load(path, domain=[(0, 1)])
    np.testing.assert_allclose(load(path, domain=[(0, 1)], dt=2).t, T)


def test_the_step_of_counted_frames_makes_no_times_of_replicates(write):
    path = write(lines([["frame", *NAMES], *wide_rows((0, 0, 1, 1, 2, 2), U)]))
    with pytest.raises(InputError, match="--trajectory"):
        load(path, dt=0.5)


@pytest.mark.parametrize("times", [T, 1.7e9 + T**2])
@pytest.mark.parametrize("name", ["tau (min)", "elapsed (h)", "seconds", "doy", "frame"])
def test_a_ts_that_is_no_temperature_beats_all_but_a_plain_name(name, times, write):
    rows = long_rows(list(zip(times, 100 + np.arange(6))))
    assert_read(load(write(f"Ts,{name},x,u\n" + lines(rows))), t=times)
    assert_read(load(write("Ts,t,x,u\n" + lines(rows))), t=100 + np.arange(6))


def test_a_ramp_of_ts_leaves_the_time_to_its_rival(write):
    rows = wide_rows(20 + T, np.c_[T, U])
    assert_read(load(write(lines([["Ts", "elapsed (min)", *NAMES], *rows]))))


def test_ts_beats_a_measured_duration(write):
    rows = wide_rows(5 + T**2, np.c_[U[:, 0], U])
    assert_read(load(write(lines([["Ts", "lag (s)", *NAMES], *rows]))), t=5 + T**2)


def test_ts_beats_a_counter_in_shuffled_rows(write):
    rows = np.random.default_rng(0).permutation(wide_rows(T, np.c_[range(6), U]))
    assert_read(load(write(lines([["Ts", "frame", *NAMES], *rows]))))


def test_ts_is_the_nominal_time_of_stamped_readings(write):
    rows = [[*row, f"2024-05-13 09:{i:02}:00"] for i, row in enumerate(long_rows())]
    assert_read(load(write(f"Ts,x,u,stamp\n{lines(rows)}")))


def test_a_lone_label_keeps_the_names_that_were_asked_for(write):
    path = write(lines([["date", "field", *NAMES], *([d, "South", *u] for d, u in zip(DATES, U))]))
    data = load(path, fields="T=" + ",".join(NAMES), positions=X)
    assert_read(data)
    assert data.fields == ("T",)

    path = write("t,x,species,value\n" + lines([t, x, "c (mM)", u] for t, x, u in long_rows()))
    assert load(path).units == {"c": "mM"}
    assert load(path, fields="u=value").units == {"u": "mM"}


@pytest.mark.parametrize("heading", ["T/{}", "T ({})"])
@pytest.mark.parametrize(
    ("unit", "encoding", "expected"),
    [
        ("°F", "mac_roman", "°F"),
        ("°C", "cp850", "°C"),
        ("øC", "cp850", "°C"),
        ("°C", "shift_jis", "°C"),
        ("Â°C", "utf-8", "°C"),
        ("¬∞C", "utf-8", "°C"),
        ("µC", "cp1252", "µC"),
    ],
)
def test_a_degree_sign_from_another_code_page(heading, unit, encoding, expected, tmp_path):
    path = tmp_path / "log.csv"
    path.write_text(f"t,x,{heading.format(unit)}\n{lines(long_rows())}", encoding)
    assert load(path, fields="T").units == {"T": expected}


@pytest.mark.parametrize(
    "preamble",
    [
        "RBR TDR-2050\nCalibration  1: 0.0034\n   -2.5E-4 Degrees_C\n"
        "Calibration  2: 9.2\n    1.1 dbar\n\n" + " " * 20,
        "Model=RBRduo\nChannel[1].calibration=0.0034 -2.5E-4\nChannel[1].units=°C (Degrees_C)\n"
        "Channel[2].units=dbar (deciBars)\n\nDate & Time",
    ],
)
def test_rbr_has_its_units_in_the_preamble(preamble, write):
    rows = (row[:4] for row in dated("%Y/%m/%d %H:%M:%S"))
    path = write(f"{preamble}  Temp  Pres  Derived\n{lines(rows, '  ')}")
    data = load(path, fields=["Temp", "Pres", "Derived"], domain=[(0, 1)])
    assert data.units == {"Temp": "°C", "Pres": "dbar", "t": "h"}
    np.testing.assert_allclose(data.values[0].reshape(6, 3), U[:, :3])


def test_a_lost_character_is_no_degree_sign(tmp_path):
    path = tmp_path / "log.csv"
    path.write_text(f"t,x,C (\ufffdF)\n{lines(long_rows())}", "utf-8")
    assert load(path).units == {"C": "\ufffdF"}


@pytest.mark.parametrize(
    "unit", ["lum/ft²", "µF", "pF", "mT", "mH", "klx", "kBq", "mSv", "mAh", "mph", "inHg", "W m⁻²"]
)
@pytest.mark.parametrize("mark", ["/", ", "])
def test_derived_and_imperial_units(mark, unit, write):
    data = load(write(f't,x,"c{mark}{unit}"\n{lines(long_rows())}'))
    assert data.fields == ("c",) and data.units == {"c": unit}


@pytest.mark.parametrize("name", ["E/kT", "dH/dT", "c/T", "c/H"])
def test_ratios_are_no_derived_units(name, write):
    data = load(write(f"t,x,{name}\n{lines(long_rows())}"))
    assert data.fields == (name,) and not data.units


@pytest.mark.parametrize(
    ("heading", "units"),
    [
        ("Temperature/\ufffdC", {"Temperature": "°C"}),
        ("T (ï¿½F)", {"T": "°F"}),
        ("Temp/?C", {"Temp": "°C"}),
        ("Cs/\ufffdF", {"Cs": "\ufffdF"}),
    ],
)
def test_a_lost_character_before_a_unit(heading, units, write):
    assert load(write(f"t,x,{heading}\n{lines(long_rows())}")).units == units


def test_fields_by_the_part_before_an_unknown_unit(write):
    header = quoted(["t", "x", "Turbidity, EBC", "Flow/cups", "Flow/pints"])
    path = write(lines([header, *long_rows(T, X, U, 2 * U, 3 * U)]))
    assert_read(load(path, fields="u=Turbidity"))
    assert_read(load(path, fields="Turbidity"))
    with pytest.raises(InputError, match="Cannot find 'Flow'"):
        load(path, fields="Flow")


@pytest.mark.parametrize("serial", ["", " (LGR S/N: 10234567, SEN S/N: 10234567)"])
def test_headings_with_commas_are_renamed(serial, write):
    names = ["Top, lum/ft²", "Middle, left, EBC", "C"]
    header = quoted(["t", names[0] + serial, *names[1:], "T"])
    path = write(lines([header, *wide_rows(T, U[:, :4])]))
    assert_read(load(path, fields=f"I={','.join(names)}", positions=X[:3]), U[:, :3], x=X[:3])
    data = load(path, fields=f"I={names[0]}", domain=[(0, 1)])
    assert data.units == {"I": "lum/ft²"}
    np.testing.assert_array_equal(data.values.ravel(), U[:, 0])
    data = load(path, fields="u=T,C", positions=[0, 1], domain=[(0, 1)])
    np.testing.assert_array_equal(data.values[0, :, 0], U[:, [3, 2]])


def test_a_plain_field_beside_a_renamed_one_with_positions(write):
    names = ["t", "A", "B", "C", "Temp", "Temp", "Temp", "RH (%)"]
    path = write(lines([names, *wide_rows(T, U[:, :7])]))
    data = load(path, fields=["u=A", "RH"], positions=[0.5], domain=[(0, 1)])
    assert data.fields == ("u", "RH") and data.units == {"RH": "%"}
    np.testing.assert_array_equal(data.values[0, :, :, 0], U[:, [0, 6]])
    data = load(path, fields=["u=A,B,C", "Temp"], positions=X[:3])
    assert data.fields == ("u", "Temp")
    np.testing.assert_array_equal(data.values.reshape(6, 6), U[:, :6])
    with pytest.raises(InputError, match="3 positions for the columns 'RH"):
        load(path, fields=["u=A,B,C", "RH"], positions=X[:3])


@pytest.mark.parametrize("fields", [None, f"T={','.join(NAMES)}"])
@pytest.mark.parametrize("clock", [{}, {"wf_increment": 2.0}])
def test_short_channels_are_not_the_time(clock, fields, tmp_path):
    settings = [("Start Trigger Time", np.ones(1, "u1")), ("Timestamp", np.ones(1))]
    waves = [(name, u.copy(), clock) for name, u in zip(NAMES, U.T)]
    path = tdms(tmp_path / "a.tdms", {"rod": [*settings, *waves]})
    for dt in (2, None) if clock else (2,):
        assert_read(data := load(path, fields=fields, dt=dt, positions=X))
        assert noted(data, "'Start Trigger Time', 'Timestamp'")


@pytest.mark.parametrize(
    ("heading", "form", "since"),
    [
        ("time", "%F %T", "2024-05-13T09:00:00"),
        ("time", "%FT%T+02:00", "2024-05-13T07:00:00 UTC"),
        ("time", "%T CEST", "07:00:00 UTC"),
        ('"Date Time, GMT-07:00"', "%F %T", "2024-05-13T16:00:00 UTC"),
    ],
)
def test_the_note_on_the_first_time_says_utc(heading, form, since, write):
    path = write(lines([[heading, *NAMES], *dated(form)]))
    bath = write(lines([[heading, "b"], *(row[:2] for row in dated(form))]), "bath.csv")
    data = load(path, inputs=f"b={bath}")
    assert f"Times are in hours since {since}." in data.notes
    np.testing.assert_allclose(data.inputs["b"].axes["t"], T)


@pytest.mark.parametrize(
    ("heading", "name", "unit"),
    [
        ("Temp./>C", "Temp.", "°C"),
        ("T ('F)", "T", "°F"),
        ("T (*C)", "T", "*C"),
        ("Soil/┬░C", "Soil", "°C"),
        ("Soil (ºC)", "Soil", "ºC"),
        ("T/ΔF", "T/ΔF", None),
        ("T/∆F", "T/∆F", None),
        ("Wind Direction, ø", "Wind Direction", "°"),
        ("Tuulen suunta, ø (LGR S/N: 10234567)", "Tuulen suunta", "°"),
        ("Soil, ℉ (LGR S/N: 10234567)", "Soil", "℉"),
        ("Phase(Z)/Â°", "Phase(Z)", "°"),
        ("Phase (рад)", "Phase", "рад"),
        ("Pipe, ø", "Pipe, ø", None),
        ("Gas Flow(purge2)/(ml/min)", "Gas Flow(purge2)", "ml/min"),
        ("Flux[top] in (W/(m K))", "Flux[top] in", "W/(m K)"),
        ("c (mol/(m s)", "c (mol/(m s)", None),
        ("c (mM))", "c (mM))", None),
        ("c, mM) (LGR S/N: 10234567)", "c, mM)", None),
        ("Re(M)", "Re(M)", None),
        ("Tan(Delta)", "Tan(Delta)", None),
        ("Re(Z)/Ohm", "Re(Z)", "Ohm"),
        ("BP[4-20mA][](Pump_outlet_bar)", "BP", None),
        ("dI/dt/mA/s", "dI/dt", "mA/s"),
        ("Q charge/discharge/mA.h", "Q charge/discharge", "mA.h"),
        ("Uptake mg/plant/m2/s", "Uptake mg/plant/m2/s", None),
    ],
)
def test_the_name_and_unit_of_an_awkward_heading(heading, name, unit, write):
    path = write(f't,x,"{heading}"\n{lines(long_rows())}')
    for data in (load(path), load(path, fields=[name])):
        assert data.fields == (name,) and data.units.get(name) == unit


def test_names_that_differ_only_in_their_brackets(write):
    header = ["t", "x", "Mass/%", "Flow(purge)/(ml/min)", "Flow(shield)/(ml/min)"]
    data = load(write(lines([header, *long_rows(T, X, U, 2 * U, 3 * U)])))
    assert data.units == {"Mass": "%", "Flow(purge)": "ml/min", "Flow(shield)": "ml/min"}


def test_brackets_in_a_row_of_units(write):
    data = load(write(f"t,x,k\ns,cm,(W)/(m K)\n{lines(long_rows())}"))
    assert data.fields == ("k",) and data.units["k"] == "(W)/(m K)"


@pytest.mark.parametrize("heading", ["Flow/cups", "Flow, EBC", "Flow (cups, mean)"])
def test_no_unit_is_lost_without_a_note(heading, write):
    path = write(f't,x,"{heading}"\n{lines(long_rows())}')
    assert noted(load(path, fields="u=Flow"), "No unit", heading)
    assert noted(load(path, fields=f"u={heading}"), "No unit", heading)
    assert noted(load(path), "No unit") == ("(" in heading)


def test_no_unit_of_an_array_is_lost_without_a_note(tmp_path):
    np.savez(path := tmp_path / "a.npz", t=T, x=X, **{"Flow, EBC": U})
    assert noted(load(path, fields="u=Flow"), "No unit", "Flow, EBC")
    assert not noted(load(path), "No unit")


@pytest.mark.parametrize("heading", ["Flow/ml", "Flow(1,2)", "Flow (-)", "Flow (LGR S/N: 1023)"])
def test_no_note_where_no_unit_is_lost(heading, write):
    path = write(f't,x,"{heading}"\n{lines(long_rows())}')
    assert not noted(load(path, fields="u=Flow"), "No unit")


def test_the_unit_of_a_position_is_not_lost(write):
    data = load(write(lines([["t", *(f"T_{x:g} (cm)" for x in X)], *wide_rows(T, U)])))
    assert data.units == {"x": "cm"} and not noted(data, "No unit")


def test_tdms_dates_are_in_utc(tmp_path):
    channels = [("Time", np.array(MOMENTS, "datetime64[us]")), *zip(NAMES, U.T.copy())]
    assert_read(data := load(tdms(tmp_path / "a.tdms", {"rod": channels})))
    assert "Times are in hours since 2024-05-13T09:00:00 UTC." in data.notes


@pytest.mark.parametrize("fields", [None, "T", f"T={','.join(NAMES)}"])
def test_an_unchosen_channel_adds_no_times(fields, tmp_path):
    waves = [(name, u.copy(), {"wf_increment": 2.0}) for name, u in zip(NAMES, U.T)]
    path = tdms(tmp_path / "a.tdms", {"rod": [("Fan", np.ones(40), {"wf_increment": 0.7}), *waves]})
    assert_read(data := load(path, fields=fields))
    assert noted(data, "left out", "'Fan'") and not noted(data, "dropped")
    assert_read(load(path, fields=fields, time_stride=2), U[::2], t=T[::2])


def test_a_column_that_cannot_be_placed_is_named_as_in_the_file(write):
    names = [f"CT{plot}_{at}_Avg" for plot in (1, 2) for at in ("SUR", "10cm", "20cm", "30cm")]
    with pytest.raises(InputError, match="such as 'CT1_SUR_Avg"):
        load(write(toa5(names)))
