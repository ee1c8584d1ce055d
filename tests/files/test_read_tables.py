import itertools
import random
from pathlib import Path

import numpy as np
import openpyxl
import pytest

from percnn_jax._errors import InputError
from percnn_jax._readers.load import load_data

SHARED = Path(__file__).parents[3] / "shared" / "data"
T, X = [1.0, 2.5, 6.0], [0.25, 0.75, 1.25, 1.75]
U = 1000.125 + np.arange(12.0).reshape(3, 4)
ROWS = [(t, x, u) for (t, x), u in zip(itertools.product(T, X), U.ravel().tolist())]
BODY = "".join(f"{t},{x},{u}\n" for t, x, u in ROWS)
CLEAN = "t,x,u\n" + BODY
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def load(tmp_path):
    def load(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_data(path, boundary="neumann", **options)

    return load


def assert_sample(data):
    assert data.fields == ("u",)
    np.testing.assert_array_equal(data.values, U[None, :, None])
    np.testing.assert_array_equal(data.t, T)
    np.testing.assert_array_equal(data.coordinates, [X])


SPELLINGS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "code page": ("Time (h),Position (µm),u [µM]\n" + BODY).encode("cp1252"),
    "line ends": CLEAN.replace("\n", "\r"),
    "decimal commas": "sep=;\n" + GERMAN,
    "thousands": GERMAN.replace(";10", ";1.0"),
    "quoted commas": "".join('"' + row.replace(";", '","') + '"\n' for row in GERMAN.split()),
    "title": 'Assay 3, "day 2\nsize,4,3\n\n' + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n\n,,\n"),
    "units and footer": "t,x,u\nh,mm,mM\n" + BODY + "Total,,12\n",
    "shuffled": "T,X,u\n" + "".join(random.Random(0).sample(BODY.splitlines(True), 12)),
    "spaces": "# " + CLEAN.replace(",", "   "),
    "padded": CLEAN.replace(",", " , "),
    "trailing delimiter": "t,x,u\n" + BODY.replace("\n", ",\n"),
    "row labels": ",t,x,u,who\n" + "".join(f"{i},{r},me\n" for i, r in enumerate(BODY.split())),
    "full width": "t,x,u\n" + BODY.translate(str.maketrans(".015", "．０１５")),
    "pasted twice": CLEAN + CLEAN,
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_table_as_people_save_it(spelling, load):
    assert_sample(load(SPELLINGS[spelling]))


def test_xlsx(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me", "first"])
    sheet = book.create_sheet("values")
    for row in [["Assay"], [], ["Time", "x (mm)", "u"], *ROWS[:-1], [], ["6", "1.75", ROWS[-1][2]]]:
        sheet.append([None, *row])
    book.save(tmp_path / "table.xlsx")
    assert_sample(load_data(tmp_path / "table.xlsx", boundary="neumann"))


def test_absent_rows_and_blank_cells_are_missing(load):
    text = CLEAN.replace("1.0,0.75,1001.125\n", "").replace("1002.125", "").replace("1003.125", "-")
    np.testing.assert_array_equal(load(text).values.ravel(), [U[0, 0], *[np.nan] * 3, *U[1:].flat])


def test_replicates_in_rows_or_in_columns(load):
    rows = "dish,t,x,u\n" + "".join(f"b,{t},{x},{-u}\na,{t},{x},{u}\n" for t, x, u in ROWS)
    with pytest.raises(InputError, match=r"Lines 2 and 3 .* --trajectory"):
        load(rows)
    columns = "t,x,a,b\n" + "".join(f"{t},{x},{u},{-u}\n" for t, x, u in ROWS)
    for data in (load(rows, trajectory="dish"), load(columns, fields="u=a,b")):
        assert data.fields == ("u",)
        np.testing.assert_array_equal(data.values[:, :, 0], [U, -U])


def test_labels_and_negatives_as_spreadsheets_have_them(load):
    rows = "".join(f"{'Dish A' if t > 1 else 'dish  a'},{t},{x},({u})\n" for t, x, u in ROWS)
    text = f"run,t,x,u\n{rows}Total,38,12,(12067.5)\n"
    np.testing.assert_array_equal(load(text).values[:, :, 0], [-U])
    with pytest.raises(InputError, match="Only line 2 has the 'run' 'dsh a'"):
        load(text.replace("dish", "dsh", 1))


def test_two_dimensions_with_named_columns(load):
    grid = itertools.product(range(3), range(2), range(4))
    text = "north,age,east,C\n" + "".join(
        f"{y},{t},{x},{t + 10 * x + 100 * y}\n" for y, t, x in grid
    )
    data = load(text, time="Age", space=["east", "north"], fields="c", dx=0.1)
    assert (data.fields, data.shape) == (("C",), (4, 3))
    assert data.values[0, 1, 0, 3, 2] == 231
    np.testing.assert_allclose(data.spacing, 0.1)


@pytest.mark.parametrize(
    "text, message",
    [
        ("\n\n", "empty"),
        ("t,x,u\n", "no rows"),
        (BODY, "no header"),
        (",0,1,2\n0,5,6,7\n1,5,6,7\n", "--axes t,x"),
        (CLEAN[:-12], "cut short"),
        (CLEAN.replace("t,", "age,"), "--time"),
        (CLEAN.replace("x,", "east,"), "--space"),
        (CLEAN.replace("1002.125", "1oo2"), "Line 4 has '1oo2'"),
        (CLEAN.replace("2.5,0.75", ",0.75"), "Line 7 has no value in the column 't'"),
        (CLEAN.replace("1002.125", "1002,125"), "Line 4 has more cells"),
        (CLEAN.replace(".", ","), "more cells"),
        (CLEAN.replace("1002.125", '"1002,125"'), "mixes decimal marks"),
        ('t,x,u\n0,0,"1,250"\n0,1,3\n', "decimals or thousands"),
        ("t,x,u,u\n0,0,1,2\n", "Several columns"),
        ("t,x,a,b,sd\n0,0,1,2,3\n", "--fields"),
    ],
)
def test_bad_tables(text, message, load):
    with pytest.raises(InputError, match=message):
        load(text)


@pytest.mark.skipif(not SHARED.is_dir(), reason="../shared/data is absent")
@pytest.mark.parametrize("seeded", [10, 14, 16, 20])
def test_the_scratch_assay(seeded):
    path = SHARED / "scratch_assay" / f"CellDensity_{seeded}.csv"
    with pytest.raises(InputError, match=r"'AvgDens'.*--fields"):
        load_data(path, boundary="neumann")
    mean = load_data(path, boundary="neumann", fields="AvgDens")
    replicates = load_data(path, boundary="neumann", fields="Dens=Dens1,Dens2,Dens3")
    assert (mean.values.shape, mean.extent) == ((1, 5, 1, 38), ((0, 1900),))
    np.testing.assert_allclose(replicates.values.mean(axis=0), mean.values[0], atol=1e-5)
