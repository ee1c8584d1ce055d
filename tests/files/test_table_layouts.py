"""The shapes that instruments and programs give to tables."""

import bz2
import datetime
import gzip
import lzma
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from percnn_jax._errors import InputError
from tests.files.sample import (
    MOVIE,
    T,
    U,
    X,
    Y,
    assert_read,
    lines,
    load,
    long_rows,
    noted,
    wide_rows,
    with_gap,
)

ROWS = long_rows()
BODY, SPACED = lines(ROWS), lines(ROWS, " ")
TWO = long_rows(T, X, U, 2 * U)


def sensors(form, scale=1):
    return lines([["time", *(form.format(scale * x) for x in X)], *wide_rows(T, U)])


def snapshots(form, first="position"):
    return lines([[first, *(form.format(t) for t in T)], *wide_rows(X, U.T)])


def blocks(heading, rows, delimiter=" "):
    return "".join(heading.format(t) + lines(rows(i), delimiter) for i, t in enumerate(T))


def profile(i):
    return zip(X, U[i])


LAYOUTS = {
    "x=": sensors("x={}"),
    "x = with units": sensors("x = {} mm"),
    "bare positions": sensors("{}"),
    "positions with units": sensors("{} cm"),
    "name and position": sensors("u_{}cm"),
    "position in brackets": sensors("u ({} m)"),
    "R's X": sensors("X{}"),
    "function": sensors("u(x={})"),
    "depth": sensors("depth {}"),
    "numbered sensors": lines(
        [["t", *(f"u{i + 1} ({x} cm)" for i, x in enumerate(X))], *wide_rows(T, U)]
    ),
    "mixed lengths": lines([["t", "0 cm", "5 mm", *(f"{x} cm" for x in X[2:])], *wide_rows(T, U)]),
    "row of depths below": lines(
        [["time", *(f"u{i}" for i in range(8))], ["depth (m)", *X], *wide_rows(T, U)]
    ),
    "row of depths above": lines(
        [["x", *X], ["time", *(f"u{i}" for i in range(8))], *wide_rows(T, U)]
    ),
    "positions last": lines(row[::-1] for row in [["x", *T], *wide_rows(X, U.T)]),
    "padded": "t,x,u,,,\n"
    + lines([*row, "", "checked" * (row == ROWS[3]), ""] for row in ROWS)
    + ",,,,,,,,\n",
    "numbered samples": lines(
        [["Sample", "time", *X], *([i + 1, *row] for i, row in enumerate(wide_rows(T, U)))]
    ),
    "HOBO": '"Plot Title: 1"\n"#","Date Time, GMT-05:00",'
    + lines(
        [
            [f'"u, {x} cm"' for x in X],
            *(
                [i + 1, f"03/25/24 0{i * 2 % 12}:00:00 AM".replace("010", "10"), *u]
                for i, u in enumerate(U)
            ),
        ]
    ),
    "corner": lines([["t\\x", *X], *wide_rows(T, U)]),
    "t=": snapshots("t={}"),
    "hours": snapshots("{:g} h"),
    "bare times": snapshots("{:g}"),
    "t0": snapshots("t{:g}"),
    "days": snapshots("Day {:g}", "Distance (mm)"),
    "name and time": snapshots("u_{:g}min"),
    "wide with decimal commas": sensors("{}").replace(",", ";").replace(".", ","),
    "by position": "t,x,u\n" + lines(sorted(ROWS, key=lambda row: row[1])),
    "time once for each block": "t,x,u\n" + lines([t if not x else "", x, u] for t, x, u in ROWS),
    "logger": lines(
        [
            ['"TOA5"', '"Site 3"', '"CR1000"', "1234", '"Std.32"', '"CPU:a.CR1"', "9", '"T"'],
            ["TIMESTAMP", "RECORD", "depth", "u", "BattV", "air"],
            ["TS", "RN", "m", "Deg C", "Volts", "Deg C"],
            ["", "", "Smp", "Avg", "Min", "Avg"],
            *(
                [f'"2024-03-05 {t:02.0f}:00:00"', i, x, u, 12 + i / 99, 20 + t]
                for i, (t, x, u) in enumerate(ROWS)
            ),
        ]
    ),
    "preamble": "Date,2024-03-05\nStart time,12:00\nSensors,8\n\nt,x,u\n" + BODY,
    "R": '"t" "x" "u"\n' + lines(([f'"{i + 1}"', *row] for i, row in enumerate(ROWS)), " "),
    "Fortran": "t x u\n"
    + lines(([f"{v:.6E}".replace("E", "D") for v in row] for row in ROWS), "  "),
    "units in cells": "t,x,u\n" + lines([f"{t} h", f"{x} mm", u] for t, x, u in ROWS),
    "units row with spaces": "t x u\n(s) (mm) (mM)\n" + SPACED,
    "names with spaces": "Elapsed time   Probe depth   u\n" + SPACED,
    "constant y": "t,x,y,u\n" + lines([t, x, 0, u] for t, x, u in ROWS),
    "error bars": "t,x,u,u_sd\n" + lines([*row, row[2] / 9] for row in ROWS),
    "frames beside times": "frame,time,x,u\n" + lines([row[0] / 2, *row] for row in ROWS),
    "gnuplot": "# t x u\n" + blocks("\n", lambda i: ROWS[8 * i : 8 * i + 8]),
    "gnuplot table": '\n# Surface 0 of 1 surfaces\n\n# Curve title: "u"\n'
    + blocks(
        "\n# IsoCurve 0, 8 points\n# t x u type\n", lambda i: ([T[i], *r, "i"] for r in profile(i))
    ),
    "times in comments": "# x u\n" + blocks("\n\n# t = {}\n", profile),
    "times in headings": blocks("Time (h): {}\nx,u\n", profile, ","),
    "COMSOL": "% Model:              a.mph\n% Date:               Mar 5 2024, 14:02\n"
    "% Dimension:          1\n% Length unit:        mm\n% x            "
    + "  ".join(f"u (mol/m^3) @ t={t:g}" for t in T)
    + "\n"
    + lines(wide_rows(X, U.T), "    "),
    "COMSOL csv": '% Model,a.mph\n% Date,"Mar 5 2024, 14:02"\n% Nodes,8\n% Length unit,m\n'
    + snapshots("u (K) @ t={:g}", "% X"),
    "Tecplot": 'TITLE = "a"\nVARIABLES = "X", "u"\n'
    + blocks('ZONE T="step", I=8, DATAPACKING=POINT, SOLUTIONTIME={}\n', profile),
    "Tecplot blocks": 'VARIABLES = "x"\n"u"\n'
    + blocks('ZONE T="t={}"\n I=8, J=1, F=BLOCK\n DT=(SINGLE SINGLE)\n', lambda i: (X, U[i])),
    "Tecplot shared": f"VARIABLES = x u\nZONE I=8 F=POINT SOLUTIONTIME=0\n{lines(profile(0))}"
    + "".join(
        f"ZONE I=8 F=BLOCK SOLUTIONTIME={T[i]} VARSHARELIST=([1]=1)\n{lines([U[i]])}"
        for i in range(1, 6)
    ),
    "Tecplot with a time": 'VARIABLES = "t" "x" "u"\nZONE I=8, J=6\n' + SPACED,
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_layout_needs_no_flag(layout, write):
    data = load(write(LAYOUTS[layout]))
    assert_read(data)
    assert data.fields == ("u",)


NUMBERED = lines(
    [["t", *(f"T{i + 1}" for i in range(8)), "BattV"], *wide_rows(T, np.c_[U, 12 + T])]
)
ADVICE = {
    "no header": (BODY, {"columns": ["t", "x", "u"]}),
    "sensors with no header": (
        lines(wide_rows(T, U)),
        {"columns": ["t", *"abcdefgh"], "positions": X},
    ),
    "numbered sensors": (NUMBERED, {"positions": X}),
    "grid": (lines(U, "\t"), {"axes": "t,x", "dx": 0.5, "dt": 2, "wall": "point"}),
    "bordered grid": (lines([["", *T], *wide_rows(X, U.T)]), {"axes": "x,t"}),
    "gnuplot matrix": (lines([[8, *X], *wide_rows(T, U)], " "), {"axes": "t,x"}),
    "repeating rows": ("x u\n" + blocks("\n", profile), {"dt": 2}),
    "unknown time": ("age,x,T\n" + BODY, {"time": "age"}),
    "unknown position": ("t,east,u\n" + BODY, {"space": "east"}),
    "commas": (
        "t\tx\tu\n"
        + lines(
            ([f"{t:g}", f"{2 * x:g}", f"{u + 1:.3f}".replace(".", ",")] for t, x, u in ROWS), "\t"
        ),
        {"decimal": ","},
    ),
}


@pytest.mark.parametrize("layout", ADVICE)
def test_the_flag_that_a_refusal_names_settles_it(layout, write):
    text, options = ADVICE[layout]
    with pytest.raises(InputError, match=f"--{next(iter(options))}"):
        load(write(text))
    shifted = "decimal" in options
    assert_read(load(write(text), **options), U + shifted, x=X * (1 + shifted))


def test_sensors_named_in_fields(write):
    data = load(write(NUMBERED), fields="T=T8,T7,T6,T5", positions=X[:3:-1])
    assert_read(data, U[:, 4:], x=X[4:])
    assert data.fields == ("T",) and noted(data, "left out", "'T1'", "'BattV'")


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (
            "t,x,value,species\n"
            + lines([t, x, u * k, n] for k, n in ((1, "u"), (2, "v")) for t, x, u in ROWS),
            {},
        ),
        (
            "Analyte,t,x,c\n"
            + lines([n, t, x, u * k] for t, x, u in ROWS for k, n in ((2, "v"), (1, "u"))),
            {},
        ),
        (
            "what,t,x,c\n"
            + lines([n, t, x, u * k] for t, x, u in ROWS for k, n in ((2, "v"), (1, "u"))),
            {"fields": ["u", "v"]},
        ),
        (
            "what,t,x,c\n"
            + lines([n, t, x, u * k] for t, x, u in ROWS for k, n in ((2, "v"), (1, "u"))),
            {"fields": "what"},
        ),
        (
            lines(
                [
                    ["species", "t", *X],
                    *([n, t, *(k * u)] for t, u in zip(T, U) for k, n in ((1, "u"), (2, "v"))),
                ]
            ),
            {},
        ),
        (
            lines(
                [
                    ["x", *(f"{n} @ t={t}" for t in T for n in "uv")],
                    *wide_rows(X, np.stack([U.T, 2 * U.T], 2).reshape(8, -1)),
                ]
            ),
            {},
        ),
        (
            lines(
                [
                    ["", "u", *[""] * 7, "v", *[""] * 7],
                    ["t", *X, *X],
                    *wide_rows(T, np.c_[U, 2 * U]),
                ]
            ),
            {},
        ),
        (lines([["t", "x", "Concentration (mM)", ""], ["", "", "u", "v"], *TWO]), {}),
        (
            "variable,t,x,value,unit\n"
            + lines(
                r
                for t, x, u in ROWS
                for r in (
                    ["u", t, x, u, "mM"],
                    ["v", t, x, 2e3 * u if t else 2 * u, "uM" if t else "mM"],
                )
            ),
            {},
        ),
    ],
    ids=range(9),
)
def test_two_fields(text, options, write):
    data = load(write(text), **options)
    assert_read(data, U, 2 * U)
    assert data.fields == ("u", "v")


