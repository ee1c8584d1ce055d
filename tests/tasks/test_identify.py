import numpy as np
import pytest

import percnn_jax as pj

FISHER = "u_t = D*lap(u) + r*u - c*u**2"


def assert_found(result, truth, rel):
    assert {name: result.coefficients[name] for name in truth} == pytest.approx(truth, rel=rel)


def test_intervals_hold_the_truth_about_as_often_as_they_claim(line):
    truth, frames, scores = {"D": 0.5, "r": 1.0, "c": 1.0}, line.fisher(), []
    for seed in range(10):
        result = pj.identify(line.data(frames, noise=0.05, seed=seed), FISHER)
        scores += [
            (result.coefficients[name] - truth[name]) / (np.ptp(span) / 3.92)
            for name, span in result.intervals.items()
        ]
    assert 0.6 < np.sqrt(np.mean(np.square(scores))) < 1.5


def test_an_interval_that_is_mostly_the_grids_error_says_so():
    """The stencil damps one wave too little, which a larger D makes up for without a trace."""
    x, t = np.arange(8) * np.pi / 4, np.linspace(0, 1, 6)
    u = np.exp(-4 * 0.3 * t[:, None]) * np.sin(2 * x)
    u += np.random.default_rng(0).normal(0, 0.002, u.shape)
    data = pj.Data({"u": u}, t=t, x=x, boundary="periodic")
    result = pj.identify(data, "u_t = D*lap(u)", refine=2, order=2)
    assert result.intervals["D"][0] < 0.3 < result.intervals["D"][1]
    assert result.errors["grid"]["size"] == pytest.approx(3 / 4 * (np.pi / 4) ** 2 / 12, rel=0.1)
    assert not result.warnings


def test_coefficients_nine_orders_apart_with_no_guess(line):
    frames = line.fisher() * 1e-3
    data = pj.Data(frames, t=line.times, x=line.x * 1e-3, boundary="periodic")
    assert_found(pj.identify(data, FISHER), {"D": 5e-7, "r": 1.0, "c": 1e3}, rel=2e-3)


def test_saturation_nonlinear_diffusion_and_forcing(line):
    wave = np.sin(2 * np.pi * line.x / 32)

    def rates(u, t):
        return 0.3 * line.d(u**2, 2) - 0.8 * u / (0.4 + u) + 0.6 * (1 + wave * np.cos(1.5 * t) / 2)

    data = line.data(line.solve(rates, 0.3 + line.bump(height=2)), noise=0.01)
    text = "u_t = D*lap(u**2) - a*u/(K + u) + s*(1 + sin(2*pi*x/32)*cos(w*t)/2)"
    result = pj.identify(data, text, fixed={"pi": np.pi}, bounds={"K": (0, np.inf), "w": (0, 6)})
    assert_found(result, {"D": 0.3, "a": 0.8, "K": 0.4, "s": 0.6, "w": 1.5}, rel=0.05)


def test_a_field_that_is_never_measured(line):
    times = np.linspace(0, 12, 25)

    def rates(u, v, t):
        return 0.5 * line.d(u, 2) + u - u**3 - v, 0.4 * u - 0.2 * v

    frames = line.solve(rates, [line.bump() - line.bump(22, 0.5), 0.4 * line.bump(16)], times)
    text = ["v_t = a*u - b*v", "u_t = D*lap(u) + u - u**3 - v"]
    result = pj.identify(line.data(frames[:, :1], times=times), text)
    assert result.fields == ("u", "v")
    assert_found(result, {"D": 0.5, "a": 0.4, "b": 0.2}, rel=0.06)
    np.testing.assert_allclose(result.predict(times[-1])[0, 1], frames[-1, 1], atol=0.05)


