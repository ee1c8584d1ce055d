"""Fluxes, functions as coefficients, driven walls, masks and geometries, on single grids."""

import json
from dataclasses import asdict
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx
from jax.flatten_util import ravel_pytree

from percnn_jax import PDE, Data, Grid, InputError, PiBlock, rollout
from percnn_jax._data.contradictions import boundary_warnings
from percnn_jax._symbolic.evaluate import Evaluator
from percnn_jax._symbolic.library import listed

RANDOM = np.random.default_rng(0)
HOLES = RANDOM.random((7, 6)) > 0.25
LINE = Grid(8, 0.5, "neumann")
(X,) = LINE.coordinates


def function_of(*names):
    class Wave(NamedTuple):
        height: float
        arguments = names

        def __call__(self, *values):
            return 1 + self.height * jnp.sin(sum(values))

    return Wave


def rate(text, grid, u, t=0.0, **params):
    return np.asarray(jax.jit(PDE(text, grid))(params, np.reshape(u, (-1, *grid.shape)), t))


@pytest.mark.parametrize(
    "grid",
    [
        Grid((7, 6), (0.5, 0.7), "x = periodic, y = neumann"),
        Grid((7, 6), 0.5, "neumann", wall="point", order=2),
        Grid((7, 6), 0.5, "neumann", wall="point", mask=HOLES),
        Grid(9, 0.5, "neumann", geometry="radial", wall="point"),
        Grid(9, 0.5, "neumann", geometry="spherical"),
    ],
    ids=["walls", "points", "mask", "radial", "spherical"],
)
def test_fluxes_conserve_mass(grid):
    text = "u_t = div(D*K*grad(u) - u*grad(v + K + x**2) + u**3*grad(lap(u))); v_t = lap(K*v**2)"
    K, *state = np.random.default_rng(1).random((3, *grid.shape))
    change = grid.volumes * rate(text, grid, state, K=K, D=function_of("u", "x")(0.5))
    for field in change:
        assert abs(field.sum()) < 1e-13 * abs(field).sum()


@pytest.mark.parametrize(
    ("grid", "volume"),
    [
        (Grid((5, 7), 0.5, "x = periodic, y = neumann", wall="point"), 2.5 * 3),
        (Grid((7, 6), 0.5, "neumann", mask=HOLES), HOLES.sum() / 4),
        (Grid(5, 0.5, "neumann", geometry="radial", origin=1.25), np.pi * (3.5**2 - 1)),
        (Grid(5, 0.5, "neumann", geometry="spherical", wall="point"), 4 / 3 * np.pi * 2**3),
    ],
)
def test_the_volumes_fill_the_domain(grid, volume):
    assert grid.volumes.sum() == pytest.approx(volume)


@pytest.mark.parametrize("text", ["div(K*grad(u))", "diff(K*diff(u, x), x)"])
def test_every_wave_decays_however_rough_the_diffusivity(text):
    rhs, K = PDE({"u": text}, Grid(12, 1.0, "periodic")), np.repeat([1e-3, 1, 1e-3], [5, 1, 6])
    matrix = jax.jit(jax.jacfwd(lambda u: rhs({"K": K}, u[None])[0]))(np.zeros(12))
    *rates, constant = np.linalg.eigvalsh(matrix)
    assert max(rates) < -1e-4 and abs(constant) < 1e-14


@pytest.mark.parametrize("boundary", ["periodic", "neumann"])
def test_diffusion_is_symmetric_and_damps_from_smooth_materials_to_rough_ones(boundary):
    rhs, random = PDE("u_t = div(K*grad(u))", Grid(12, 1.0, boundary)), np.random.default_rng(0)
    walks = random.standard_normal((300, 12)).cumsum(axis=1) * np.geomspace(0.01, 3, 300)[:, None]
    jacobian = jax.jacfwd(lambda u, K: rhs({"K": K}, u[None])[0])
    materials = np.exp(walks - walks.max(axis=1, keepdims=True))
    matrices = jax.jit(jax.vmap(jacobian, (None, 0)))(np.zeros(12), materials)
    np.testing.assert_allclose(matrices, matrices.mT, atol=1e-13)
    assert np.linalg.eigvalsh(matrices).max() < 1e-13


