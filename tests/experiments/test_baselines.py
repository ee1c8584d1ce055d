"""Each baseline learns an easy problem, so a poor score in a comparison is not a bug."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

import percnn_jax as pj
from experiments.baselines import coordinate_net, dhpm, pinn, recurrent, regression, weak_sindy
from experiments.baselines.conv_lstm import ConvLSTM
from experiments.baselines.coordinate_net import Snapshots
from experiments.baselines.layers import Patches, neighbourhoods
from experiments.baselines.pde_net import PDENet
from experiments.baselines.resnet import ResNet
from experiments.baselines.training import Budget, train
from experiments.support.metrics import rmse

GRID = pj.Grid(32, 2 * np.pi / 32, "periodic")
PDE = pj.PDE({"u": "D*lap(u) - c*u_x"}, GRID)
TRUTH = {"D": 0.1, "c": 1.0}
TIMES = np.linspace(0, 1, 13)


def waves(times):
    """The exact solution: two waves that drift and fade."""
    x, t = GRID.coordinates[0], times[:, None, None]
    return sum(np.exp(-0.1 * k**2 * t) * np.sin(k * (x - t) + k**2) / k for k in (1, 2))


FRAMES = waves(TIMES)
DATA = pj.Data(FRAMES, t=TIMES, x=GRID.coordinates[0], boundary="periodic")
STANDING_STILL = rmse(FRAMES[:1], FRAMES)


@pytest.fixture(autouse=True)
def _small_networks(monkeypatch):
    monkeypatch.setattr(coordinate_net, "WIDTH", 24)
    monkeypatch.setattr(coordinate_net, "BATCH", 64)
    monkeypatch.setattr(coordinate_net, "HARMONICS", 2)


def is_the_equation(terms, tolerance):
    return terms["u"] == pytest.approx({"lap(u)": 0.1, "u_x": -1.0}, rel=tolerance)


@pytest.mark.parametrize("architecture", [ConvLSTM, ResNet])
def test_a_recurrent_network_learns_drifting_waves(architecture):
    network, cost = recurrent.fit(architecture, DATA, Budget(steps=100))
    assert cost.steps == 100
    assert rmse(network.predict(FRAMES[0], 12), FRAMES) < 0.1 * STANDING_STILL


def test_conv_lstm_solves_the_equation_without_data():
    network, _ = recurrent.solve(
        ConvLSTM, lambda u: PDE(TRUTH, u), FRAMES[0], TIMES, Budget(steps=100)
    )
    assert rmse(network.predict(FRAMES[0], 12), FRAMES) < 0.15 * STANDING_STILL


def test_pde_net_learns_well_enough_for_regression():
    terms, *_ = regression.on_pde_net(DATA, Budget(steps=400))
    assert is_the_equation(terms, 0.1)


def test_pde_net_filters_differentiate_whatever_their_weights():
    cell = PDENet((1, 8), nnx.Rngs(0))
    cell.moments[...] = jnp.full_like(cell.moments[...], 3.0)
    x = np.arange(-2.0, 3.0)
    np.testing.assert_allclose(cell.filters() @ (5 + 2 * x), [2, 0], atol=1e-5)
    np.testing.assert_allclose(cell.filters()[1] @ x**2, 2, atol=1e-5)


def test_pinn_solves_from_the_initial_state():
    start = Snapshots(TIMES[:1], GRID.coordinates, FRAMES[:1])
    network, _ = pinn.fit(PDE, TRUTH, start, 1.0, Budget(steps=600))
    assert rmse(network.solution.predict(TIMES, GRID), FRAMES) < 0.2 * STANDING_STILL


def test_pinn_identifies_coefficients():
    guess, snapshots = {"D": 0.13, "c": 0.8}, Snapshots.of(DATA)
    network, _ = pinn.fit(PDE, guess, snapshots, 1.0, Budget(steps=2000), identify=True)
    assert {k: float(v) for k, v in network.coefficients.items()} == pytest.approx(TRUTH, rel=0.1)


def test_dhpm_carries_the_solution_past_the_measurements():
    network, _ = dhpm.fit(DATA, 1.25, Budget(steps=600))
    later = waves(np.array([1.25]))
    assert rmse(network.predict(TIMES, GRID), FRAMES) < 0.1 * STANDING_STILL
    assert rmse(network.predict([1.25], GRID), later) < 0.5 * rmse(FRAMES[-1:], later)


def test_pde_find_finds_the_equation():
    assert is_the_equation(regression.pde_find(DATA)[0], 0.03)


def test_regression_on_a_network_finds_the_equation():
    terms, *_ = regression.on_network(DATA, 1, Budget(steps=2500))
    assert is_the_equation(terms, 0.2)


def test_weak_sindy_finds_the_equation_at_some_threshold():
    pytest.importorskip("pysindy")
    assert any(is_the_equation(terms, 0.1) for terms in weak_sindy.sweep(DATA, domains=40))


def test_patches_decode_to_where_they_encode_from():
    patches = Patches((2, 96, 64), 8, nnx.Rngs(0))
    patches.encoder.kernel[...] = patches.decoder.kernel[...] = jnp.eye(8)
    u = np.random.default_rng(0).random((2, 96, 64), np.float32)
    np.testing.assert_array_equal(patches.encode(u)[3, 5], u[:, 6:8, 10:12].ravel())
    np.testing.assert_array_equal(patches.decode(patches.encode(u)), u)


def test_neighbourhoods_are_in_the_order_of_a_flattened_filter():
    u = np.arange(40.0).reshape(4, 5, 2)
    np.testing.assert_array_equal(neighbourhoods(u, 3)[1, 2], u[0:3, 1:4].ravel())


def test_a_loss_that_is_never_finite_leaves_no_usable_weights():
    layer = nnx.Linear(1, 1, rngs=nnx.Rngs(0))
    train(layer, lambda m, x: x * m.kernel[...].sum(), lambda *_: math.nan, Budget(steps=5), 0.1)
    assert np.isnan(layer.kernel[...]).all()
