"""Equation text against the same right-hand side written by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import sympy

from percnn_jax import PDE, Grid, InputError
from percnn_jax._symbolic.pde import is_dispersive, is_skew, may_disperse

PLANE = Grid((6, 5), (0.5, 0.7), "periodic")


@pytest.mark.parametrize("boundary", ["periodic", "neumann, v x = dirichlet(2)"])
def test_text_equals_code(boundary):
    grid = Grid((6, 5), (0.5, 0.7), boundary)
    equations = {
        "u": "D*(lap(u) - v_xy) + c*u_yy - u*u_x**2/K + sin(x*t)*y",
        "v": "lap(D*v + 3) + v**n/(1 + u**2) - sqrt(u)*exp(-v) + tanh(u)*lap(v) + 1/3",
    }
    rng, (x, y) = np.random.default_rng(0), grid.meshgrid()
    state, c = rng.uniform(0.5, 1, (2, 6, 5)), rng.random((6, 5))

    def by_hand(u, v):
        u_x, u_yy = (grid.derivative(u, axes, field="u") for axes in ("x", "yy"))
        lap_u, lap_v = grid.laplacian(u, field="u"), grid.laplacian(v, field="v")
        v_xy = grid.derivative(v, "xy", field="v")
        return (
            0.3 * (lap_u - v_xy) + c * u_yy - u * u_x**2 / 2 + np.sin(x * 1.5) * y,
            (0.3 + jnp.tanh(u)) * lap_v + v**2.5 / (1 + u**2) - u**0.5 * jnp.exp(-v) + 1 / 3,
        )

    params = {"D": 0.3, "c": c, "K": 2, "n": 2.5}
    found = jax.jit(PDE(equations, grid))(params, state, 1.5)
    np.testing.assert_allclose(found, jax.jit(by_hand)(*state), atol=1e-12)


@pytest.mark.parametrize(("text", "value"), [("0", 0), ("2", 2), ("1/K", 0.5), ("lap(x**2)", 2)])
def test_constant_equations_fill_the_grid(text, value):
    rate = PDE({"u": text}, PLANE)({"K": 2}, np.ones((1, 6, 5), int))
    np.testing.assert_array_equal(rate, np.full((1, 6, 5), value))


@pytest.mark.parametrize("boundary", ["periodic", "neumann"])
def test_cahn_hilliard_conserves_mass(boundary):
    rhs = PDE("u_t = lap(u**3 - u - 0.1*lap(u))", Grid((6, 5), 0.5, boundary))
    rate = np.asarray(jax.jit(rhs)({}, np.random.default_rng(0).normal(size=(1, 6, 5))))
    assert abs(rate.sum()) < 1e-13 * abs(rate).sum()


def test_other_walls_use_the_chain_rule():
    grid = Grid(8, 1 / 8, "x- = dirichlet(1), x+ = dirichlet(4)")
    u = 1 + 3 * grid.coordinates[0][None]
    np.testing.assert_allclose(jax.jit(PDE("u_t = lap(u**2)", grid))({}, u), 18)


def test_sympy_symbols_may_carry_assumptions():
    u, k = sympy.symbols("u k", positive=True)
    assert PDE({"u": k * u}, PLANE) == PDE("u_t = k*u", PLANE)


def test_equal_equations_share_a_hash():
    assert len({PDE(text, PLANE) for text in ("u_t = D*u", "u_t = u * D", "u_t = u")}) == 2


@pytest.mark.parametrize(
    ("text", "params", "message"),
    [
        ("u_z", {}, "only x, y"),
        ("z*u", {}, "only x, y"),
        ("lap(lap(u_x))", {}, "order 5"),
        ("D*u", None, "needs a value for D"),
        ("D*u", {"D": np.ones(5)}, "got shape"),
        ("D*lap(w)", {"D": 1, "w": 2}, r"lap\(w\) is zero, since w is constant"),
        ("div(u*grad(w))", {"w": 2}, "w is constant"),
        ("diff(a*t, x)", {"a": 2}, "a\\*t is constant"),
        ("K*u + K_x", {"K": 2}, "needs a value for K_x"),
        ("K_z*u", {"K": np.ones((6, 5))}, "K_z depends on z"),
        ("f", {"f": np.sin}, "must say what it depends on"),
    ],
)
def test_bad_input_is_named(text, params, message):
    with pytest.raises(InputError, match=message):
        PDE({"u": text}, PLANE)(params, np.ones((1, 6, 5)))


@pytest.mark.parametrize(
    ("text", "dispersive", "skew", "possibly"),
    [
        ("u_t = lap(u) + u*v; v_t = lap(v) - u_x", False, False, False),
        ("u_t = -lap(u) - u_xxxx", False, False, False),
        ("u_t = lap(u) - u_xxx", True, False, True),
        ("u_t = -u_xxx - u_xxxx", False, False, True),
        ("u_t = -lap(v) - u**2*v; v_t = lap(u)", False, True, True),
        ("u_t = lap(u) - lap(v); v_t = lap(u)", False, False, True),
    ],
)
def test_terms_that_turn_the_phase_of_short_waves_are_recognised(text, dispersive, skew, possibly):
    pde = PDE(text, Grid(16, 1.0, "periodic"))
    assert (is_dispersive(pde), is_skew(pde), may_disperse(pde)) == (dispersive, skew, possibly)