def test_comsol_in_two_dimensions(write):
    x, y = np.meshgrid(X, Y)
    names = [f"c (mol/m^3) @ t={t:g}" for t in T]
    rows = np.column_stack([x.ravel(), y.ravel(), MOVIE.T.reshape(-1, 6)])
    sheet = f"% Length unit: µm\n% x   y   {'  '.join(names)}\n" + lines(rows, "  ")
    grid = "% Length unit: µm\n% Grid\n" + lines([X, Y], " ")
    grid += "".join(f"% Data\n% {name}\n" + lines(u.T, " ") for name, u in zip(names, MOVIE))
    for text in (sheet, grid):
        data = load(write(text))
        assert_read(data, MOVIE)
        assert data.units == {"c": "mol/m^3", "x": "µm", "y": "µm"}


@pytest.mark.parametrize("time", ["seconds", "Elapsed", "tau (min)", "Zeit"])
@pytest.mark.parametrize("field", ["T", "T (°C)"])
def test_a_temperature_is_not_the_time(time, field, write):
    data = load(write(f"{time},x,{field}\n" + BODY))
    assert_read(data)
    assert data.fields == ("T",)


@pytest.mark.parametrize(
    "cell", ["<0.05", "> 3", "OVRFLW", "<LOD", "*****", "-9999", "-999.9", "1e20", "9999"]
)
def test_a_cell_without_a_reading_is_missing_and_noted(cell, write):
    rows = [[*row[:2], cell] if i == 19 else row for i, row in enumerate(ROWS)]
    data = load(write("t,x,u\n" + lines(rows)))
    assert_read(data, with_gap(U, (2, 3)))
    assert noted(data, "missing")


