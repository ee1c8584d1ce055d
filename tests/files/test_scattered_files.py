"""Tables of many scattered or moving sensors, which become a list where no lattice holds them."""

import numpy as np
import pandas as pd
import pytest

import percnn_jax as pj
from percnn_jax._data.describe import describe

TIMES, COUNT = np.arange(5) / 2, 5200  # Even fixed ones in 2D overfill a lattice.


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def table(*, moving=True, ndim=2, count=COUNT, seed=0):
    random = np.random.default_rng(seed)
    places = random.random((len(TIMES) if moving else 1, count, ndim))
    places = np.broadcast_to(places, (len(TIMES), count, ndim)).reshape(-1, ndim)
    t = np.repeat(TIMES, count)
    u = np.exp(-t) * np.cos(3 * places).prod(axis=1) + 0.01 * random.normal(size=len(t))
    return pd.DataFrame({"t": t, **dict(zip("xyz", places.T)), "u": u})


def load(rows, **options):
    rows.to_csv("rows.csv", index=False)
    return pj.load_data("rows.csv", **{"boundary": "neumann"} | options)


def assert_rows(data, rows, trajectory=0, field="u", values=None):
    values = (data.values if values is None else values)[trajectory, :, data.fields.index(field)]
    time, reading = np.nonzero(np.isfinite(values.reshape(len(data.t), -1)))
    places = data.positions[trajectory, time, reading]
    found = np.column_stack([data.t[time], places, values[time, reading].ravel()])
    expected = rows[[*"txyz"[: data.ndim + 1], field]].dropna().to_numpy()
    found, expected = (a[np.lexsort((a[:, -1], a[:, 0]))] for a in (found, expected))
    np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize("moving", [False, True])
def test_each_row_is_one_reading_in_any_order(ndim, moving):
    rows = table(moving=moving, ndim=ndim).sample(frac=0.9, random_state=0)
    data = load(rows)
    assert_rows(data, rows)
    assert data.values.size <= len(TIMES) * COUNT and data.ndim == ndim
    assert (data._listed, data._stationary, data.regular) == (True, not moving, False)


@pytest.mark.parametrize("moving", [False, True])
def test_the_noise_is_told_from_the_signal(moving):
    noise = describe(load(table(moving=moving).sample(frac=1, random_state=0)))[6]
    assert float(noise.split()[3]) == pytest.approx(0.01, rel=0.2)


@pytest.mark.parametrize(("moving", "points"), [(False, 100), (True, 500)])
def test_a_table_whose_lattice_fits_is_read_as_that(moving, points):
    rows = table(moving=moving, count=100)
    data = load(rows)
    assert data.positions is None and data.values.shape == (1, 5, 1, points, points)
    axes = zip((data.t, *data.coordinates), "txy")
    t, x, y = (np.abs(own - rows[[name]].to_numpy()).argmin(axis=1) for own, name in axes)
    np.testing.assert_allclose(data.values[0, t, 0, x, y], rows.u)


def test_it_is_what_is_kept_that_must_fit_a_lattice():
    rows = table(moving=False, count=3000)
    rows = pd.concat([rows.assign(trajectory=number) for number in range(3)])
    assert load(rows).shape == (3000, 1)
    assert load(rows, stride=10).shape == (300, 300)


def test_a_window_of_a_table_that_is_too_large_is_a_list():
    rows = table(moving=False)
    assert_rows(load(rows, window=(0, 0.5)), rows[rows.t <= 0.5])


def test_the_error_bars_of_a_list_are_a_list_even_if_they_would_fit_a_lattice():
    rows = table(moving=False, count=4000)
    data = load(rows.assign(v=-rows.u, sd=1 + rows.x), fields=["u", "v"], sigma=["u=sd", "v=sd"])
    assert_rows(data, rows.assign(u=1 + rows.x), values=data.sigma)


def test_rounded_positions_are_no_grid():
    rows = table().round({"x": 4, "y": 4}).drop_duplicates(["t", "x", "y"])
    data = load(rows.sort_values(["t", "y"]), domain=[(0, 1)] * 2)
    assert not data.fills_domain and np.isfinite(data.values).sum() == len(rows)


def test_a_few_pixels_of_a_picture_keep_its_grid():
    rows = table(count=100)
    rows[["x", "y"]] = (rows[["x", "y"]] * 80).astype(int)
    assert load(rows.drop_duplicates(["t", "x", "y"])).shape == (80, 80)


def test_the_numbers_of_drifters_are_no_field():
    data = load(table().assign(drifter=np.tile(np.arange(COUNT), len(TIMES))))
    assert data.fields == ("u",) and "These columns were left out: 'drifter'." in data.notes
    few = table(count=20).assign(drifter=np.tile(np.arange(20), len(TIMES)))
    assert load(few).fields == ("u", "drifter")  # A lattice keeps every column that varies.


