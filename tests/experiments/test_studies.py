"""The quick form of each study."""

import json

import numpy as np
import pytest

from experiments.beyond import closure
from experiments.paper import (
    interpret,
    kolmogorov,
    neumann,
    nonpolynomial,
    paper_recipe,
    sensitivity,
)
from experiments.support import figures


def quick(study, out, *arguments):
    """The metrics of a quick run, and the names of all that it wrote."""
    study.main(["--quick", "--out", str(out), *arguments])
    (path,) = out.glob("*/*/metrics.json")
    return json.loads(path.read_text()), {each.name for each in path.parent.iterdir()}


def test_the_paper_recipe_descends_and_leaves_a_checkpoint(tmp_path):
    metrics, files = quick(paper_recipe, tmp_path)
    assert metrics["last_misfit"] < 0.9 * metrics["first_misfit"]
    assert {"checkpoint", "table.md", "terms.md", "error.png"} <= files


def test_sensitivity_trains_a_block(tmp_path):
    metrics, files = quick(sensitivity, tmp_path)
    assert metrics["base"]["training RMSE"] < 0.06  # The noise is about 0.06.
    assert "table.md" in files


def test_a_sine_activation_beats_a_cubic_on_a_sine(tmp_path):
    metrics, files = quick(nonpolynomial, tmp_path)
    assert metrics["symbolic"]["unseen RMSE"] < 0.5 * metrics["cubic"]["unseen RMSE"]
    assert "reaction.png" in files


def test_a_fit_between_walls_gets_below_the_noise(tmp_path):
    metrics, files = quick(neumann, tmp_path)
    assert metrics["training RMSE"] < metrics["noise RMS"]
    assert metrics["unseen RMSE"] < 2 * metrics["noise RMS"]
    assert metrics["RMSE at the walls"] < 2 * metrics["RMSE inside"]
    assert "snapshots.png" in files


def test_advection_matches_a_flow_worked_by_hand():
    x, y = kolmogorov.torus(16).meshgrid()
    # The stream function is sin(x) + sin(2y)/4, so the velocity is (cos(2y)/2, -cos(x)).
    rate = kolmogorov.advection({}, (np.sin(x) + np.sin(2 * y))[None], 0.0)
    np.testing.assert_allclose(rate[0], 1.5 * np.cos(x) * np.cos(2 * y), atol=1e-5)


def test_kolmogorov_learns_the_forcing_beside_the_stated_advection(tmp_path):
    metrics, files = quick(kolmogorov, tmp_path)
    assert metrics["terms"]["cos(4*y)"] == pytest.approx(-4, rel=0.1)
    lasts = metrics["correlation above 0.95 until"]
    assert lasts["learned"] > max(lasts["no change"], metrics["trained until"])
    assert {"snapshots.png", "correlation.png"} <= files


def test_frozen_filters_give_burgers_advection(tmp_path):
    metrics, _ = quick(interpret, tmp_path, "--system", "burgers2d")
    terms = metrics["trained here"]["terms"]
    found = [terms["u"]["u*u_x"], terms["u"]["u_y*v"], terms["v"]["u*v_x"], terms["v"]["v*v_y"]]
    assert found == pytest.approx([-1] * 4, rel=0.25)


def test_the_published_weights_give_the_papers_reaction(tmp_path, outside_data):
    metrics, files = quick(interpret, tmp_path, "--published-only")
    terms = metrics["published"]["terms"]
    assert (terms["u"]["u*v**2"], terms["v"]["u*v**2"]) == pytest.approx((-0.2, 0.54), abs=0.01)
    assert "terms.md" in files


def test_the_spectral_solver_matches_cole_and_hopf():
    case = closure.CASES["burgers1d"]._replace(cells=160, viscosity=0.2, intervals=10)
    data, k = closure.simulate(case, 1, [0]), np.arange(81)
    potential = np.fft.irfft(np.fft.rfft(data.values[0, 0, 0]) / (1j * np.maximum(k, 1)))
    heat = np.fft.rfft(np.exp(-potential / 0.4)) * np.exp(-0.2 * k**2 * data.t[-1])
    exact = -0.4 * np.fft.irfft(1j * k * heat) / np.fft.irfft(heat)
    np.testing.assert_allclose(data.values[0, -1, 0], exact, atol=1e-5)


def test_a_flux_network_beats_the_true_equation_on_a_coarse_grid(tmp_path):
    metrics, files = quick(closure, tmp_path)
    assert metrics["flux network"]["error"] < 0.75 * metrics["equation alone"]["error"]
    assert {"closure.png", "table.md", "FluxNet", "PiBlock"} <= files


def test_an_isosurface_lies_on_its_level():
    radius = np.linalg.norm(np.indices((16, 16, 16)) - 7.3, axis=0)
    faces = figures.surface(radius, 5.0)
    np.testing.assert_allclose(np.linalg.norm(faces - 7.3, axis=-1), 5, atol=0.25)
    normals = np.cross(faces[:, 2] - faces[:, 0], faces[:, 3] - faces[:, 1]) / 2
    assert np.linalg.norm(normals, axis=1).sum() == pytest.approx(100 * np.pi, rel=0.05)
