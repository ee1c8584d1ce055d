"""The folders in `runs/` were written by the release of their format. Never regenerate them."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import percnn_jax as pj
from percnn_jax._files.run_folder import FORMAT

RUNS = Path(__file__).parent / "runs"


def test_there_is_a_folder_of_every_format():
    stored = [json.loads(path.read_text())["format"] for path in sorted(RUNS.glob("*/result.json"))]
    assert stored == [*range(1, FORMAT + 1)]


def test_format_1_opens_whole():
    """It identified u_t = D*lap(u) - r*u from exp(-0.3 t) cos(x), with D fixed at 0.2."""
    result = pj.load(RUNS / "format-1")
    assert result.coefficients == pytest.approx({"D": 0.2, "r": 0.1}, rel=0.01)
    stored = json.loads((RUNS / "format-1" / "result.json").read_text())
    assert result.intervals == {"r": tuple(stored["intervals"]["r"])}
    assert result.intervals["r"] == pytest.approx((0.1, 0.1), rel=0.02)
    assert result.data.values.shape == (1, 5, 1, 16)
    exact = np.exp(-0.3 * 6) * np.cos(result.grid.coordinates[0])
    np.testing.assert_allclose(result.predict(6.0)[0, 0], exact, atol=2e-3)


def test_format_2_opens_whole():
    """It identified u_t = D*lap(u) from probes in a thermal wave, with an input and an open end."""
    result = pj.load(RUNS / "format-2")
    assert result.intervals["D"][0] < 0.5 < result.intervals["D"][1]
    assert (result.data.shape, list(result.data.inputs)) == ((5,), ["bath"])
    x = result.grid.coordinates[0]
    exact = 2 + np.exp(-x) * np.sin(4.2 - x)
    np.testing.assert_allclose(result.predict(4.2)[0, 0], exact, atol=0.01)
    assert result.functions["edge_u_xhigh"](4.2) == pytest.approx(exact[-1], abs=0.01)


def test_format_3_opens_whole():
    """It identified u_t = D*lap(u) from I = 50*u, with error bars, flicker and a wild value."""
    result = pj.load(RUNS / "format-3")
    assert result.intervals["D"][0] < 0.1 < result.intervals["D"][1]
    assert set(result.errors) == {"sigma", "outliers", "flicker"}
    np.testing.assert_array_equal(result.data.sigma, 0.4)
    assert np.median(np.abs(result.fitted() - result.data.values)) < 0.4
    x, (low, high) = result.grid.coordinates[0], result.band(4.0)
    exact = 0.5 + np.exp(-0.3) * np.sin(x) + np.exp(-1.2) * np.cos(2 * x)
    assert np.mean((low < exact) & (exact < high) & (high - low < 0.1)) > 0.9


def bend(params, u, t):
    return -params["bend"]["rates"][0] * u**2


def test_format_4_opens_whole():
    """It trained u_t = -r*u + bend on a solution of u_t = -u/2 - u**2."""
    result = pj.load(RUNS / "format-4", known=bend)
    assert (result.params["r"], *result.params["bend"]["rates"]) == pytest.approx(
        (0.5, 1), rel=0.01
    )
    exact = 1 / (np.exp(1.5) * (4 + np.cos(result.grid.coordinates[0])) - 2)
    np.testing.assert_allclose(result.predict(3.0)[0, 0], exact, rtol=0.01)
    with pytest.raises(pj.InputError, match="not the model"):
        pj.load(RUNS / "format-4", known=lambda params, u, t: u * bend(params, u, t))


def test_a_hybrid_of_format_3_needs_the_equation_that_it_lost():
    """`posterior` fitted the same data, and stored a PDE plus `bend` as one function."""
    folder = RUNS / "0.2.0" / "hybrid"
    with pytest.raises(pj.InputError, match="whole model"):
        pj.load(folder, known=lambda params, u, t: -params["bend.rates.0"] * u**2)
    pde = pj.PDE("u_t = -r*u", pj.Grid(16, np.pi / 8, "periodic"))
    result = pj.load(folder, model=pde + (lambda params, u, t: -params["bend.rates.0"] * u**2))
    exact = 1 / (np.exp(1.5) * (4 + np.cos(result.grid.coordinates[0])) - 2)
    np.testing.assert_allclose(result.predict(3.0)[0, 0], exact, rtol=0.03)


def test_a_later_format_asks_for_an_upgrade(tmp_path):
    index = shutil.copytree(RUNS / "format-1", tmp_path / "run") / "result.json"
    index.write_text(json.dumps(json.loads(index.read_text()) | {"format": FORMAT + 1}))
    with pytest.raises(pj.InputError, match="Upgrade"):
        pj.load(index.parent)


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda text: text[: len(text) // 2], "cut short"),
        (lambda text: "[" * 10**5, "not JSON"),
        (lambda text: "[]", "its format"),
        (lambda text: text.replace('"arrays"', '"a"'), "its arrays"),
        (lambda text: text.replace('"warnings"', '"w"'), "lacks warnings"),
        (lambda text: text.replace('"D": ', '"D": NaN, "E": '), "NaN"),
        (lambda text: text.replace('"D": 0', '"D": "a", "E": 0'), "coefficients.D .* a number"),
        (lambda text: text.replace('"D": [', '"D": [1, '), "intervals.D .* 2 entries"),
        (lambda text: text.replace('"D": [', '"E": ['), "intervals .* does not agree"),
        (lambda text: text.replace("D*lap(u)", "D*lap(u"), "Cannot read the equation"),
        (lambda text: text.replace('"rkc"', '"abc"'), "model .* does not agree"),
    ],
)
def test_a_damaged_summary_gets_one_clear_error(damage, words, tmp_path):
    index = shutil.copytree(RUNS / "format-3", tmp_path / "run") / "result.json"
    index.write_text(damage(index.read_text()))
    with pytest.raises(pj.InputError, match=f"is damaged: .*{words}.* Restore it"):
        pj.load(index.parent)
