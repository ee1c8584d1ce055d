"""No answer depends on the units, or on where time and position are counted from."""

from functools import cache
from typing import NamedTuple

import jax
import numpy as np
import pytest

import percnn_jax as pj
from experiments.scoreboard.inverse import CLOSED, Cells, Experiment, held
from percnn_jax._posterior.devices import in_double, precision
from percnn_jax._tasks.stated.statement import Statement

CELLS = Cells(0, 2)
TIMES = np.linspace(0, 4, 17)


class Units(NamedTuple):
    time: float = 1.0
    length: float = 1.0
    field: float = 1.0
    first_time: float = 0.0
    first_place: float = 0.0

    @classmethod
    def drawn(cls, seed, decades=18, shift=300):
        random = np.random.default_rng(seed)
        time, length, field = 10 ** random.uniform(-decades, decades, 3)
        return cls(time, length, field, *(random.uniform(-shift, shift, 2) * [time, length]))

    def converted(self, values, dimensions):
        """A dimension is the powers of time, length and the field, or `t` or `x` for a place."""

        def convert(value, dimension):
            if dimension == "t":
                return self.first_time + value * self.time
            if dimension == "x":
                return self.first_place + value * self.length
            return value * np.prod(np.power(self[:3], dimension))

        return {name: convert(value, dimensions[name]) for name, value in values.items()}


def forced(t, u):
    source = 1.5 * np.sin(3 * t) * np.exp(-((CELLS.x - 1.2) ** 2) / 0.1)
    return 0.08 * CELLS.lap(u) + source + 0.3 * (t > 2.1)


def consumed(t, u):
    return 0.1 * CELLS.lap(u, held(1.4), CLOSED) - 0.5 * u / (0.3 + u)


def grown(t, u):
    return 0.05 * CELLS.lap(u) + 0.9 * u * (1 - u / 1.3)


START = [0.2 + CELLS.bump(0.7, 0.4)]
KINDS = {
    "functions": (
        "u_t = D*lap(u) + A*sin(w*(t - {first_time}))*exp(-(x - x0)**2/s) + B*step(t - t0)",
        "neumann",
        forced,
        {"D": 0.08, "A": 1.5, "w": 3, "x0": 1.2, "s": 0.1, "B": 0.3, "t0": 2.1},
    ),
    "wall": (
        "u_t = lap(u)/R - V*u/(K + u)",
        "x- = dirichlet(g), x+ = neumann",
        consumed,
        {"R": 10, "V": 0.5, "K": 0.3, "g": 1.4},
    ),
    "observed": (
        "u_t = D*lap(u) + r*u*(1 - u/K)",
        "neumann",
        grown,
        {"D": 0.05, "r": 0.9, "K": 1.3, "c": 0.4},
    ),
}
DIMENSIONS = {
    **dict.fromkeys(["A", "B", "V"], (-1, 0, 1)),
    **dict.fromkeys(["w", "r"], (-1, 0, 0)),
    **dict.fromkeys(["K", "g", "c"], (0, 0, 1)),
    **{"D": (-1, 2, 0), "R": (1, -2, 0), "s": (0, 2, 0), "x0": "x", "t0": "t"},
}


@cache
def readings(kind):
    *_, rates, truth = KINDS[kind]
    experiment = Experiment("", "neumann", truth, CELLS, CELLS.spread(20), TIMES, START, rates)
    return experiment.data(0).values[0, :, 0] + truth.get("c", 0)


def stated(kind, units):
    equation, boundary, *_ = KINDS[kind]
    t = units.first_time + units.time * TIMES
    x, *ends = (units.first_place + units.length * x for x in (CELLS.spread(20), 0, 2))
    name, options = ("I", {"observe": "I = u + c"}) if kind == "observed" else ("u", {})
    data = pj.Data({name: units.field * readings(kind)}, t=t, x=x, boundary=boundary, extent=[ends])
    return data, equation.format(first_time=repr(float(units.first_time))), options


@cache
def identified(kind, units=None):
    data, equation, options = stated(kind, units or Units())
    return pj.identify(data, equation, **options)


