"""Sensors anywhere, masks and inputs, from files."""

import numpy as np
import pytest
import tifffile
import xarray
from PIL import Image

from percnn_jax._errors import InputError
from percnn_jax._readers.drivers import load_inputs
from tests.files.sample import IMAGES, MOVIE, T, U, X, Y, lines, load, long_rows, noted, wide_rows

CURRENT = np.array([3.0, 1, 4, 1.5, 9, 2])
REGION = np.add.outer(X, 2 * Y) > 1.2
DATES = [f"2024-03-05 {hour:02}:00" for hour in range(8, 20, 2)]


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def assert_input(input, values, **axes):
    assert list(input.axes) == list(axes)
    for name, points in axes.items():
        np.testing.assert_allclose(input.axes[name], points, atol=1e-9)
    np.testing.assert_allclose(input.values, values)


def test_moving_sensors_keep_their_positions(write):
    rows = np.column_stack([np.repeat(T, 3), np.random.default_rng(0).random((18, 3))])
    data = load(write("t,x,y,u\n" + lines(rows)), domain=[(0, 1), (0, 2)])
    t, x, y = np.nonzero(np.isfinite(data.values[0, :, 0]))
    found = [data.t[t], data.coordinates[0][x], data.coordinates[1][y], data.values[0, t, 0, x, y]]
    np.testing.assert_allclose(np.transpose(found), rows[np.lexsort(rows.T[1::-1])])
    assert data.extent == ((0, 1), (0, 2))


def test_probes_that_nearly_line_up_are_not_moved(write):
    places = [
        (0.2, 0.03),
        (3.3, 0.07),
        (3.4, 0.11),
        (2.5, 1.07),
        (2.4, 2.07),
        (2.2, 3.1),
        (3, 3.04),
    ]
    data = load(write("t,x,y,u\n" + lines([t, *p, t] for t in T for p in places)))
    np.testing.assert_allclose(data.coordinates[1], sorted(y for _, y in places))

    rows = [(0, 1.0), (0, 2.0), (0, 4.7), (1, 1.2), (1, 2.1), (1, 4.6)]
    data = load(write("t,x,u\n" + lines([*row, 1] for row in rows)), domain=[(0, 5)])
    np.testing.assert_allclose(data.coordinates[0], sorted(x for _, x in rows))


def test_many_scattered_positions_cost_only_their_number(write):
    rows = np.random.default_rng(0).random((600, 4))
    data = load(write("t,x,y,u\n" + lines(rows)))
    found = np.column_stack([data.t, data.positions[0, :, 0], data.values.ravel()])
    np.testing.assert_allclose(found, rows[np.argsort(rows[:, 0])])


def test_one_probe_needs_a_domain_in_any_layout(write):
    np.savez("probe.npz", t=T, x=[1.5], u=U[:, :1])
    for source, options in (
        ("probe.npz", {}),
        (write("t,x,u\n" + lines(long_rows(T, [1.5])), "long.csv"), {}),
        (write("t,u\n" + lines(zip(T, U[:, 0])), "log.csv"), {"positions": [1.5]}),
    ):
        data = load(source, domain=[(0, 3)], **options)
        assert data.coordinates[0].tolist() == [1.5]
        np.testing.assert_array_equal(data.values[0, :, 0], U[:, :1])
    with pytest.raises(InputError, match="--domain"):
        load("long.csv")
    with pytest.raises(InputError, match=r"leaves out the measurements at x = 1\.5"):
        load("long.csv", domain=[(0, 1)])


def test_a_line_of_sensors_in_a_plane_keeps_its_second_axis(write):
    path = write("t,x,u,y\n" + lines([*row, 0.7] for row in long_rows()))
    assert load(path).shape == (8,)
    assert load(path, domain=[(0, 4), (0, 1)]).shape == (8, 1)


