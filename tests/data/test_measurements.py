import dataclasses

import numpy as np
import pytest

from percnn_jax._data.measurements import Data
from percnn_jax._errors import InputError

T = np.arange(4.0)
X = np.arange(12.0)
U = np.random.default_rng(0).random((4, 12))


def make(values=None, **options):
    defaults = {"t": T, "x": X, "boundary": "neumann"}
    return Data({"u": U} if values is None else values, **(defaults | options))


def on(x, **options):
    return make({"u": np.ones((4, len(x)))}, x=x, **options)


def test_mappings_and_arrays_agree():
    mapping = make({"u": U, "v": 2 * U})
    array = make(np.stack([U, 2 * U], axis=1))
    assert mapping.fields == array.fields == ("u", "v")
    assert mapping.values.shape == (1, 4, 2, 12)
    np.testing.assert_array_equal(mapping.values, array.values)
    assert make(np.ones((3, 4, 5, 12))).fields == ("u1", "u2", "u3", "u4", "u5")


def test_data_is_immutable_and_owns_its_arrays():
    given = U[:, None].copy()
    data = make(given)
    given[:] = 0
    np.testing.assert_array_equal(data.values[0, :, 0], U)
    with pytest.raises(dataclasses.FrozenInstanceError):
        data.t = T
    with pytest.raises(ValueError, match="read-only"):
        data.values[0] = 0


def test_axes_are_sorted_and_gaps_become_missing():
    kept = np.delete(np.arange(12), [3, 7])[::-1]
    data = make({"u": U[::-1, kept]}, t=T[::-1], x=X[kept])
    expected = U.copy()
    expected[:, [3, 7]] = np.nan
    np.testing.assert_array_equal(data.values[0, :, 0], expected)
    np.testing.assert_allclose(data.coordinates[0], X)


def test_empty_snapshots_go_and_infinite_or_masked_values_are_missing():
    u = np.ma.masked_array(U.copy(), mask=U > 0.9)
    u[1], u[2, 0] = np.nan, np.inf
    data = make({"u": u})
    np.testing.assert_array_equal(data.t, [0, 2, 3])
    np.testing.assert_array_equal(np.isnan(data.values[0, 0, 0]), U[0] > 0.9)
    assert np.isnan(data.values[0, 1, 0, 0])


@pytest.mark.parametrize(
    "x",
    [np.arange(64) / 64, (np.arange(30) + 0.5) / 3, np.linspace(-np.pi, np.pi, 50)],
    ids=["points", "cells", "pi"],
)
@pytest.mark.parametrize("spelling", ["{:.2f}", "{:.3f}", "{:.3g}", "{:.6g}"])
def test_rounded_coordinates_give_the_exact_grid(x, spelling):
    data = on([float(spelling.format(position)) for position in x])
    np.testing.assert_allclose(data.coordinates[0], x, atol=1e-12)


@pytest.mark.parametrize(
    "x, wall, extent",
    [
        (np.linspace(0, 1, 11), "point", (0, 1)),
        (25 + 50 * np.arange(38), "face", (0, 1900)),
        ((np.arange(40) + 0.5)[::4], "face", (0, 40)),
        (np.linspace(-1, 1, 16), "point", (-1, 1)),
        (-1 + (np.arange(16, dtype="f4") + 0.5) / 8, "face", (-1, 1)),
    ],
)
def test_the_wall_is_inferred(x, wall, extent):
    data = on(x)
    assert data.wall == wall
    np.testing.assert_allclose(data.extent, [extent], atol=1e-9)
    assert any("--wall" in note for note in data.notes)


def test_rebuilding_from_the_attributes_changes_nothing():
    x = np.linspace(0, 1, 33)
    first = make({"u": np.sin(2 * np.pi * (x - T[:, None] / 9))}, x=x, boundary="periodic")
    again = make(first.values, x=first.coordinates[0], boundary="periodic", extent=first.extent)
    assert first.shape == again.shape == (32,)
    assert first.extent == again.extent == ((0, 1),)
    np.testing.assert_array_equal(first.coordinates, again.coordinates)


PROFILES = {
    "wave": lambda x, t: np.sin(2 * np.pi * (2 * x - t)),
    "peak at the seam": lambda x, t: np.cos(2 * np.pi * x) * np.exp(-t),
    "flat ends": lambda x, t: np.exp(-((x - 0.5) ** 2) * 400 / (1 + t)),
    "sharp peak at the seam": lambda x, t: np.exp(40 * np.cos(2 * np.pi * x) / (1 + t) - 40),
}