def test_fields_and_trajectories_may_have_sensors_of_their_own():
    first, second = table(moving=False), table(moving=False, count=100, seed=1)
    first["v"], second["v"] = (2 * first.u).where(first.x > 0.5), -second.u
    data = load(pd.concat([first.assign(trajectory=0), second.assign(trajectory=1)]))
    assert data._stationary and data.shape == (COUNT, 1)
    for trajectory, rows in enumerate((first, second)):
        assert_rows(data, rows, trajectory)
        assert_rows(data, rows, trajectory, "v")


def test_a_file_for_each_snapshot(tmp_path):
    rows = table()
    for frame, (_, own) in enumerate(rows.groupby("t")):
        own.drop(columns="t").to_csv(f"frame{frame}.csv", index=False)
    assert_rows(pj.load_data(tmp_path, boundary="neumann", dt=0.5), rows)


def test_units_window_and_missing_values():
    rows = table()
    written = rows.assign(t=60 * rows.t, y=10 * rows.y, u=rows.u.where(rows.x < 0.9, -5))
    written.columns = ["t (s)", "x (cm)", "y (mm)", "u (K)"]
    data = load(written, time_unit="min", window=(0.5, 1.5), missing=-5, domain=[(0, 1)] * 2)
    assert data.units == {"t": "min", "x": "cm", "y": "cm", "u": "K"}
    assert_rows(data, rows[rows.t.between(0.5, 1.5) & (rows.x < 0.9)])


def test_error_bars_and_inputs_in_the_same_table():
    rows = table()
    data = load(rows.assign(sd=1 + rows.x, I=rows.t**2), sigma="sd", inputs="I")
    assert_rows(data, rows.assign(u=1 + rows.x), values=data.sigma)
    assert list(data.inputs["I"].axes) == ["t"]
    np.testing.assert_allclose(data.inputs["I"].values, TIMES**2)


def test_an_input_that_differs_between_sensors_needs_their_lattice():
    rows = table(moving=False, count=80)
    data = load(rows.assign(depth=rows.x, sd=0.1 + rows.y), inputs="depth", sigma="sd")
    assert data.shape == (80, 80) and list(data.inputs["depth"].axes) == ["x", "y"]
    rows = table(ndim=3)
    with pytest.raises(pj.InputError, match="--inputs depth=FILE"):
        load(rows.assign(depth=rows.x), inputs="depth")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"crop": ["0:9"] * 3}, "--crop works on the points of a grid.*Leave it out"),
        ({"stride": 2}, "--stride works on the points of a grid"),
        ({"bin": 2}, "--bin needs evenly spaced points.*Leave it out"),
        ({"mask": "nan"}, "--mask works on the points of a grid"),
        ({"domain": [(0, 1), (0, 0.5), (0, 1)]}, "leaves out the measurements at y"),
        ({"boundary": "periodic"}, "don't show the period.*--domain"),
    ],
)
def test_what_needs_a_grid_is_refused_with_the_remedy(options, message):
    with pytest.raises(pj.InputError, match=message):
        load(table(ndim=3), **options)


@pytest.mark.parametrize("ndim", [2, 3])
def test_its_dataset_reads_back(ndim):
    rows = table(ndim=ndim).iloc[7:]
    dataset = load(rows.rename(columns={"x": "x (mm)"})).to_xarray()
    dataset.to_netcdf("readings.nc")
    for source in (dataset, "readings.nc"):
        data = pj.load_data(source, boundary="neumann")
        assert_rows(data, rows)
        assert data.units["y"] == "mm"


def test_arrays_with_positions():
    places, u = np.array([[0.2, 0.1], [0.5, 0.9], [0.7, 0.3]]), np.arange(6.0).reshape(2, 3)
    stated = {"t": [1, 0], "boundary": "neumann"}
    data = pj.Data({"u": u}, positions=places, **stated)
    assert data._stationary and data.values[0, :, 0, :, 0].tolist() == u[::-1].tolist()
    moving = pj.Data(u, positions=[places, places / 2], **stated)
    assert not moving._stationary and moving.positions[0, 0].tolist() == (places / 2).tolist()
    for options, message in [
        ({"positions": places[:, :1]}, "give x"),
        ({"positions": places[:2]}, "has the shape"),
        ({"positions": [places] * 3}, "of 2 times"),
        ({"positions": places * [1, np.nan]}, "has no position"),
        ({"positions": places, "x": [1, 2, 3]}, "given twice"),
        ({"positions": places, "mask": "nan"}, "mask lies on a grid"),
    ]:
        with pytest.raises(pj.InputError, match=message):
            pj.Data({"u": u}, **stated, **options)
