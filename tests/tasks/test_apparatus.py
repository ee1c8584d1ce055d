"""Edges, walls, sensors, regions, inputs and starts, against solutions in closed form."""

import numpy as np
import pytest
from scipy.special import erf, erfc

import percnn_jax as pj

HEAT = "u_t = D*lap(u)"


def noisy(values, level=0.005, seed=0):
    return values + level * np.random.default_rng(seed).standard_normal(np.shape(values))


def assert_covers(result, truth, width):
    """Each interval holds the truth, and is narrower than that share of it."""
    for name, value in truth.items():
        low, high = result.intervals[name]
        assert low < value < high < low + width * abs(value), name
    assert result.warnings == ()


def thermal_wave(t, x):
    """A rod with D = 0.5, whose end at 0 swings as 2 + sin(t)."""
    return 2 + np.exp(-x) * np.sin(t[:, None] - x)


PROBES, TIMES = np.array([0.2, 0.45, 0.9, 1.3, 2.1]), np.linspace(0, 10, 31)


def rod(boundary, **options):
    values = noisy(thermal_wave(TIMES, PROBES))
    return pj.Data({"u": values}, t=TIMES, x=PROBES, boundary=boundary, **options)


@pytest.fixture(scope="module")
def driven():
    inputs = {"bath": ({"t": np.linspace(0, 10, 200)}, np.sin(np.linspace(0, 10, 200)))}
    data = rod("x- = dirichlet(2 + A*bath), x+ = open", extent=[(0, 2.1)], inputs=inputs)
    return pj.identify(data, HEAT)


def test_uneven_probes_between_a_measured_wall_and_an_open_end(driven):
    assert_covers(driven, {"D": 0.5, "A": 1.0}, 0.06)
    edge = driven.functions["edge_u_xhigh"]
    truth = thermal_wave(edge.points[0], 2.1)[:, 0]
    assert np.mean((edge.low < truth) & (truth < edge.high)) > 0.8
    assert np.median(edge.high - edge.low) < 0.015
    assert np.std(driven.fitted()[0, :, 0] - thermal_wave(TIMES, PROBES)) < 0.003


def test_a_prediction_says_what_it_assumed_or_takes_it_from_the_user(driven, tmp_path):
    driven.save(tmp_path)
    result, later = pj.load(tmp_path), np.linspace(10, 14, 81)
    np.testing.assert_array_equal(result.fitted(), driven.fitted())
    np.testing.assert_array_equal(
        result.data.inputs["bath"].values, driven.data.inputs["bath"].values
    )
    assert result.functions["edge_u_xhigh"](3.3) == driven.functions["edge_u_xhigh"](3.3)
    x = result.grid.coordinates[0]
    with pytest.warns(UserWarning, match="keeps its last value"):
        steady = result.predict(40.0, inputs={"edge_u_xhigh": 2.0})[0, 0]
    np.testing.assert_allclose(steady, 2 + np.sin(10) * (1 - x / 2.1), atol=0.01)
    given = {"bath": np.sin(later), "edge_u_xhigh": thermal_wave(later, 2.1)[:, 0]}
    frames = result.predict([5, 14], inputs={n: ({"t": later}, v) for n, v in given.items()})
    np.testing.assert_allclose(frames[:, 0], thermal_wave(np.array([5, 14]), x), atol=0.015)
    with pytest.raises(pj.InputError, match="There are: bath, edge_u_xhigh"):
        result.predict(5, inputs={"D": 1.0})


def test_a_wall_that_is_an_unknown_function_of_time():
    x = np.linspace(0.25, 7, 28)
    walls, values = "x- = dirichlet(g), x+ = dirichlet(2)", noisy(thermal_wave(TIMES, x))
    data = pj.Data({"u": values}, t=TIMES, x=x, boundary=walls, extent=[(0, 7)])
    result = pj.identify(data, HEAT, varying=["g(t)"])
    assert_covers(result, {"D": 0.5}, 0.1)
    np.testing.assert_allclose(
        result.functions["g"](TIMES[2:-1]), 2 + np.sin(TIMES[2:-1]), atol=0.03
    )


