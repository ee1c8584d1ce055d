"""Known records in random layouts, and damaged files."""

import gzip
import random
import zipfile
from datetime import datetime, timedelta

import h5py
import numpy as np
import pytest
import scipy.io
import xarray as xr

from percnn_jax._errors import InputError
from percnn_jax._readers import formats
from tests.files.sample import lines, load, long_rows
from tests.files.test_table_layouts import LAYOUTS
from tests.files.test_times import NIGHT, WRITTEN

START = datetime(2023, 12, 31, 21)
CLOCKS = (
    lambda hours: hours,
    lambda hours: f"{60 * hours:g} min",
    lambda hours: (START + timedelta(hours=hours)).isoformat(),
    lambda hours: f"{START + timedelta(hours=hours):%d.%m.%Y %H:%M}",
)


def record(rng):
    """Two fields with gaps, at uneven times in hours."""
    t = np.cumsum([0, *rng.integers(1, 9, rng.integers(2, 9))]) / 4
    x = rng.choice([0, -3, 10]) + rng.choice([0.25, 2, 50]) * np.arange(rng.integers(3, 12))
    values = (rng.normal(size=(len(t), 2, len(x))) * 10.0 ** rng.integers(-3, 4)).round(7)
    values[1, 0, rng.integers(len(x))] = np.nan
    return t, x, values


def as_table(t, x, values, choose):
    clock = choose.choice(CLOCKS)
    time, place = choose.choice(["t", "Time", "time (h)"]), choose.choice(["x", "Position", "x_mm"])
    fields = list(enumerate("uv"))
    times, places = list(enumerate(map(clock, t.tolist()))), list(enumerate(x.tolist()))
    shape = choose.choice(["long", "species", "sensors", "snapshots"])
    if shape == "long":
        header = [time, place, "u", "v"]
        rows = [[at, p, *values[i, :, j]] for i, at in times for j, p in places]
    elif shape == "species":
        header = ["species", time, place, "value"]
        rows = [
            [n, at, p, values[i, k, j]] for k, n in fields for i, at in times for j, p in places
        ]
    elif shape == "sensors":
        header = [time, *(f"{n}(x={p})" for _, n in fields for _, p in places)]
        rows = [[at, *values[i].ravel()] for i, at in times]
    else:
        header = [place, *(f"{n} @ t={at}" for _, n in fields for at in t)]
        rows = [[p, *values[:, :, j].T.ravel()] for j, p in places]
    if choose.random() < 0.5 and shape in ("long", "species"):
        choose.shuffle(rows)
        order = choose.sample(range(4), 4)
        order = sorted(order) if shape == "long" and order.index(2) > order.index(3) else order
        header, *rows = ([row[i] for i in order] for row in [header, *rows])

    delimiter, mark = choose.choice([",.", ";,", ";.", "\t.", "\t,", "|."])
    blank = choose.choice(["", "NA", "NaN", "#N/A", "<LOD"])

    def spell(cell):
        if isinstance(cell, str):
            return cell
        return blank if np.isnan(cell) else repr(float(cell)).replace(".", mark)

    above = choose.choice(["", "Assay 3\n\n", "# exported\n", f"Operator{delimiter}Ann\n"])
    text = above + lines([header, *(map(spell, row) for row in rows)], delimiter)
    text = text.replace("\n", choose.choice(["\n", "\r\n"]))
    content = text.encode(choose.choice(["utf-8", "utf-8-sig", "utf-16"]))
    return gzip.compress(content) if choose.random() < 0.2 else content


def assert_record(data, t, x, values):
    assert data.fields == ("u", "v")
    np.testing.assert_allclose(data.values[0], values, rtol=1e-12)
    np.testing.assert_allclose(data.t, t, atol=1e-9)
    np.testing.assert_allclose(data.coordinates[0], x, atol=1e-9)


@pytest.mark.parametrize("seed", range(120))
def test_a_random_table(seed, tmp_path):
    t, x, values = record(np.random.default_rng(seed))
    (path := tmp_path / "table.txt").write_bytes(as_table(t, x, values, random.Random(seed)))
    assert_record(load(path, time_unit="h"), t, x, values)


@pytest.mark.parametrize("seed", range(40))
def test_random_arrays(seed, tmp_path):
    choose, (t, x, values) = random.Random(seed), record(np.random.default_rng(seed))
    time, place = choose.choice(["t", "time", "hours"]), choose.choice(["x", "position", "depth"])
    dataset = xr.Dataset(
        {name: ((time, place), values[:, i]) for i, name in enumerate("uv")}, {time: t, place: x}
    )
    dataset = dataset.isel({place: slice(None, None, choose.choice([1, -1]))})
    form = choose.choice(["scipy", "h5netcdf", *["npz", "mat", "h5"] * (len(t) != len(x))])
    dataset = dataset.transpose(*choose.sample([time, place], 2))
    arrays = {name: own.values for name, own in dataset.variables.items()}
    path = tmp_path / f"data.{form}"
    if form == "npz":
        np.savez(path, **arrays)
    elif form == "mat":
        scipy.io.savemat(path, {"run": arrays})
    elif form == "h5":
        with h5py.File(path, "w") as file:
            file.create_group("a/b").update(arrays)
    else:
        dataset.to_netcdf(path, engine=form)
    assert_record(load(path), t, x, values)


TEXTS = [*LAYOUTS.values()]
TEXTS += [f"{heading},x,u\n" + lines(long_rows(times)) for heading, times, _ in WRITTEN.values()]
JUNK = [*',;\t "#%()[]=@:/-.\n', "e999", "9" * 30, "t=", "ZONE", "nan", "inf", "é", "24:61", NIGHT]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(8))
def test_damaged_text_is_read_or_refused_for_a_reason(seed, write):
    choose = random.Random(seed)
    for _ in range(40):
        text = choose.choice(TEXTS)
        for _ in range(choose.randint(1, 3)):
            at = int(len(text) * choose.random() ** 3)  # Mostly in the header.
            junk = choose.choice(JUNK) * choose.choice([0, 1, 1, 1, 300])
            text = text[:at] + junk + text[at + choose.choice([0, 1, 5, 40]) :]
        try:
            assert np.isfinite(load(write(text)).t).all()
        except InputError as error:
            assert error.__cause__ is None, text  # It would be a bug, passed off as damage.


@pytest.mark.parametrize("packing", ["gzip", "zip"])
def test_the_size_is_checked_while_unpacking(packing, tmp_path, monkeypatch):
    path = tmp_path / "table.csv.gz"
    if packing == "gzip":
        monkeypatch.setattr(formats, "MAX_TABLE_BYTES", 2**20)
        path.write_bytes(gzip.compress(b"0" * 2**23))
    else:
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("table.csv", "0")
            archive.filelist[0].file_size = 2**31 + 1
    with pytest.raises(InputError, match="unpacks to more than"):
        load(path)