@pytest.mark.parametrize("wall", ["face", "point"])
def test_expressions_and_arrays_that_are_constant_equal_numbers(wall):
    def grid(a, g):
        text = f"x- = dirichlet({g}), x+ = robin({a}, 0.5, {g}), y = neumann({g})"
        return Grid((7, 6), (0.5, 0.7), text, wall=wall)

    text, u = "u_t = lap(u) + u_xxx + u*u_y + u_xxyy + lap(u**2)", RANDOM.random((7, 6))
    u[0] = 3
    expected = rate(text, grid(2, 3), u)
    np.testing.assert_allclose(rate(text, grid("max(a, 1)", "g*t"), u, 2, a=2, g=1.5), expected)
    plain = Grid((7, 6), 0.5, "x = dirichlet(3), y = neumann", wall=wall)
    found = rate("u_t = div(K*grad(u))", plain, u, K=np.ones((7, 6)))
    np.testing.assert_allclose(found, rate("u_t = lap(u)", plain, u), atol=1e-12)


def test_a_rectangular_mask_is_a_smaller_box():
    mask, u = np.zeros((9, 8), bool), np.full((9, 8), np.nan)
    mask[2:7, :6], u[2:7, :6] = True, RANDOM.random((5, 6))
    text = "u_t = div(u*grad(u)) + lap(lap(u)) + log(u)"
    found = rate(text, Grid((9, 8), 0.5, "neumann", mask=mask), u)[0]
    expected = rate(text, Grid((5, 6), 0.5, "neumann"), u[2:7, :6])[0]
    np.testing.assert_allclose(found, np.pad(expected, [(2, 2), (0, 2)]), atol=1e-11)


@pytest.mark.parametrize("geometry", ["cartesian", "radial", "spherical"])
def test_py_pde_agrees(geometry, monkeypatch):
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    pde = pytest.importorskip("pde")
    theirs = {
        "cartesian": pde.CartesianGrid([(0, 4)], 8),
        "radial": pde.PolarSymGrid(4, 8),
        "spherical": pde.SphericalSymGrid(4, 8),
    }[geometry]
    name, u = theirs.axes[0], RANDOM.random(8)
    sides = {f"{name}-": {"derivative": 0}, f"{name}+": {"value_expression": f"{name}*sin(t)"}}
    expected = pde.ScalarField(theirs, u).laplace(sides, args={"t": 0.7}).data
    grid = Grid(8, 0.5, "neumann, x+ = dirichlet(x*sin(t))", order=2, geometry=geometry)
    np.testing.assert_allclose(rate("u_t = lap(u)", grid, u, 0.7)[0], expected)


def test_functions_are_called_with_their_arguments():
    grid, u = Grid((7, 6), 0.5, "neumann(g)"), RANDOM.random((7, 6))
    params = {"D": function_of("u", "t")(0.5), "g": function_of("x", "y", "t")(2.0)}
    found = rate("u_t = div(D*grad(u)) + diff(D, y) + g_t", grid, u, 0.3, **params)
    D, g = "(1 + sin(u + t)/2)", "1 + 2*sin(x + y + t)"
    text = f"u_t = div({D}*grad(u)) + diff({D}, y) + 2*cos(x + y + t)"
    np.testing.assert_allclose(found, rate(text, Grid((7, 6), 0.5, f"neumann({g})"), u, 0.3))


def test_an_array_may_lie_along_a_wall():
    grid = Grid((7, 6), 0.5, "neumann, y+ = dirichlet(g*t)", wall="point")
    rhs, g = PDE("u_t = D*lap(u)", grid), RANDOM.random(7)
    assert rhs.coefficients == ("D", "g")
    frames = rollout(rhs, {"D": 0.1, "g": g}, np.zeros((1, 7, 6)), dt=0.1, steps=2, t0=1.0)
    np.testing.assert_allclose(frames[:, 0, :, -1], np.outer([1, 1.1, 1.2], g))


def test_a_name_beside_an_array_is_its_derivative():
    np.testing.assert_allclose(rate("u_t = K*K_x + K_xx", LINE, X, K=X**2)[0], 2 * X**3 + 2)
    assert rate("u_t = K + K_x", LINE, X, K=1, K_x=2)[0, 0] == 3
    rhs = PDE("u_t = K_x", LINE, varying=["K"])
    assert rhs.coefficients == ("K",)
    with pytest.raises(InputError, match="K_x is the derivative of K"):
        rhs({"K": X, "K_x": 1.0}, X[None])


