"""Diffusion through a jump in the material, against the exact steady states."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import percnn_jax as pj

WALLS = "x- = dirichlet(1), x+ = dirichlet(0)"
LAYERS = "u_t = div((1 + (D - 1)*(step(x - a) - step(x - b)))*grad(u))"


def steady(pde, params):
    shape = (1, *pde.grid.shape)

    def rates(u):
        return pde(params, u.reshape(shape), 0.0).ravel()

    zero = jnp.zeros(np.prod(shape))
    return jnp.linalg.solve(jax.jit(jax.jacfwd(rates))(zero), -rates(zero)).reshape(shape)[0]


def exact(x, D, a, b):
    def resistance(x):
        return x + (1 / D - 1) * (np.clip(x, a, b) - a)

    return 1 - resistance(x) / resistance(1.0)


def line(cells, order=4):
    return pj.Grid(cells, 1 / cells, WALLS, wall="face", origin=0.5 / cells, order=order)


@pytest.mark.parametrize("order", [2, 4])
@pytest.mark.parametrize("D", [1e-3, 0.02, 2.0, 50.0])
def test_layers_that_end_on_faces_are_exact(order, D):
    grid = line(20, order)
    (x,), layer = grid.coordinates, {"D": D, "a": 0.3, "b": 0.6}
    np.testing.assert_allclose(steady(pj.PDE(LAYERS, grid), layer), exact(x, **layer), atol=1e-6)
    array = {"K": np.where(np.abs(x - 0.45) < 0.15, D, 1.0)}
    found = steady(pj.PDE("u_t = div(K*grad(u))", grid), array)
    np.testing.assert_allclose(found, exact(x, **layer), atol=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_a_layer_anywhere_has_its_resistance(seed):
    """Only a point in a cell that is cut may be off. One layer is thinner than a cell."""
    a = np.random.default_rng(seed).uniform(0.3, 0.4)
    grid, layer = line(20), {"D": 0.02, "a": a, "b": a + (0.02, 0.11, 0.27)[seed]}
    (x,) = grid.coordinates
    whole = np.abs(x[:, None] - [layer["a"], layer["b"]]).min(axis=1) > 0.025
    found = steady(pj.PDE(LAYERS, grid), layer)
    np.testing.assert_allclose(found[whole], exact(x, **layer)[whole], atol=2e-3)


def test_the_place_of_a_jump_has_its_gradient():
    pde = pj.PDE(LAYERS, line(20))
    slope = jax.grad(lambda b: steady(pde, {"D": 0.1, "a": 0.3, "b": b})[9])(0.61)
    ends = [exact(0.475, 0.1, 0.3, 0.61 + change) for change in (-1e-6, 1e-6)]
    assert slope == pytest.approx(np.diff(ends)[0] / 2e-6, rel=1e-3)


def test_along_a_layer_conductances_add():
    grid = pj.Grid((8, 10), 0.1, f"{WALLS}, y = neumann", wall="face", origin=(0.05, 0.05))
    pde = pj.PDE("u_t = div((1 + 9*step(y - 0.43))*grad(u))", grid)
    x = grid.coordinates[0][:, None] * np.ones(10)
    assert pde({}, x[None] ** 2, 0.0)[0, 4].mean() == pytest.approx(2 * (0.43 + 10 * 0.57))