def test_a_coefficient_that_varies_in_space_with_a_known_start(line):
    rate, start = 1 + 0.3 * np.sin(2 * np.pi * line.x / 32), 0.1 + line.bump()
    frames = line.solve(lambda u, t: 0.5 * line.d(u, 2) + rate * u - u**2, start)
    result = pj.identify(line.data(frames), FISHER, varying=["r"], initial={"u": start})
    np.testing.assert_allclose(result.params["r"], rate, atol=0.03)
    np.testing.assert_allclose(result.predict(0)[0, 0], start, atol=1e-12)


def test_warns_when_two_coefficients_cannot_be_told_apart(line):
    result = pj.identify(line.data(line.fisher()), "u_t = D*lap(u) + a*b*u - u**2")
    assert result.coefficients["a"] * result.coefficients["b"] == pytest.approx(1, rel=0.02)
    assert any("cannot tell a and b apart" in warning for warning in result.warnings)


def test_a_boundary_that_the_data_contradict_gives_a_warning():
    x, t = np.linspace(0, np.pi, 32), np.linspace(0, 1, 6)
    u = np.exp(-t)[:, None] * np.sin(x)
    result = pj.identify(pj.Data({"u": u}, t=t, x=x, boundary="neumann"), "u_t = D*lap(u)")
    assert any("'x- = dirichlet(0)' would fit" in warning for warning in result.warnings)


def test_chaos_is_fitted_in_windows(outside_data):
    path = outside_data / "pde_find" / "kuramoto_sivishinky.mat"
    clean = pj.load_data(path, boundary="periodic", stride=4)
    noise = 0.1 * clean.values.std() * np.random.default_rng(0).standard_normal(clean.values.shape)
    data = pj.Data(clean.values + noise, t=clean.t, x=clean.coordinates[0], boundary="periodic")
    result = pj.identify(data, "u_t = a*u*u_x + b*u_xx + c*u_xxxx")
    assert_found(result, dict.fromkeys("abc", -1.0), rel=0.02)
    assert result.settings["segments"] > 1
    assert any(f"in {result.settings['segments']} time windows" in own for own in result.warnings)
    assert np.std(result.fitted() - clean.values) < 0.5 * noise.std()


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("v_t = D*lap(v)", {}, "have the field u"),
        ("u_t = D*lap(w)", {}, r"\bw\b"),
        ("u_t = lap(u)", {}, "no free coefficient"),
        (FISHER, {"guess": {"d": 1}}, "no coefficient 'd'"),
        (FISHER, {"guess": {"D": np.nan}}, "finite number"),
        (FISHER, {"bounds": {"D": (2, 1)}}, "lower, upper"),
        (FISHER, {"guess": {"D": 5}, "bounds": {"D": (0, 1)}}, "outside its bounds"),
        (FISHER, {"initial": {"u": np.ones(3)}}, r"shape \(64,\)"),
        (FISHER, {"initial": 0}, "initial state by field.*got 0"),
        (FISHER, {"initial": np.ones(64)}, "initial state by field.*got ndarray"),
        (FISHER, {"refine": "fine"}, "refine as a whole number"),
        (FISHER, {"refine": None}, "refine as a whole number"),
        (FISHER, {"order": None}, "order=2 or order=4"),
    ],
)
def test_bad_input(line, text, options, message):
    with pytest.raises(pj.InputError, match=message):
        pj.identify(line.data(line.fisher()), text, **options)


def test_features_that_move_further_than_their_width_between_snapshots(line):
    times, start = np.linspace(0, 6, 5), np.exp(-((line.x - [[6], [19]]) ** 2) / 4).T @ [1, 0.6]
    frames = line.solve(lambda u, t: 0.2 * line.d(u, 2) - 6 * line.d(u, 1), start, times)
    result = pj.identify(line.data(frames, times=times), "u_t = D*lap(u) - w*u_x")
    assert_found(result, {"D": 0.2, "w": 6}, rel=0.03)
    assert not result.warnings