def test_one_probe_and_a_known_start_on_a_grid_that_refines_itself():
    t, x = np.linspace(0, 24, 49), 8.0  # The solution of Ogata and Banks (1961).
    spread = np.sqrt(4 * 0.4 * t + 1e-30)
    u = (erfc((x - 0.7 * t) / spread) + np.exp(0.7 * x / 0.4) * erfc((x + 0.7 * t) / spread)) / 2
    walls = "x- = dirichlet(1), x+ = neumann"
    data = pj.Data({"u": noisy(u)[:, None]}, t=t, x=[x], boundary=walls, extent=[(0, 30)])
    result = pj.identify(data, f"{HEAT} - w*u_x", initial={"u": 0})
    assert_covers(result, {"D": 0.4, "w": 0.7}, 0.1)
    checks = [each["accepted"] for each in result.decisions if each["rule"] == "grid"]
    assert not checks[0] and checks[-1]


def test_one_snapshot_of_a_step_at_an_unknown_place():
    x = np.linspace(100, 140, 81)
    u = 3 + (1 + erf((x - 117.3) / np.sqrt(4 * 0.8 * 10))) / 2
    data = pj.Data({"u": noisy(u, 2e-4)[None]}, t=[10], x=x, boundary="neumann")
    result = pj.identify(data, HEAT, initial={"u": "base + step(x - x0)"}, start_time=0)
    # The step's own width moves D by more than this noise does, and the interval allows for it.
    assert_covers(result, {"D": 0.8, "x0": 117.3, "base": 3.0}, 0.015)
    assert result.predict(0)[0, 0, [20, 50]] == pytest.approx([3, 4], abs=0.01)


@pytest.mark.parametrize(("geometry", "power"), [("radial", 1.0), ("spherical", 1.5)])
def test_a_spreading_disc_or_ball(geometry, power):
    r, t = np.linspace(0, 10, 31), np.linspace(0, 3, 10)[:, None]
    u = (2 + t) ** -power * np.exp(-(r**2) / (4 * 0.45 * (2 + t)))
    data = pj.Data({"u": noisy(u, 0.001)}, t=t[:, 0], x=r, boundary="neumann", geometry=geometry)
    assert_covers(pj.identify(data, HEAT), {"D": 0.45}, 0.06)


@pytest.mark.parametrize("refine", [1, 2])
def test_two_chambers_that_a_mask_keeps_apart(refine):
    x, t = np.arange(25) + 0.5, np.linspace(0, 8, 9)[:, None]
    left = 1 + np.exp(-0.6 * (np.pi / 12) ** 2 * t) * np.cos(np.pi * x / 12)
    right = 3 + np.exp(-0.6 * (np.pi / 6) ** 2 * t) * np.cos(np.pi * (x - 13) / 6)
    u = noisy(np.where(x < 12, left, np.where(x > 13, right, np.nan)))
    data = pj.Data({"u": u}, t=t[:, 0], x=x, boundary="neumann", mask="nan")
    result = pj.identify(data, HEAT, refine=refine)
    assert_covers(result, {"D": 0.6}, 0.03)
    last = result.predict(2000.0, initial=u[:1])[0, 0]
    assert np.isnan(last).sum() == refine
    assert last[[0, -1]] == pytest.approx([1, 3], abs=0.005)


def test_scattered_sensors_in_two_dimensions():
    random, t = np.random.default_rng(1), np.linspace(0, 4, 9)
    x, y = np.sort(random.uniform(0, 6, 30)), np.sort(random.uniform(0, 4, 30))
    waves = [(np.pi / 6, np.pi / 4), (np.pi / 3, 0.0)]
    u = sum(
        np.exp(-0.3 * (a**2 + b**2) * t)[:, None, None] * np.outer(np.cos(a * x), np.cos(b * y))
        for a, b in waves
    )
    values = np.where(np.eye(30)[random.permutation(30)], noisy(u), np.nan)
    data = pj.Data({"u": values}, t=t, x=x, y=y, boundary="neumann", extent=[(0, 6), (0, 4)])
    assert_covers(pj.identify(data, HEAT, points=[16, 12]), {"D": 0.3}, 0.06)


def test_a_damped_wave_stays_keyed_by_its_field(tmp_path):
    x, t = np.arange(32) * np.pi / 16, np.linspace(0, 6, 31)

    def wave(t):
        modes = ((k, np.sqrt(0.81 * k**2 - 0.01)) for k in (1, 2))
        return sum(np.exp(-0.1 * t[:, None]) * np.cos(k * x - w * t[:, None]) for k, w in modes)

    data = pj.Data({"u": noisy(wave(t), 0.02)}, t=t, x=x, boundary="periodic")
    pj.identify(data, "u_tt = c**2*lap(u) - g*u_t", bounds={"c": (0, 9)}).save(tmp_path)
    result = pj.load(tmp_path)
    assert_covers(result, {"c": 0.9, "g": 0.2}, 0.03)
    assert (result.fields, result.time_orders) == (("u",), {"u": 2})
    assert result.text().startswith("u_tt = ") and set(result.terms["u"]) == {"lap(u)", "u_t"}
    np.testing.assert_allclose(result.predict(9.0)[0], wave(np.array([9.0])), atol=0.02)


