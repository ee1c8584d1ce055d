import numpy as np
import pytest

from percnn_jax._data.contradictions import boundary_warnings
from percnn_jax._data.describe import describe
from percnn_jax._data.inputs import as_input, check_spans
from percnn_jax._data.measurements import Data, conditions_of
from percnn_jax._data.noise import estimate_noise
from percnn_jax._errors import InputError
from percnn_jax._numerics.boundaries import CLOSED, OPEN

T = np.linspace(0, 1, 20)
X = (np.arange(32) + 0.5) / 32


def at(x, t=T, boundary="neumann", **options):
    u = np.sin(2 * np.pi * (np.array(x) - np.array(t)[:, None] / 3))
    return Data({"u": u}, t=t, x=x, boundary=boundary, **options)


@pytest.mark.parametrize(
    "x, extent, regular, fills, wall, spacing",
    [
        ([0.1, 0.17, 0.55, 0.9], None, False, False, "point", 0.8 / 3),
        ([0.1, 0.7, 2.3], None, False, False, "point", 1.1),
        ([0.4], (0, 3), False, False, "point", 3),
        ([0.4, 1], (0, 3), False, False, "point", 0.6),
        ([0.2, 0.5, 0.9, 1.2], (0, 1.5), False, False, "point", 1 / 3),
        ([0.1, 0.2, 0.3, 0.4], (0, 0.4), True, True, "point", 0.1),
        (X, (0, 1), True, True, "face", 1 / 32),
        (X, (0, 2), True, False, "point", 1 / 32),
    ],
)
def test_sensors_stay_where_they_are(x, extent, regular, fills, wall, spacing):
    data = at(x, extent=extent)
    np.testing.assert_allclose(data.coordinates[0], x, atol=1e-12)
    assert (data.regular, data.fills_domain, data.wall) == (regular, fills, wall)
    assert data.extent == (extent or (x[0], x[-1]),)
    assert data.spacing == pytest.approx((spacing,))
    assert boundary_warnings(data) == [] or fills
    assert describe(data)[1].startswith("Grid" if regular else "Sensors")


def test_a_stated_period_takes_any_sensors_and_counts_its_end_once():
    ring = {"boundary": "periodic", "extent": [(0, 1)]}
    assert not at([0.1, 0.17, 0.6], **ring).fills_domain
    assert not at(X[:9], **ring).fills_domain
    assert at(np.linspace(0, 1, 33), **ring).shape == (32,)
    with pytest.raises(InputError, match="must be 1 long"):
        at(np.arange(32) / 32, boundary="periodic", extent=[(0, 31 / 32)])


def test_one_snapshot_is_described():
    data = at(X, t=[5.0])
    assert "Times: 1 snapshot, at 5" in describe(data)
    assert boundary_warnings(data) == []


def test_a_mask_follows_its_points_and_blanks_the_rest():
    x = np.delete(X, 20)[::-1]
    data = at(x, mask=x > 0.25, boundary="neumann, rim = dirichlet(1)")
    np.testing.assert_array_equal(data.mask, X > 0.25)
    assert np.isnan(data.values[..., :8]).all()
    again = Data(data.values, t=T, x=X, boundary="neumann", mask="nan")
    np.testing.assert_array_equal(again.mask, (X > 0.25) & (X[20] != X))
    assert "Missing: none" in describe(again)


def test_a_radius_needs_no_wall_at_its_centre():
    disc = at(X, boundary="x+ = open", geometry="radial")
    assert conditions_of(disc).of("u") == ((CLOSED, OPEN),)
    assert boundary_warnings(disc) == []
    assert "hollow" in at(X + 1, geometry="radial").notes[-1]


def test_a_cropped_view_is_told_to_open_its_edges():
    assert "'x+ = open'" in boundary_warnings(at(X / 2, t=3 * T))[1]
    assert "'x = open'" in boundary_warnings(at(X / 2, boundary="periodic"))[0]
    assert boundary_warnings(at(X / 2, boundary="x- = open, x+ = dirichlet(A*t)")) == []


def test_an_input_is_put_in_order_and_its_gaps_are_filled():
    t = np.array([3.0, 0, 1, 4, 9])
    light = np.outer([2, 1], t)
    light[0, 2], light[:, 4] = np.nan, np.nan
    data = at(X, inputs={"light": ({"x": [1, 0], "t": t}, light), "k": 2})
    axes, values = data.inputs["light"]
    assert list(axes) == ["t", "x"]
    np.testing.assert_allclose(values, np.outer([0, 1, 3, 4], [1, 2]))
    assert "1 missing value(s) of the input 'light' were interpolated." in data.notes
    assert data.inputs["k"] == ({}, 2)


def test_an_input_must_span_the_record_to_within_a_step():
    current = as_input("I", ({"t": T}, T))
    check_spans("I", current, -0.05, 1.05)
    with pytest.raises(InputError, match="runs from t = 0 to 1"):
        check_spans("I", current, 0, 1.2)


@pytest.mark.parametrize("times, sensors", [(8, 40), (1, 80), (80, 1)])
def test_noise_is_found_among_few_neighbours(times, sensors):
    rng = np.random.default_rng(0)
    t, x = np.linspace(0, 1, times), np.sort(rng.random(times * sensors if sensors > 1 else 1))
    u = np.sin(5 * x + 3 * t[:, None]) + 0.02 * rng.standard_normal((times, len(x)))
    if sensors > 1:
        u[rng.permutation(len(x)) % times != np.arange(times)[:, None]] = np.nan
    assert estimate_noise(u[None, :, None], (t, x)) == pytest.approx(0.02, rel=0.3)
    assert estimate_noise(u[None, :, None]) == pytest.approx(0.025, abs=0.01)