@pytest.mark.parametrize("kind", KINDS)
def test_the_draws_follow_the_units_and_span_the_truth(kind):
    def draws(units):
        data, equation, options = stated(kind, units)
        statement = Statement(equation, **options)
        setup = statement.apparatus.set_up("identify", data, None, statement.equations)
        with precision(double=True):
            scales = statement.beginning(setup).scales
        return dict(zip(scales.names, scales.draw(200).T))

    plain, truth = draws(Units()), KINDS[kind][-1]
    for name, value in truth.items():
        assert np.quantile(plain[name], 0.02) < value < np.quantile(plain[name], 0.98), name
    for units in map(Units.drawn, range(3)):
        expected = units.converted(plain, DIMENSIONS)
        for name, values in draws(units).items():
            np.testing.assert_allclose(values, expected[name], rtol=1e-6, err_msg=name)


def assert_follows(kind, units, other, tolerance):
    """The tolerance is a share of the interval's width."""
    plain = identified(kind)
    assert [*other.errors] == [*plain.errors]
    # With an unknown background, growth from zero to K is also a decay from -K to zero.
    for result in (plain, other):
        assert len(result.warnings) == len(result.rivals) == (kind == "observed")
    for name, value in KINDS[kind][-1].items():
        found = np.array([plain.coefficients[name], *plain.intervals[name]])
        assert abs(found[0] - value) < found[2] - found[1], name
        expected = units.converted({name: found}, DIMENSIONS)[name]
        actual = [other.coefficients[name], *other.intervals[name]]
        np.testing.assert_allclose(actual, expected, 0, tolerance * np.ptp(expected), err_msg=name)


@pytest.mark.parametrize(("seed", "kind"), [*enumerate(KINDS)])
def test_the_answer_follows_the_units(seed, kind):
    units = Units.drawn(seed)
    assert_follows(kind, units, identified(kind, units), 1e-3)


@pytest.fixture
def without_float64(monkeypatch):
    for kind in KINDS:
        identified(kind)
    monkeypatch.setattr(jax, "enable_x64", lambda _, switch=jax.enable_x64: switch(False))


@pytest.mark.parametrize(("seed", "kind"), [*enumerate(KINDS)])
def test_the_answer_follows_the_units_in_float32(seed, kind, without_float64):
    units = Units.drawn(seed, decades=6, shift=100)
    other = identified(kind, units)
    assert other.settings["precision"] == "float32"
    assert_follows(kind, units, other, 0.1)


@pytest.mark.parametrize(
    ("kind", "units"),
    [*zip(KINDS, (Units(1e18, 1e-18, 1e-18), Units(1e-18, 1e18, 1e18), Units(1e18, 1e18, 1e-18)))],
)
def test_the_host_takes_what_the_device_s_float32_cannot_hold(kind, units, monkeypatch):
    identified(kind)
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    with precision(double=True):
        assert not in_double()
    data, equation, options = stated(kind, units)
    t, x, values = (np.float32(own) for own in (data.t, *data.coordinates, data.values[0, :, 0]))
    data = pj.Data({data.fields[0]: values}, t=t, x=x, boundary=data.boundary, extent=data.extent)
    other = pj.identify(data, equation, **options)
    assert_follows(kind, units, other, 0.1)
    assert np.abs(other.fitted() - data.values).max() < 0.2 * data.values.std()


@pytest.mark.parametrize("units", [Units(time=1e18), Units(length=1e-18), Units(field=1e18)])
def test_without_any_float64_such_units_are_refused(units, without_float64):
    with pytest.raises(pj.InputError, match="only float32"):
        identified("wall", units)


@pytest.mark.parametrize(("origin", "double"), [(0, False), (5e6, True)])
def test_a_large_grid_gets_float64_far_from_the_origin(origin, double):
    x, u = origin + np.arange(64.0), np.random.default_rng(0).standard_normal((3, 64, 64))
    data = pj.Data({"u": u}, t=np.arange(3), x=x, y=x, boundary="neumann")
    assert Statement("u_t = D*lap(u)").apparatus.set_up("identify", data, None).double == double