@pytest.fixture(scope="module")
def cropped(line):
    frames = line.fisher(0.1 + line.bump(10, 1.4) + line.bump(23, 0.6))[..., 24:44]
    return noisy(frames), {"t": line.times, "x": line.x[:20]}


def test_a_closed_wall_on_a_cropped_view_names_the_flag(cropped):
    data = pj.Data(cropped[0], **cropped[1], boundary="neumann")
    result = pj.identify(data, f"{HEAT} + r*u - c*u**2")
    assert any("worst at x-" in w and "--boundary open" in w for w in result.warnings)


def test_fit_and_discover_work_with_open_edges(cropped):
    data = pj.Data(cropped[0], **cropped[1], boundary="open")
    assert pj.fit(data).metrics["rmse"]["u"] < 0.005
    found = pj.discover(data)
    assert found.terms["u"] == pytest.approx({"lap(u)": 0.5, "u": 1.0, "u**2": -1.0}, rel=0.1)


def test_fit_learns_the_coefficient_of_a_wall():
    x = np.linspace(0, 8, 41)
    walls = "x- = dirichlet(2 + A*sin(t)), x+ = dirichlet(2)"
    data = pj.Data({"u": noisy(thermal_wave(TIMES, x))}, t=TIMES, x=x, boundary=walls)
    result = pj.fit(data, degree=1)
    assert result.coefficients == pytest.approx({"A": 1.0}, rel=0.01)
    assert result.terms["u"]["lap(u)"] == pytest.approx(0.5, rel=0.03)


SHORT = {"bath": ({"t": np.linspace(0, 5, 50)}, np.zeros(50))}
WHOLE = {"bath": ({"t": TIMES}, TIMES)}


@pytest.mark.parametrize(
    ("inputs", "options", "message"),
    [
        (SHORT, {}, "needed from 0 to 10"),
        (WHOLE, {}, "bath stands in no equation"),
        (WHOLE, {"varying": ["bath(t)"]}, "cannot also vary"),
        ({}, {"varying": ["D(w)"]}, "depend on up to three of u, x, t"),
        ({}, {"varying": ["D(u"]}, r"as in D\(u\)"),
        ({}, {"varying": ["D(u)", "D(t)"]}, "twice"),
        ({}, {"start_time": 1.0, "initial": {"u": 0}}, "must not come after"),
        ({}, {"start_time": -1.0}, "needs the state"),
        ({}, {"initial": {"u": "2*u"}}, "cannot hold the field u"),
        ({}, {"points": 2}, "at least 4"),
        ({}, {"refine": "auto", "initial": {"u": np.ones(33)}}, "tied to one grid"),
    ],
)
def test_bad_input(inputs, options, message):
    with pytest.raises(pj.InputError, match=message):
        pj.identify(rod("open", inputs=inputs), HEAT, **options)


def test_one_snapshot_needs_a_start():
    data = pj.Data({"u": PROBES[None]}, t=[1], x=PROBES, boundary="neumann")
    with pytest.raises(pj.InputError, match=r"only one snapshot.*--start-time"):
        pj.identify(data, HEAT)


def test_short_pulses_in_a_log_that_runs_on_for_a_month(tmp_path):
    x, t = np.arange(16) * np.pi / 8, np.linspace(0, 4, 11)
    on = np.array([0.53, 1.37, 2.71])
    corners = np.concatenate([[0], (on[:, None] + [0, 0.01, 0.2, 0.21]).ravel(), [720]])
    log = ({"t": corners}, np.array([0, *[0, 1, 1, 0] * 3, 0]))
    heat = (t[:, None] - on - 0.005).clip(0, 0.2).sum(axis=1)
    u = 0.5 * heat[:, None] + np.exp(-0.3 * t[:, None]) * np.cos(x)
    data = pj.Data({"u": noisy(u)}, t=t, x=x, boundary="periodic", inputs={"I": log})
    pj.identify(data, f"{HEAT} + a*I").save(tmp_path)
    result = pj.load(tmp_path)
    assert_covers(result, {"D": 0.3, "a": 0.5}, 0.05)
    np.testing.assert_allclose(result.predict(t)[:, 0], u, atol=0.01)