def test_pi_is_a_constant_only_in_an_angle():
    text = "u_t = pi*sin(pi*x)"
    assert PDE(text, LINE).coefficients == ()
    assert (
        PDE(text, LINE, free=["pi"]).coefficients == PDE("u_t = pi*u", LINE).coefficients == ("pi",)
    )
    np.testing.assert_allclose(rate(text, LINE, X)[0], np.pi * np.sin(np.pi * X))
    np.testing.assert_allclose(rate(text, LINE, X, pi=3.0)[0], 3 * np.sin(3 * X))


def test_library_terms_may_use_the_operators():
    terms = listed(["cos(pi*x)*abs(u - 2)", "min(u, 1, x)", "erf(u)", "diff(u**2, x)"], ["u"])
    evaluator = Evaluator(Grid(8, 0.5, "neumann(a*(x/2 - 1))"), ("u",))
    found = jax.jit(lambda: evaluator.columns(terms, [jnp.asarray(X)], 0.0, {"a": 1.0}))()
    expected = np.cos(np.pi * X) * abs(X - 2), np.minimum(X, 1), jax.lax.erf(X), 2 * X
    np.testing.assert_allclose(found, expected)


@pytest.mark.parametrize(
    "text", ["step(x - x0)", "1 - step(1000*(x0 - x))", "step(min(x, 9) - x0)"]
)
def test_a_step_moves_smoothly_through_the_cells(text):
    rhs, places = PDE({"u": text}, LINE), np.linspace(1.25, 2.25, 9)
    step = jax.jit(
        jax.vmap(lambda x0: jax.jvp(lambda p: rhs({"x0": p}, X[None])[0], (x0,), (1.0,)))
    )
    values, slopes = map(np.asarray, step(places))
    np.testing.assert_allclose(values[0], [0, 0, 0.5, 1, 1, 1, 1, 1], atol=1e-12)
    np.testing.assert_allclose(0.5 * values.sum(axis=1), 4 - places)
    np.testing.assert_allclose(0.5 * slopes.sum(axis=1), -1)


def test_a_step_in_time_is_sharp_unless_it_is_given_a_duration():
    for duration, expected in ((0.0, 1.0), (0.5, 0.875)):
        assert (
            PDE("u_t = step(t - 1)", LINE, step_time=duration)({}, X[None], 1.25)[0, 0] == expected
        )


def driven(wall, method):
    boundary = "dirichlet(g), x+ = robin(a, 1, t), rim = neumann(a*t)"
    mask = np.arange(12) // 2 != 3
    grid = Grid(12, 0.5, boundary, wall=wall, mask=mask, geometry="radial", origin=1.0)
    rhs = PDE("u_t = div(D*K*grad(u)) - diff(sqrt(u), x)*step(x - x0)", grid)
    functions = {"D": function_of("u")(0.3), "g": function_of("t")(0.4)}
    point, unravel = ravel_pytree(functions | {"a": 0.2, "x0": 2.1, "K": np.linspace(1, 2, 12)})

    def loss(point):
        u0 = jnp.where(mask, 1 + jnp.arange(12) / 9, jnp.nan).astype(point.dtype)
        params = jax.tree.map(lambda leaf: leaf.astype(point.dtype), unravel(point))
        frames = rollout(rhs, params, u0[None], dt=0.02, steps=3, method=method, stages=2)
        return (jnp.where(mask, frames, 0) ** 2).sum()

    return loss, np.asarray(point, float)


def test_gradients_equal_finite_differences():
    loss, point = driven("point", "rkc")
    shifts = 1e-6 * np.eye(len(point))
    batch = jax.jit(jax.vmap(jax.value_and_grad(loss)))
    values, gradients = map(np.asarray, batch(np.vstack([point + shifts, point - shifts])))
    expected = np.subtract(*values.reshape(2, -1)) / 2e-6
    np.testing.assert_allclose(gradients.mean(axis=0), expected, rtol=1e-5, atol=1e-7)
    assert np.count_nonzero(expected) >= len(point) - 2


def test_forward_mode_in_single_precision():
    loss, point = driven("face", "euler")
    both, point = jax.jit(lambda p: jax.jvp(loss, (p,), (p,))), point.astype(np.float32)
    slope, above, below = both(point)[1], both(1.01 * point)[0], both(0.99 * point)[0]
    assert slope.dtype == np.float32
    np.testing.assert_allclose(slope, (above - below) / 0.02, rtol=5e-3)


