"""`sigma=`: which field the error bars go to, and in what unit."""

import numpy as np
import pytest

from percnn_jax._errors import InputError
from tests.files.sample import MOVIE, T, U, X, Y, lines, load, long_rows


def table(write, header, *columns):
    rows = long_rows(T, X, *(np.broadcast_to(column, U.shape) for column in columns))
    return write(f"t,x,{header}\n{lines(rows)}")


@pytest.mark.parametrize(
    ("sigma", "expected"),
    [
        ("c_sd", [0.5, np.nan]),
        (["c_sd", "d_sd"], [0.5, 0.7]),
        (["d_sd", "c_sd"], [0.5, 0.7]),
        (["c_sd", "0.1"], [0.5, 0.1]),
        (["c=d_sd"], [0.7, np.nan]),
        (0.1, [0.1, 0.1]),
    ],
)
def test_error_bars_go_to_the_field_that_they_name(write, sigma, expected):
    data = load(table(write, "c,d,c_sd,d_sd", U, U**2, 0.5, 0.7), sigma=sigma)
    np.testing.assert_array_equal(data.sigma[0, 0, :, 0], expected)


@pytest.mark.parametrize("sigma", ["sd", ["d_sd", "0.1"]])
def test_error_bars_of_an_unclear_field_are_refused(write, sigma):
    with pytest.raises(InputError, match="Say which of the fields c, d"):
        load(table(write, "c,d,sd,d_sd", U, U**2, 0.5, 0.7), sigma=sigma, fields=["c", "d"])


@pytest.mark.parametrize(
    ("own", "bars", "expected"), [("mM", "µM", 0.05), ("°C", "K", 50), ("%", "%", 50)]
)
def test_error_bars_are_converted_to_their_fields_unit(write, own, bars, expected):
    data = load(table(write, f"u ({own}),u_sd ({bars})", U, 50), sigma="u_sd")
    np.testing.assert_allclose(data.sigma, expected, rtol=1e-12)


def test_relative_error_bars_are_not_taken_for_absolute_ones(write):
    with pytest.raises(InputError, match="'u_sd' are in %"):
        load(table(write, "u,u_sd (%)", U, 5), sigma="u_sd")


def test_error_bars_are_divided_by_the_same_gain_as_the_values(tmp_path):
    gain, dark = 1 + MOVIE[0] / 100, np.full(MOVIE.shape[1:], 5.0)
    np.savez(tmp_path / "a.npz", t=T, x=X, y=Y, u=MOVIE * gain + dark, u_sd=0 * MOVIE + gain / 10)
    np.save(tmp_path / "flat.npy", gain + dark)
    np.save(tmp_path / "dark.npy", dark)
    files = {name: tmp_path / f"{name}.npy" for name in ("flat", "dark")}
    data = load(tmp_path / "a.npz", sigma="u_sd", **files)
    np.testing.assert_allclose(data.values[0, :, 0], MOVIE)
    np.testing.assert_allclose(data.sigma, 0.1)


def test_error_bars_lose_a_repeated_end_point_with_their_values(tmp_path):
    x = np.linspace(0, 2 * np.pi, 17)
    np.savez(tmp_path / "a.npz", t=T, x=x, u=np.sin(x + T[:, None]), u_sd=np.full((6, 17), 0.1))
    data = load(tmp_path / "a.npz", boundary="periodic", sigma="u_sd")
    np.testing.assert_array_equal(data.sigma, np.full((1, 6, 1, 16), 0.1), strict=True)
