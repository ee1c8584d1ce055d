import numpy as np
import pytest

import percnn_jax as pj
from experiments.beyond.equations import error_of
from percnn_jax._tasks.discovery.terms import Request
from percnn_jax._tasks.stated.apparatus import Apparatus


def flux(line, b, q):
    return line.d(b * line.d(q, 1), 1)


@pytest.fixture(scope="module")
def uptake(line):
    start = 0.05 + line.bump(height=3.0) + line.bump(22.0, 1.0)
    return line.data(line.solve(lambda u, t: 0.3 * line.d(u, 2) - 0.6 * u / (0.25 + u), start))


def test_saturating_kinetics_come_with_their_constant_and_read_back(uptake, tmp_path):
    result = pj.discover(uptake)
    assert error_of(result, "u_t = 0.3*lap(u) - 0.6*u/(0.25 + u)") < 0.05
    assert result.warnings == ()
    low, high = result.intervals["K in u/(K + u) of u"]
    assert low < 0.25 < high < 0.3
    assert result.term_intervals["u"].keys() == result.terms["u"].keys()
    assert all(result.probabilities["u"][term] > 0.9 for term in result.terms["u"])
    assert pj.PDE(result.text(), result.grid).coefficients == ()
    result.save(tmp_path)
    assert pj.load(tmp_path).probabilities == result.probabilities


def test_taxis_is_a_flux_and_equal_rates_are_shared(line):
    def rates(u, v, t):
        return 0.3 * line.d(u, 2) - 1.5 * flux(line, u, v) - u * v / 4, line.d(v, 2) + u * v / 4

    start = [0.4 + line.bump() + line.bump(24.0), 0.1 + line.bump(15.0, 1.2) + line.bump(3.0)]
    result = pj.discover(line.data(line.solve(rates, start), noise=0.01))
    truth = "u_t = 0.3*lap(u) - 1.5*div(u*grad(v)) - 0.25*u*v; v_t = lap(v) + 0.25*u*v"
    assert error_of(result, truth) < 0.03
    assert result.terms["u"]["u*v"] == pytest.approx(-result.terms["v"]["u*v"], rel=1e-9)


def test_a_wave_is_of_second_order_in_time(line):
    times = np.linspace(0, 10, 26)
    frames = line.solve(lambda u, w, t: (w, line.d(u, 2) - w / 5), [line.bump(), 0 * line.x], times)
    values, units = line.data(frames[:, :1], times=times).values, {"t": "s", "x": "mm"}
    result = pj.discover(pj.Data(values, t=times, x=line.x, boundary="periodic", units=units))
    assert error_of(result, "u_tt = lap(u) - 0.2*u_t") < 0.03
    assert (result.units["u_t: lap(u)"], result.units["u_t: u_t"]) == ("mm^2/s^2", "1/s")
    assert result.warnings == ()


def test_a_measured_input_becomes_a_term_and_an_idle_one_does_not(line):
    times, light = np.linspace(0, 8, 25), np.linspace(0, 8, 200)
    frames = line.solve(
        lambda u, t: 0.5 * line.d(u, 2) - 0.2 * u + 0.3 * np.sin(1.3 * t),
        line.bump(height=2),
        times,
    )
    data = line.data(frames, times=times)
    inputs = {
        "light": ({"t": light}, np.sin(1.3 * light)),
        "hum": ({"t": light}, np.cos(3 * light)),
    }
    lit = pj.Data(data.values, t=times, x=line.x, boundary="periodic", inputs=inputs)
    assert error_of(pj.discover(lit), "u_t = 0.5*lap(u) - 0.2*u + 0.3*light") < 0.03


def test_a_source_with_no_formula_is_returned_as_a_function(line):
    source = line.bump(6.0, 0.3) - line.bump(17.0, 0.2) + line.bump(24.0, 0.4)
    start = np.sin(2 * np.pi * line.x / 8) + line.bump()
    result = pj.discover(line.data(line.solve(lambda u, t: line.d(u, 2) / 2 + source, start)))
    assert result.terms["u"] == pytest.approx({"lap(u)": 0.5, "f": 1.0}, rel=0.03)
    found = result.functions["f"]
    assert found.arguments == ("x",)
    assert np.abs(found(line.x) - source).max() < 0.03
    assert np.mean((found.low < source) & (source < found.high)) > 0.8
    assert not result.errors and result.metrics["misfit"] < 0.025