def test_trajectories_may_have_sensors_of_their_own(write):
    places = [0.1, 0.7, 2.3], [0.4, 0.7, 1.1]
    paths = [write("t,x,u\n" + lines(long_rows(T, x)), f"{x[0]}.csv") for x in places]
    data = load(paths)
    np.testing.assert_allclose(data.coordinates[0], [0.1, 0.4, 0.7, 1.1, 2.3])
    np.testing.assert_array_equal(data.values[1, :, 0, 1:4], U[:, :3])


def test_an_input_among_the_data_is_no_field_and_has_only_its_own_axes(write):
    spread = np.ones_like(U)
    rows = long_rows(T, X, U, CURRENT[:, None] * spread, X**2 * spread, 2 * U)
    write("t,x,u,I (mA),depth,U\n" + lines(rows), "long.csv")
    np.savez("arrays.npz", t=T, x=X, u=U, I=CURRENT, depth=X**2, U=2 * U.T)
    variables = {"u": (("t", "x"), U), "I": ("t", CURRENT), "depth": ("x", X**2)}
    dataset = xarray.Dataset(variables | {"U": (("x", "t"), 2 * U.T)}, {"t": T, "x": X})
    for source in ("long.csv", "arrays.npz", dataset):
        data = load(source, inputs=["I", "b=depth", "U", "k=2.5"])
        assert data.fields == ("u",)
        assert_input(data.inputs["I"], CURRENT, t=T)
        assert_input(data.inputs["b"], X**2, x=X)
        assert_input(data.inputs["U"], 2 * U, t=T, x=X)
        assert_input(data.inputs["k"], 2.5)


def test_a_column_beside_the_sensors_is_an_input_for_each_trajectory(write):
    for name, gain in (("a.csv", 1), ("b.csv", 2)):
        rows = wide_rows(DATES, np.column_stack([gain * CURRENT, U[:, :3]]))
        write("time,bath,top,middle,bottom\n" + lines(rows), name)
    data = load(["a.csv", "b.csv"], positions=[1, 2, 4], inputs="bath")
    np.testing.assert_array_equal(data.values[1, :, 0][:, [0, 1, -1]], U[:, :3])
    assert_input(data.inputs["bath"], [CURRENT, 2 * CURRENT], trajectory=[0, 1], t=T)