def test_large_values_are_not_taken_for_fill_values(write):
    dense = 1e22 * np.where(np.isnan(with_gap(U, (2, 3))), 9, U)
    assert_read(load(write("t,x,u\n" + lines(long_rows(T, X, dense)))), dense)


def test_a_field_mostly_below_its_limit_is_still_a_field(write):
    rows = [[t, x, u, v if v > 3 else "<LOD"] for t, x, u, v in TWO]
    assert_read(load(write("t,x,u,v\n" + lines(rows))), U, with_gap(2 * U, U <= 1.5))


@pytest.mark.parametrize(
    ("cell", "refused"), [("(1.6)", True), ("1.6?", True), ("512.5", False), ("-1", False)]
)
def test_a_doubtful_cell_is_questioned_until_it_is_called_missing(cell, refused, write):
    path = write("t,x,u\n" + lines([*r[:2], cell] if i == 19 else r for i, r in enumerate(ROWS)))
    if refused:
        with pytest.raises(InputError, match=r"Line 21 .* --missing"):
            load(path)
    else:
        assert noted(load(path), f"--missing {cell}")
    assert_read(load(path, missing=cell), with_gap(U, (2, 3)))


def test_brackets_are_negative_where_the_values_cross_zero(write):
    rows = [[t, x, f"({1 - u:.2f})" if u < 1 else f"{u - 1:.2f}"] for t, x, u in ROWS]
    np.testing.assert_allclose(
        load(write("t,x,u\n" + lines(rows))).values[0, :, 0], U - 1, atol=1e-9
    )