def periodic(profile, x, noise, seed=0):
    t = np.linspace(0, 1, 40)
    u = PROFILES[profile](x, t[:, None])
    u = u + noise * u.std() * np.random.default_rng(seed).standard_normal(u.shape)
    return Data({"u": u}, t=t, x=x, boundary="periodic")


@pytest.mark.parametrize("profile, noise", [("wave", 0), ("wave", 0.1), ("peak at the seam", 0)])
def test_a_repeated_end_point_is_dropped(profile, noise):
    assert periodic(profile, np.linspace(0, 1, 33), noise).shape == (32,)


@pytest.mark.parametrize("profile", PROFILES)
def test_a_distinct_end_point_is_kept(profile):
    for count in (12, 32, 128):
        for offset in (0, 0.45, 0.5):
            for seed, noise in enumerate((0, 0.01, 0.1, 0.3)):
                x = (np.arange(count) + offset) / count
                assert periodic(profile, x, noise, seed).shape == (count,)


def test_a_lasting_plateau_on_the_seam_is_no_repeat():
    rng = np.random.default_rng(0)
    x, t, modes = np.arange(16) / 16, np.linspace(0, 1, 20), np.arange(1, 8)[:, None]
    for _ in range(200):
        waves = np.cos(2 * np.pi * modes * x + rng.uniform(0, 7, modes.shape))
        u = np.tanh(rng.standard_normal(7) * np.exp(-t[:, None] * modes.T / 8) @ waves)
        assert Data({"u": u}, t=t, x=x, boundary="periodic").shape == (16,)


def test_a_doubtful_end_point_is_kept_with_a_note():
    data = periodic("flat ends", np.linspace(0, 1, 33), 0.1)
    assert data.shape == (33,)
    assert "Remove it if the period is 1." in data.notes[-1]


@pytest.mark.parametrize(
    "values, options, message",
    [
        ({"u": U.T}, {}, r"shape \(12, 4\)"),
        ({"u": U, "v": U * np.nan}, {}, "All values of 'v'"),
        ({"u": U + 1j}, {}, "imaginary"),
        ({"u": [["a"] * 12] * 4}, {}, "numbers"),
        ({}, {}, "one or more fields"),
        (U[:, None], {"fields": ["a", "b"]}, "1 distinct"),
        (None, {"t": [0, 1, 1, 2]}, "more than once"),
        (None, {"t": [0, 1, np.nan, 2]}, "missing"),
        (None, {"x": 1.2**X, "boundary": "periodic"}, "don't show the period"),
        ({"u": U[:, :2]}, {"x": [0, 1]}, "--domain"),
        (None, {"z": X}, "left out"),
        (None, {"wall": "edge"}, "'point' or 'face'"),
        (None, {"boundary": "ajar"}, "Unknown boundary"),
        (None, {"boundary": "open, rim = open", "mask": "nan"}, "rim cannot be open"),
        (None, {"boundary": "open, rim = neumann"}, "no mask"),
        (None, {"mask": X[1:] > 3}, r"shape \(11,\)"),
        (None, {"mask": X}, "True and False"),
        (None, {"mask": "nan", "extent": [(0, 30)]}, "fill the domain"),
        (None, {"geometry": "polar"}, "radial or spherical"),
        (None, {"geometry": "radial", "x": X - 3}, "cannot be negative"),
        (None, {"geometry": "radial", "boundary": "periodic"}, "cannot be periodic"),
        (None, {"inputs": {"u": 1}}, "both an input and a field"),
        (None, {"inputs": {"x": 1}}, "both an input and an axis"),
        (None, {"inputs": {"I": T}}, "or a pair"),
        (None, {"inputs": {"I": ({"y": T}, T)}}, "no such axis"),
        (None, {"inputs": {"I": ({"t": T}, X)}}, "lengths"),
        (None, {"inputs": {"I": ({"trajectory": T}, T)}}, "4 trajectories"),
        (None, {"extent": [(3, 0)]}, "lower, upper"),
        (None, {"extent": [(2, 20)]}, "leaves out"),
    ],
)
def test_bad_input(values, options, message):
    with pytest.raises(InputError, match=message):
        make(values, **options)


def test_a_list_of_masked_frames_keeps_its_masks():
    data = make({"u": list(np.ma.masked_greater(U, 0.8))})
    np.testing.assert_array_equal(data.values[0, :, 0], np.where(U > 0.8, np.nan, U))
