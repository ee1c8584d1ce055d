"""Tasks on a list of readings, against the exact waves of the heat equation."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest

import percnn_jax as pj
from percnn_jax._data.sparse import listed, on_lattice
from percnn_jax._numerics.scheme import Scheme
from percnn_jax._posterior.devices import Devices
from percnn_jax._posterior.domain import model_grid
from percnn_jax._posterior.dynamics import Dynamics, simulate
from percnn_jax._posterior.sensor_list import SensorList, sampled
from percnn_jax._posterior.sensors import Sensors
from percnn_jax._report.comparison import compare
from percnn_jax._report.files import write_report
from percnn_jax._tasks.stated.apparatus import Apparatus

HEAT, LENGTHS, TIMES = "u_t = D*lap(u)", np.array([6.0, 4.0, 3.0]), np.linspace(0, 2, 9)


def exact(t, places):
    lengths, u = LENGTHS[: places.shape[-1]], 0
    for mode in ((1, 1, 0), (2, 0, 1)):
        k = np.pi * np.array(mode[: len(lengths)]) / lengths
        u = u + np.exp(-0.3 * (k @ k) * t) * np.cos(k * places).prod(axis=-1)
    return u


def measured(*, moving, ndim=2, count=300, times=TIMES):
    random, lengths = np.random.default_rng(0), LENGTHS[:ndim]
    places = random.uniform(0, lengths, (len(times) if moving else 1, count, ndim))
    u = exact(times[:, None], places) + 0.02 * random.normal(size=(len(times), count))
    extent = [(0, length) for length in lengths]
    return pj.Data({"u": u}, t=times, positions=places, boundary="neumann", extent=extent)


def as_lattice(data, **options):
    values = data.values[0, :, 0, :, 0]
    (x, i), (y, j) = (np.unique(data.positions[0, ..., a], return_inverse=True) for a in (0, 1))
    lattice = np.full((len(data.t), len(x), len(y)), np.nan)
    lattice[np.arange(len(data.t))[:, None], i, j] = values
    stated = {"boundary": data.boundary, "extent": data.extent} | options
    return pj.Data({"u": lattice}, t=data.t, x=x, y=y, **stated)


def assert_holds(result, width):
    low, high = result.intervals["D"]
    assert low < 0.3 < high and high - low < 2 * width * 0.3 and not result.warnings


@pytest.fixture(scope="module")
def drifting():
    return pj.identify(measured(moving=True), HEAT, points=[16, 12], errors="white")


def test_drifting_sensors_give_the_coefficient_and_the_field(drifting):
    assert_holds(drifting, 0.03)
    everywhere = np.stack(drifting.grid.meshgrid(), axis=-1)
    np.testing.assert_allclose(drifting.predict(3.0)[0, 0], exact(3.0, everywhere), atol=0.01)


def test_a_run_folder_keeps_the_positions_and_its_report_uses_them(drifting, tmp_path):
    drifting.save(tmp_path)
    result = pj.load(tmp_path)
    np.testing.assert_array_equal(result.data.positions, drifting.data.positions)
    assert np.std(result.fitted() - result.data.values) == pytest.approx(0.02, rel=0.1)
    assert np.std(compare(result, result.data)[0].residual) == pytest.approx(0.02, rel=0.1)
    write_report(result, tmp_path / "report.html")
    assert "2700 position(s)" in (tmp_path / "report.html").read_text()


def test_lists_compare_only_at_the_same_positions(drifting):
    assert [rank.verdict for rank in pj.compare([drifting] * 2)] == ["best", "tied"]
    swapped = drifting.data._with(positions=drifting.data.positions[:, :, ::-1])
    with pytest.raises(pj.InputError, match="other measurements"):
        pj.compare([drifting, replace(drifting, data=swapped)])


def test_a_table_of_fixed_sensors_keeps_its_lattice_through_a_fit(tmp_path):
    given = measured(moving=False)
    x, y = given.positions.reshape(-1, 2).T
    rows = pd.DataFrame({"t": TIMES.repeat(300), "x": x, "y": y, "u": given.values.ravel()})
    rows.loc[1000, "u"] += 5
    rows.to_csv(tmp_path / "rows.csv", index=False)
    data = pj.load_data(tmp_path / "rows.csv", boundary="neumann", domain=given.extent)
    assert data.values.shape == (1, 9, 1, 300, 300) and data.positions is None
    assert Apparatus().set_up("identify", data, None, pool=True).data.shape == (300, 1)

    result = pj.identify(data, HEAT, points=[16, 12])
    assert_holds(result, 0.03)
    assert result.data is data and result.grid == model_grid(data, 1, points=[16, 12])
    everywhere = np.stack(np.meshgrid(*data.coordinates, indexing="ij"), axis=-1)
    truth = exact(TIMES[:, None, None], everywhere)
    assert np.std(result.fitted()[0, :, 0] - truth) < 0.01
    wild = np.abs(data.values[:, :, 0] - truth) > 1
    np.testing.assert_array_equal(result._corrections["u"].outliers, wild)
    assert np.nanstd(result._forecast[0, -1, 0] - truth[-1]) < 0.01
    assert (np.isfinite(result._forecast[:, -1]) == np.isfinite(data.values[:, -1])).all()

    result.save(tmp_path / "run")
    loaded = pj.load(tmp_path / "run")
    np.testing.assert_allclose(loaded.fitted(), result.fitted(), atol=1e-6)
    write_report(loaded, tmp_path / "report.html")
    assert "24 of the 300 probes" in (tmp_path / "report.html").read_text()


def test_each_sensor_of_a_lattice_gets_its_own_offset():
    given = measured(moving=False, count=80)
    offsets = 0.1 * np.random.default_rng(1).normal(size=(80, 1))
    data = as_lattice(given._with(values=given.values + offsets))
    result = pj.identify(data, HEAT, points=[16, 12], errors="pattern")
    assert "pattern" in result.errors and np.nanstd(result.fitted() - data.values) < 0.025


@pytest.mark.parametrize(("moving", "in_place", "count"), [(0, 0, 70), (1, 0, 70), (1, 1, 630)])
def test_a_sparse_lattice_is_listed_without_loss(moving, in_place, count):
    one = as_lattice(measured(moving=moving, count=70))
    values = np.tile(one.values, (2, 1, 2, 1, 1))
    values[1] *= 2
    values[0, :, 1, ::2] = values[1, 3] = values[1, :, :, :9] = np.nan
    lattice = one._with(values=values, fields=("u", "v"), sigma=np.abs(values))
    data = listed(lattice, in_place=in_place)
    assert data.shape == (count, 1) and data._stationary == (in_place or not moving)
    assert model_grid(data, 1) == model_grid(lattice, 1)
    np.testing.assert_array_equal(data.sigma, np.abs(data.values))
    (trajectory, time, reading), point = on_lattice(data, lattice)
    back = np.full(values.shape, np.nan)
    back[trajectory, time, :, *point] = data.values[trajectory, time, :, reading, 0]
    np.testing.assert_array_equal(back, values)


def test_a_small_lattice_or_one_that_is_the_grid_is_not_listed():
    values, x = np.full((2, 80, 80), np.nan), np.arange(80)
    values[:, x, x] = 1
    picture = pj.Data({"u": values}, t=[0, 1], x=x, y=x, boundary="neumann")
    for data in (as_lattice(measured(moving=False, count=64)), picture):
        assert listed(data) is data


def test_fixed_sensors_in_three_dimensions(tmp_path):
    result = pj.identify(measured(moving=False, ndim=3), HEAT, points=[10, 8, 8], errors="white")
    assert_holds(result, 0.03)
    write_report(result, tmp_path / "report.html")
    assert "24 of the 300 probes" in (tmp_path / "report.html").read_text()


def test_readings_that_each_have_their_own_time_show_the_start():
    data = measured(moving=True, count=1, times=np.linspace(0, 2, 1000))
    setup = Apparatus().set_up("identify", data, None)
    everywhere = np.stack(np.meshgrid(*setup.lattice.coordinates, indexing="ij"), axis=-1)
    assert np.std(setup.lattice.values[0, 0, 0] - exact(0, everywhere)) < 0.3
    assert setup.record.noise[0] < 0.04


def test_sensors_that_move_have_no_pattern():
    with pytest.raises(pj.InputError, match="stay in place"):
        pj.identify(measured(moving=True), HEAT, errors="pattern")


def test_readings_wrap_around_a_periodic_grid():
    grid = pj.Grid((24, 20), (np.pi / 12, np.pi / 10), "periodic")
    places = np.random.default_rng(0).uniform(0, 2 * np.pi, (200, 2))
    extent = [(0, 2 * np.pi)] * 2
    data = pj.Data(np.ones((1, 200)), t=[0], positions=places, boundary="periodic", extent=extent)
    x, y = grid.meshgrid()
    read = sampled(np.sin(np.asarray(x + y))[None, None], grid, data, 0)
    np.testing.assert_allclose(read.ravel(), np.sin(places.sum(axis=1)), atol=2e-5)


@pytest.mark.parametrize("reversible", [False, True])
def test_each_frame_of_each_segment_is_read_at_its_own_positions(reversible):
    random, grid = np.random.default_rng(0), pj.Grid((8, 8), 1.0, "neumann", wall="point")
    times = np.cumsum(random.exponential(size=(7, 2)), axis=0)
    places = random.uniform(0, 7, (7, 2, 5, 2))
    rhs, scheme = pj.PDE("u_t = a*u", grid), Scheme("rk4", 0.1, 0.0)
    dynamics = Dynamics.of(rhs, scheme, times, np.arange(2), 6, Devices(), reversible=reversible)
    x, y = grid.meshgrid()
    sensors = SensorList.at(places, Sensors((), grid))
    signal, _ = simulate(dynamics, {"a": -0.2}, np.stack([x + 2 * y] * 2)[:, None], sensors)
    expected = np.exp(-0.2 * (times - times[0]))[..., None] * (places @ [1, 2])
    np.testing.assert_allclose(signal[:, :, 0, :, 0], expected, rtol=1e-4)
    # Other positions are other arguments of the same program.
    others = SensorList.at(places / 2, Sensors((), grid))
    assert jax.tree.structure(others) == jax.tree.structure(sensors)