@pytest.mark.parametrize("options", [{"mask": HOLES}, {"mask": ~HOLES}, {"geometry": "radial"}])
def test_grids_survive_json(options):
    grid = Grid(np.shape(options.get("mask", X)), 0.5, "dirichlet(max(t, 1))", **options)
    again = Grid(**json.loads(json.dumps(asdict(grid))))
    assert len({grid, again, Grid(grid.shape, 0.5, grid.boundary)}) == 2
    np.testing.assert_array_equal(again.region, options.get("mask"))


def test_data_pass_over_walls_with_expressions():
    values, x = np.tile(np.linspace(5, 9, 16), (3, 1)), np.arange(16.0)
    data = Data({"u": values}, t=[0, 1, 2], x=x, boundary="x- = dirichlet(g), x+ = dirichlet")
    (warning,) = boundary_warnings(data)
    assert "x+" in warning


def run(text, boundary, **options):
    rhs = PDE(text, Grid((7, 6), 0.5, boundary, **options))
    params = {"g": np.ones(5), "f": function_of("u")(1.0), "h": function_of("t")(1.0)}
    jax.eval_shape(rhs, params, np.ones((len(rhs.fields), 7, 6)))


def block(boundary, kernel, **options):
    grid = Grid((7, 6), 0.5, boundary, **options)
    nnx.eval_shape(
        lambda: PiBlock(grid, ["u"], kernel=kernel, rngs=nnx.Rngs(0))(np.ones((1, 7, 6)))
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: run("u_t = lap(u)", "neumann(-u)"), "depends on a field"),
        (lambda: run("u_t = lap(u)", "neumann(f)"), "depends on a field"),
        (lambda: run("u_t = lap(u)", "neumann(1 +)"), "Cannot read the wall's value"),
        (lambda: run("u_t = lap(u)", "neumann(sin(t)"), "brackets don't match"),
        (lambda: run("u_t = lap(u)", "neumann(z)"), "only x, y"),
        (lambda: run("u_t = lap(u)", "neumann(g)"), "wall's shape"),
        (lambda: run("u_t = lap(u)", "neumann(A)"), "needs a value for A"),
        (lambda: run("u_t = lap(h)", "neumann"), "h is constant in space"),
        (lambda: run("u_t = div(u*grad(lap(u**2)))", "dirichlet"), "third or fourth order"),
        (lambda: run("u_t = diff(u*u_xx, x)", "neumann"), "third or fourth order"),
        (lambda: run("u_t = u_xxx", "neumann", mask=HOLES), "second condition"),
        (lambda: run("u_t = u_xxyy", "neumann(x*y)"), "second condition"),
        (lambda: run("u_t = div(u*grad(x))", "periodic", mask=HOLES), "periodic coordinate"),
        (lambda: run("u_tt = lap(u)", "robin(h, 1)"), "changes in time"),
        (lambda: run("u_t = u", "neumann, rim = dirichlet"), "no mask"),
        (lambda: run("u_t = u", "neumann, rim = periodic", mask=HOLES), "cannot be periodic"),
        (lambda: run("u_t = u", "neumann", mask=HOLES.T), "grid's shape"),
        (lambda: run("u_t = u", "neumann", mask=HOLES & False), "empty"),
        (lambda: run("u_t = u", "neumann", mask=HOLES / 2), "True and False"),
        (lambda: run("u_t = u", "neumann", geometry="radial"), "one axis"),
        (lambda: Grid(8, 1, "periodic", geometry="radial"), "cannot be periodic"),
        (lambda: Grid(8, 1, "neumann", geometry="radial", origin=0), "negative radius"),
        (lambda: Grid(8, 1, "neumann, x- = dirichlet", geometry="radial"), "is the centre"),
        (lambda: Grid(8, 1, "dirichlet(t)").laplacian(X), "only a PDE"),
        (lambda: block("dirichlet(t)", 1, wall="point"), "Only a PDE"),
        (lambda: block("neumann", 3, mask=HOLES), "kernel=1"),
    ],
)
def test_what_cannot_be_done_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_a_driven_wall_serves_one_precision_after_the_other():
    rhs = PDE("u_t = lap(u)", Grid(8, 1.0, "x- = dirichlet(g), x+ = neumann", order=2))
    run, kept = (
        jax.jit(lambda u: rollout(rhs, {"g": 1.0}, u, dt=0.01, steps=1, method="euler")),
        [],
    )
    for double in (True, False):
        with jax.enable_x64(double):
            kept.append(run(np.zeros((1, 8))))  # JAX remembers the constants of a live program.
            assert float(kept[-1][1, 0, 0]) == pytest.approx(0.02)