@pytest.mark.parametrize(("delimiter", "mark"), [(";", "."), (";", ","), ("\t", "."), ("\t", ",")])
def test_thousands_beside_hundreds(delimiter, mark, write):
    rows = [[int(t), int(1000 * x), f"{1000 * u:,.0f}".replace(",", mark)] for t, x, u in ROWS]
    data = load(write(lines([["t", "x", "u"], *rows], delimiter)))
    assert_read(data, 1000 * U, x=1000 * X)
    assert noted(data, "thousands")


@pytest.mark.parametrize("form", ["{:>8}", "{:<8}"])
def test_a_blank_in_aligned_columns(form, write):
    rows = [
        ["t", "x", "u", "v"],
        *([t, x, "" if i == 19 else u, v] for i, (t, x, u, v) in enumerate(TWO)),
    ]
    text = lines(([form.format(cell) for cell in row] for row in rows), "")
    assert_read(load(write(text)), with_gap(U, (2, 3)), 2 * U)
    with pytest.raises(InputError, match=r"Line 21 .* aligned"):
        load(write(lines(([cell for cell in row if cell != ""] for row in rows), " ")))


@pytest.mark.parametrize("time", ["", "NaN", "o.0"])
def test_a_wide_row_that_lacks_its_time_is_refused(time, write):
    with pytest.raises(InputError, match="Line 2 has"):
        load(write(lines([["t", *X], *wide_rows([time, *T[1:]], U)])))


def test_fixed_widths_that_a_minus_sign_fills(write):
    text = "".join(f"{t:6.1f}{x:6.1f}{u:6.2f}{-100 * u:6.1f}\n" for t, x, u in ROWS)
    assert_read(load(write("t x u v\n" + text)), U, -100 * U)


def test_a_remeasured_row_is_averaged(write):
    data = load(write(f"t,x,u\n{BODY}4.0,1.5,{U[2, 3] + 0.2}\n"))
    assert_read(data, U + 0.1 * np.isnan(with_gap(U, (2, 3))))
    assert noted(data, "Lines 21 and 50", "averaged")


def test_jittered_positions(write):
    rng = np.random.default_rng(0)
    each_row = [[t, x + rng.normal(0, 0.01), u] for t, x, u in ROWS]
    for rows in (each_row, long_rows(T, X + rng.uniform(-0.015, 0.015, 8))):
        data = load(write("t,x,u\n" + lines(rows)))
        np.testing.assert_array_equal(data.values[0, :, 0], U)
        np.testing.assert_allclose(data.coordinates[0], X, atol=0.015)
        assert noted(data, "moved")


@pytest.mark.parametrize(
    "x", [[0.1, *X[1:]], [*X[:4], 2.1, *X[5:]], [0, 0.02, 1, 1.02, 2, 2.02, 3, 3.02]]
)
def test_uneven_positions_are_not_moved_onto_a_grid(x, write):
    assert_read(load(write("t,x,u\n" + lines(long_rows(T, x)))), x=x)


@pytest.mark.parametrize("packer", [gzip, bz2, lzma, zipfile], ids=lambda module: module.__name__)
def test_compressed_files(packer, tmp_path):
    path = tmp_path / "table.csv.packed"
    if packer is zipfile:
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("export/table.csv", "t,x,u\n" + BODY)
    else:
        path.write_bytes(packer.compress(f"t,x,u\n{BODY}".encode()))
    assert_read(load(path))


