"""Unknown functions of the state, of position and of the trajectory."""

import json

import numpy as np
import pytest

import percnn_jax as pj


def coverage(function, truth):
    """The share of the points within the data's reach at which the band holds the truth."""
    (points,), ((low, high),) = function.points, function.reach
    held = (function.low <= truth(points)) & (truth(points) <= function.high)
    return held[(low <= points) & (points <= high)].mean()


def test_the_band_of_a_diffusivity_covers_about_as_often_as_it_claims(line, tmp_path):
    def diffusivity(u):
        return 0.2 + 0.5 * u**2

    start = 0.1 + line.bump(height=1.2) + line.bump(23, 0.6)
    frames = line.solve(lambda u, t: line.d(diffusivity(u) * line.d(u, 1), 1), start)
    shares = []
    for seed in range(4):
        data = line.data(frames, seed=seed)
        result = pj.identify(data, "u_t = div(D*grad(u))", varying=["D(u)"])
        shares.append(coverage(found := result.functions["D"], diffusivity))
        assert found([0.4, 0.8]) == pytest.approx([0.28, 0.52], rel=0.1)
        assert np.median((found.high - found.low) / found.value) < 0.2
    assert np.mean(shares) > 0.88
    result.save(tmp_path)
    stored = json.loads((tmp_path / "result.json").read_text())["functions"]["D"]
    assert (stored["arguments"], stored["low"]) == (["u"], found.low.tolist())
    np.testing.assert_array_equal(pj.load(tmp_path).predict(9), result.predict(9))


def test_a_derivative_of_a_function_is_no_coefficient_of_its_own(line):
    wave = 0.5 + 0.3 * np.sin(np.pi * line.x / 16)
    frames = line.solve(lambda u, t: line.d(wave * line.d(u, 1), 1), np.sin(np.pi * line.x / 4))
    result = pj.identify(line.data(frames, 0.01), "u_t = K*lap(u) + K_x*u_x", varying=["K"])
    assert list(result.coefficients) == ["K"]
    np.testing.assert_allclose(result.params["K"], wave, atol=0.02)


def test_a_function_that_is_constant_gets_a_smoother_prior_and_a_narrower_band(line):
    frames = line.solve(lambda u, t: 0.5 * line.d(u, 2) + u - u**2, 0.1 + line.bump())
    result = pj.identify(line.data(frames), "u_t = D*lap(u) + r*u - u**2", varying=["r"])
    found = result.functions["r"]
    assert np.median(found.high - found.low) < 0.004  # Under the first prior it is 0.01.
    np.testing.assert_allclose(found.value, 1, atol=0.005)
    verdicts = [each["accepted"] for each in result.decisions if each["rule"] == "smoothness"]
    assert verdicts[0]


def test_a_bound_holds_for_the_whole_function(line):
    rate = 0.3 * np.sin(np.pi * line.x / 16)
    frames = line.solve(lambda u, t: 0.5 * line.d(u, 2) + rate * u, 1 + line.bump())
    text, bounds = "u_t = 0.5*lap(u) + r*u", {"r": (-0.2, 1.0)}
    # A higher rate under a fading lamp would fit within the bound, so the lamp is ruled out.
    result = pj.identify(line.data(frames), text, varying=["r(x)"], bounds=bounds, errors="white")
    found = result.functions["r"]
    assert found.low.min() == found.value.min() == -0.2
    assert found.value.max() == pytest.approx(0.3, abs=0.02)


def test_one_rate_for_each_trajectory_with_a_shared_diffusivity(line):
    rates = [-0.3, 0.1, 0.02]
    frames = np.stack(
        [line.solve(lambda u, t, r=r: 0.5 * line.d(u, 2) + r * u, line.bump()) for r in rates]
    )
    result = pj.identify(line.data(frames), "u_t = D*lap(u) + r*u", varying=["r(trajectory)"])
    found = result.functions["r"]
    assert result.coefficients["D"] == pytest.approx(0.5, rel=0.03)
    assert (np.abs(found.value - rates) < found.high - found.low).all()
    assert (found.high - found.low).max() < 0.01
    for index in range(3):
        np.testing.assert_allclose(
            result.predict(6, trajectory=index)[0], frames[index, -1], atol=0.01
        )


def test_a_reaction_of_two_fields(line):
    def rates(u, v, t):
        return 0.5 * line.d(u, 2) - u * v / (1 + u), 0.2 * line.d(v, 2)

    frames = line.solve(rates, [1 + np.sin(np.pi * line.x / 8) / 2, 0.05 + line.bump(height=0.4)])
    text = "u_t = D*lap(u) - f; v_t = 0.2*lap(v)"
    result = pj.identify(line.data(frames, 0.005), text, varying=["f(u,v)"])
    u, v = frames[2:-2].swapaxes(0, 1)
    np.testing.assert_allclose(result.functions["f"](u, v), u * v / (1 + u), atol=0.005)


def test_what_the_data_cannot_see_gets_a_wide_band(line):
    frames = line.solve(
        lambda u, t: 0.1 * line.d(u, 2) - 0.2 * u - 0.1 * np.sin(np.pi * line.x / 8) * u,
        line.bump(8),
    )
    found = pj.identify(line.data(frames), "u_t = 0.1*lap(u) - k*u", varying=["k"]).functions["k"]
    widths = found.high - found.low
    assert widths[48] > 10 * widths[16]
    assert found.low[48] < 0.2 < found.high[48]


def test_a_large_problem_gets_its_bands_from_refits(line, monkeypatch):
    rate = 1 + 0.3 * np.sin(np.pi * line.x / 16)
    data = line.data(
        line.solve(lambda u, t: 0.5 * line.d(u, 2) + rate * u - u**2, 0.1 + line.bump())
    )
    exact = pj.identify(data, "u_t = D*lap(u) + r*u - u**2", varying=["r"]).functions["r"]
    monkeypatch.setattr("percnn_jax._search.estimate._DENSE_WITH_FUNCTIONS", (0, 0))
    found = pj.identify(data, "u_t = D*lap(u) + r*u - u**2", varying=["r"]).functions["r"]
    assert 0.7 < np.median((found.high - found.low) / (exact.high - exact.low)) < 1.8
    np.testing.assert_allclose(found.value, rate, atol=0.01)