def test_a_source_that_has_a_formula_is_returned_as_that(line):
    source, start = line.bump(20.0, 0.3), np.sin(2 * np.pi * line.x / 8) + line.bump()
    result = pj.discover(line.data(line.solve(lambda u, t: line.d(u, 2) / 2 + source, start)))
    assert (result.functions, result.warnings) == ({}, ())
    assert any(each["rule"] == "formula" and each["accepted"] for each in result.decisions)
    found = pj.PDE(result.text(), result.grid)({}, np.zeros((1, len(line.x))), 0.0)
    np.testing.assert_allclose(found[0], source, atol=0.01)


def test_the_terms_are_chosen_on_a_finer_grid_where_the_grids_error_shows(line):
    """At second order, the stencil damps the shortest of these waves 8% too little."""
    start = np.sin(2 * np.pi * line.x / 3.2) + np.sin(2 * np.pi * line.x / 8) + line.bump()
    frames = line.solve(lambda u, t: line.d(u, 2) / 10, start)
    result = pj.discover(line.data(frames, noise=0.005), order=2)
    assert result.terms["u"] == pytest.approx({"lap(u)": 0.1}, rel=0.035)
    assert any(each["rule"] == "resolution" and each["accepted"] for each in result.decisions)


@pytest.mark.parametrize(("cells", "low", "high"), [(14, 300, 1200), (20, 600, 2400)])
def test_a_short_rough_record_gets_the_plain_equation_and_says_so(outside_data, cells, low, high):
    """In the second, terms such as sin(K*u) can leave white residuals."""
    path = outside_data / "scratch_assay" / f"CellDensity_{cells}.csv"
    read = pj.load_data(path, boundary="neumann", fields=["AvgDens"])
    axes = {"t": read.t[:-1], "x": read.coordinates[0]}
    result = pj.discover(pj.Data(read.values[0, :-1], **axes, boundary="neumann"))
    (terms,) = result.terms.values()
    growth, crowding, diffusion = (terms[t] for t in ("u", "u**2", "lap(u)"))
    assert len(terms) == 3 and growth > 0 > crowding and low < diffusion < high
    assert any("a description and not a law" in warning for warning in result.warnings)


def test_a_rim_keeps_out_the_terms_that_it_cannot_bound():
    values = np.random.default_rng(0).random((7, 1, 12, 12))
    values[..., :3, :3] = np.nan
    axes = {"t": np.arange(7), "x": np.arange(12), "y": np.arange(12)}

    def terms(**options):
        data = pj.Data(values, **axes, boundary="neumann", **options)
        setup = Apparatus(1, 4, None, (), None, None).set_up("discover", data, None)
        library = Request(None, None, (), None, None, True, True).library_for(setup)
        return {str(term.expression) for term in library.terms}

    assert "u_xxx" in terms() - terms(mask="nan")


def test_one_mode_cannot_tell_diffusion_from_decay():
    t, x = np.linspace(0, 1, 21), np.linspace(0, 1, 41)
    values = np.outer(np.exp(-(0.1 * np.pi**2 + 0.3) * t), np.sin(np.pi * x))
    result = pj.discover(pj.Data({"u": values}, t=t, x=x, boundary="dirichlet"))
    assert any("cannot tell" in each and "lap(u)" in each for each in result.warnings)
    assert "finer features" in result.alternatives[0]["test"]
    chances = result.probabilities["u"]
    assert (chances["u"], chances["lap(u)"]) == pytest.approx((0.5, 0.5), abs=0.15)


def test_fit_finds_an_anisotropy_that_leaves_no_visible_pattern():
    k = np.meshgrid(*[2 * np.pi * np.fft.fftfreq(16)] * 2, indexing="ij")
    random, t = np.random.default_rng(0), np.linspace(0, 4, 13)
    modes = np.fft.fft2(random.standard_normal((16, 16))) * np.exp(-(k[0] ** 2) - k[1] ** 2)
    decay = np.exp(-t[:, None, None] * (0.48 * k[0] ** 2 + 0.4 * k[1] ** 2))
    frames = np.fft.ifft2(modes * decay).real
    values = frames + 0.06 * frames.std() * random.standard_normal(frames.shape)
    data = pj.Data({"u": values}, t=t, x=np.arange(16), y=np.arange(16), boundary="periodic")
    terms = pj.fit(data, degree=1).terms["u"]
    assert terms["u_xx"] / terms["u_yy"] == pytest.approx(1.2, abs=0.06)