def save_book(path, sheets):
    if path.suffix == ".xls":
        book = pytest.importorskip("xlwt").Workbook()
        for title, rows in sheets.items():
            sheet = book.add_sheet(title)
            for (i, j), cell in np.ndenumerate(np.array(rows, object)):
                sheet.write(i, j, cell)
        book.save(path)
    elif path.suffix == ".ods":
        with pd.ExcelWriter(path, engine="odf") as writer:
            for title, rows in sheets.items():
                pd.DataFrame(rows).to_excel(writer, sheet_name=title, header=False, index=False)
    else:
        book = openpyxl.Workbook()
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(list(row))
        book.save(path)
    return path


@pytest.mark.parametrize("suffix", [".xlsx", ".xls", ".ods"])
def test_workbooks(suffix, tmp_path):
    path = tmp_path / f"book{suffix}"
    doubled = [["t", "x", "u"], *long_rows(T, X, 2 * U)]
    save_book(path, {"About": [["Read me"]], "a": [["t", "x", "u"], *ROWS], "b": doubled})
    assert_read(data := load(path))
    assert noted(data, "left out", "'b'")
    assert_read(load(path / "b"), 2 * U)
    save_book(path, {f"{T[i]:g} h": [["x", "u"], *profile(i)] for i in (0, 5, 1, 2, 3, 4)})
    assert_read(load(path))


@pytest.mark.parametrize(
    "time",
    [
        lambda hours: datetime.datetime(2024, 3, 5, 22) + datetime.timedelta(hours=hours),
        lambda hours: datetime.time((20 + int(hours)) % 24, 30),
        lambda hours: datetime.timedelta(hours=hours),
        lambda days: datetime.date(2024, 2, 26) + datetime.timedelta(days=days),
    ],
    ids=["date and time", "time of day", "duration", "date"],
)
def test_a_spreadsheets_own_times(time, tmp_path):
    times = list(map(time, T))
    for rows in ([["when", "x", "u"], *long_rows(times)], [["x", *times], *wide_rows(X, U.T)]):
        assert_read(load(save_book(tmp_path / "book.xlsx", {"a": rows})))


def test_parquet(tmp_path):
    frame = pd.DataFrame(ROWS, columns=["time", "x", "u"])
    frame["time"] = pd.Timestamp("2024-03-30 22:00", tz="Europe/Paris") + pd.to_timedelta(
        frame["time"], "h"
    )
    for own in (
        frame,
        frame.set_index(["time", "x"]),
        frame.pivot(index="time", columns="x", values="u"),
    ):
        own.to_parquet(tmp_path / "table.parquet")
        assert_read(load(tmp_path / "table.parquet"))


def test_bzip2_at_any_level(tmp_path):
    (path := tmp_path / "table.csv.bz2").write_bytes(bz2.compress(f"t,x,u\n{BODY}".encode(), 1))
    assert_read(load(path))


@pytest.mark.parametrize("name", ["O2_uM", "c_mM", "salt in M"])
def test_a_molar_concentration_is_no_position(write, name):
    assert_read(data := load(write(f"time_s,depth_cm,{name}\n{BODY}")))
    assert (data.fields, data.units["x"]) == ((name,), "cm")


def with_cell(write, cell, others="{}"):
    rows = [[t, x, others.format(u)] for t, x, u in long_rows()]
    rows[1][2] = cell
    return load(write("t,x,u\n" + lines(rows))).values[0, 0, 0, 1]


@pytest.mark.parametrize("cell", ["1.5 2", "12 3", "850 12"])
def test_two_numbers_in_a_cell_are_not_joined(write, cell):
    with pytest.raises(InputError, match=f"Line 3 has '{cell}'"):
        with_cell(write, cell)


@pytest.mark.parametrize("cell", ["1 250", "1 250 000.5", "0.125 5", "0.125 500 25"])
def test_spaces_may_group_digits(write, cell):
    assert with_cell(write, cell) == float(cell.replace(" ", ""))


def test_a_zero_is_converted_like_any_other_temperature(write):
    assert with_cell(write, "0 °C", others="27{} K") == pytest.approx(273.15)


def test_a_field_that_is_named_twice_is_refused(write):
    with pytest.raises(InputError, match="names u twice"):
        load(write("t,x,a,b\n" + lines(long_rows(T, X, U, U**2))), fields=["u=a", "u=b"])