@pytest.mark.parametrize("damping", ["", " + nu*u_xx", " - g*u_xxxx"])
def test_ripples_in_the_start_do_not_pin_the_dispersion_of_a_soliton(damping):
    x, t = np.linspace(-20, 20, 320, endpoint=False), np.linspace(0, 12, 61)
    u = 0.5 / np.cosh((x + 6 - t[:, None]) / 2) ** 2
    u += 0.1 * u.std() * np.random.default_rng(0).standard_normal(u.shape)
    data = pj.Data({"u": u}, t=t, x=x, boundary="periodic")
    result = pj.identify(data, "u_t = -a*u*u_x - b*u_xxx" + damping, errors="white")
    low, high = result.intervals["b"]
    assert low < 1 < high
    # Only the soliton's width shows b. A far narrower interval would come from ripples.
    assert 0.004 < high - low < 0.04
    rules = {decision["rule"] for decision in result.decisions if decision["accepted"]}
    assert ("ripples" in rules) == bool(damping)  # Without any, the text shows that they last.
    assert damping or not result.warnings


def test_a_start_keeps_its_fine_waves_where_they_soon_fade():
    x, t = np.linspace(-20, 20, 160, endpoint=False), np.linspace(0, 6, 13)
    k = 2 * np.pi * np.fft.fftfreq(len(x), x[1] - x[0])
    u = np.fft.ifft(np.fft.fft(np.exp(-(x**2) / 2)) * np.exp((0.2j * k - 1) * k**2 * t[:, None]))
    u = u.real + 0.005 * np.random.default_rng(0).standard_normal(u.shape)
    data = pj.Data({"u": u}, t=t, x=x, boundary="periodic")
    result = pj.identify(data, "u_t = D*u_xx - b*u_xxx", errors="white")
    assert_found(result, {"D": 1.0, "b": 0.2}, rel=0.15)
    assert "ripples" not in {decision["rule"] for decision in result.decisions}


def test_a_lifetime_that_is_roughly_known_gets_the_reciprocal_of_its_rates_interval():
    x, t = np.arange(12.0), np.linspace(0, 1, 5)
    u = np.exp(-t / 20)[:, None, None] * (2 + np.sin(np.add.outer(x, 2 * x) * np.pi / 6))
    u += 0.15 * np.random.default_rng(1).standard_normal(u.shape)
    data = pj.Data({"u": u}, t=t, x=x, y=x, boundary="periodic")
    slow, fast = pj.identify(data, "u_t = -r*u", errors="white").intervals["r"]
    lifetime = pj.identify(data, "u_t = -u/k", errors="white").intervals["k"]
    assert lifetime == pytest.approx((1 / fast, 1 / slow), rel=0.15)


def test_a_start_that_takes_up_noise_does_not_slow_the_decay():
    """In a pair of records with opposite noise, chance cancels and any bias stays."""
    x, t = np.arange(12.0), np.linspace(0, 1, 3)
    u = np.exp(-t)[:, None, None] * np.random.default_rng(0).standard_normal((12, 12))
    noise = 0.4 * np.random.default_rng(1).standard_normal(u.shape)
    pair = [pj.Data({"u": u + s * noise}, t=t, x=x, y=x, boundary="periodic") for s in (1, -1)]
    results = [pj.identify(data, "u_t = -r*u", errors="white") for data in pair]
    assert np.mean([result.plain["r"] for result in results]) < 0.965
    assert np.mean([result.coefficients["r"] for result in results]) == pytest.approx(1, abs=0.025)


@pytest.mark.parametrize("seed", [2, 3, 4])
def test_a_wide_interval_is_corrected_for_that_bias_too(seed):
    random, x, t = np.random.default_rng(100 + seed), np.arange(12.0), np.linspace(0, 1, 5)
    u = np.exp(-t)[:, None, None] * random.standard_normal((12, 12))
    data = pj.Data({"u": u + random.standard_normal(u.shape)}, t=t, x=x, y=x, boundary="periodic")
    result = pj.identify(data, "u_t = -r*u", errors="white")
    assert result.plain["r"] < 0.6
    assert result.intervals["r"][0] < 1 < result.intervals["r"][1]