def test_a_channel_is_an_input_cropped_and_binned_like_the_rest():
    metadata = {"axes": "TCYX", "Channel": {"Name": ["gfp", "light"]}}
    tifffile.imwrite("a.ome.tif", np.stack([IMAGES // 2, IMAGES], 1), metadata=metadata)
    data = load("a.ome.tif", dx=0.5, dt=2, inputs="light", crop="2:8 :", bin=[2, 1])
    assert data.fields == ("gfp",)
    light = MOVIE[:, 2:].reshape(6, 3, 2, 5).mean(axis=2)
    assert_input(data.inputs["light"], light, t=T, x=[1.5, 2.5, 3.5], y=Y + 0.25)


@pytest.mark.parametrize(
    ("text", "column"),
    [
        (lines(zip(T - 1, CURRENT)), ""),
        ("when,amps\n" + lines(zip(T - 1, CURRENT)), ""),
        ("t (min),I,V\n" + lines(zip(60 * T - 60, CURRENT, T)), ""),
        ("t (s),V,a:b (A)\n" + lines(zip(3600 * T - 3600, T, CURRENT)), ":a:b"),
        (lines((f"2024-03-05T{8 + t:02.0f}:00+01:00", i) for t, i in zip(T, CURRENT)), ""),
        ("clock,I\n" + lines((f"{7 + t:.0f}:00", i) for t, i in zip(T, CURRENT)), ""),
    ],
    ids=["bare", "any header", "minutes", "a column", "another zone", "no date"],
)
def test_an_input_is_put_on_the_clock_of_the_data(write, text, column):
    write(text, "log.csv")
    data = load(write("t,x,u\n" + lines(long_rows(DATES))), inputs=f"I=log.csv{column}")
    assert_input(data.inputs["I"], CURRENT, t=T - 1)
    assert_input(load_inputs([f"I=log.csv{column}"], data)[0]["I"], CURRENT, t=T - 1)


def test_a_profile_is_put_in_the_units_of_the_data(write):
    write("x (cm),light\n" + lines([(0, 1), (0.1, 5), (0.35, 2)]), "light.csv")
    data = load(write("t,x (mm),u\n" + lines(long_rows())), inputs="light=light.csv")
    assert_input(data.inputs["light"], [1, 5, 2], x=[0, 1, 3.5])


def test_a_time_written_twice_is_a_jump(write):
    write(lines([(0, 0), (4, 0), (4, 1), (7, 1), (7, 0), (10, 0)]), "pulse.csv")
    axes, values = load(write("t,x,u\n" + lines(long_rows())), inputs="I=pulse.csv").inputs["I"]
    np.testing.assert_array_equal(np.interp([3.9, 4.1, 6.9, 7.1], axes["t"], values), [0, 1, 1, 0])


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ("I=absent.csv", "no such file"),
        ("I=absent.csv:A", "no such file"),
        ("I", "Cannot find 'I', named by --inputs"),
        ("I=log.csv", "I=FILE:COLUMN"),
        ("I=log.csv:C", "Choose from 'A', 'B'"),
        ("I=dated.csv", "when the data's t = 0 was"),
        ("u=log.csv:A", "both an input and a field"),
        ("log.csv", "needs a name"),
        (["I=1", "I=2"], "twice"),
    ],
)
def test_bad_inputs(write, inputs, message):
    write("t,A,B\n" + lines(zip(T, CURRENT, CURRENT**2)), "log.csv")
    write(lines(zip(DATES, CURRENT)), "dated.csv")
    with pytest.raises(InputError, match=message):
        load(write("t,x,u\n" + lines(long_rows())), inputs=inputs)


def test_an_array_that_fits_two_axes_is_not_guessed_at():
    np.savez("square.npz", t=T, x=X[:6], u=U[:, :6], I=CURRENT)
    with pytest.raises(InputError, match="may depend on t or on x"):
        load("square.npz", inputs="I")


@pytest.mark.parametrize("size", [8, 5], ids=["oblong", "square"])
def test_a_mask_lies_as_the_data_do(size):
    region, movie, x = REGION[:size], MOVIE[:, :size], X[:size]
    np.savez("xy.npz", t=T, x=x, y=Y, u=movie, mask=region)
    tifffile.imwrite("yx.tif", IMAGES[..., :size], imagej=True, metadata={"axes": "TYX"})
    np.savez("located.npz", x=x[::-1], y=Y, inside=region[::-1])
    for order, array in (("xy", region), ("yx", region.T)):
        np.save(f"{order}.npy", array)
        np.savetxt(f"{order}.txt", array, "%d")
        Image.fromarray(255 * array.astype("u1")).save(f"{order}.png")
    for mask in ("xy.npy", "xy.png", "xy.txt", "located.npz", "xy.npz:mask", "mask", region):
        data = load("xy.npz", mask=mask)
        np.testing.assert_array_equal(data.mask, region)
        np.testing.assert_array_equal(data.values[0, :, 0], np.where(region, movie, np.nan))
    for mask in ("yx.npy", "yx.png", "yx.txt", region):
        np.testing.assert_array_equal(load("yx.tif", dx=1, dt=1, mask=mask).mask, region)


def test_a_mask_is_cut_as_the_data_are_and_keeps_the_outside_from_their_bins():
    np.savez("a.npz", t=T, x=X, y=Y, u=np.where(REGION, 1.0, 50 + MOVIE))
    np.save("mask.npy", REGION)
    strided = load("a.npz", mask="mask.npy", crop="1:8 :", stride=2)
    np.testing.assert_array_equal(strided.mask, REGION[1::2, ::2])
    binned = load("a.npz", mask="mask.npy", bin=[2, 1])
    np.testing.assert_array_equal(binned.mask, REGION[::2] | REGION[1::2])
    assert np.nanmax(binned.values) == 1 and noted(binned, "mask", "mask.npy")

    np.save("mask.npy", REGION[1:])
    with pytest.raises(InputError, match="7 × 5 points, but the data have 8 × 5"):
        load("a.npz", mask="mask.npy")
