"""Stencils and boundaries against analytic derivatives, and their gradients against autodiff."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from percnn_jax import Grid, InputError

WALLS = {"dirichlet": (1, 0), "neumann": (0, 1), "robin": (2, 0.5)}
MIXED = "x- = dirichlet(1), x+ = robin(2, 0.5, 3), y = neumann(-2), z = periodic"


def order_of(errors):
    return np.log2(errors[0] / errors[1])


@pytest.mark.parametrize("order", [2, 4])
@pytest.mark.parametrize("axes", ["x", "yy", "xxx", "yyyy", "xy", "xxyy"])
def test_periodic_derivatives_converge(axes, order):
    def error(n):
        grid = Grid((n, 2 * n), (2 * np.pi / n, np.pi / 2 / n), "periodic", order=order)
        x, y = grid.meshgrid()
        exact = 2 ** axes.count("y") * np.sin(x + 2 * y + len(axes) * np.pi / 2)
        found = jax.jit(lambda u: grid.derivative(u, axes))(np.sin(x + 2 * y))
        return np.abs(found - exact).max()

    assert order_of([error(16), error(32)]) == pytest.approx(order, abs=0.15)


def steady_error(n, kind, wall, order, u, slope, curvature):
    """The error in solving `lap(w) - w = u'' - u` on [0, 1], with the wall values of `u`."""
    a, b = WALLS[kind]
    values = a * u(0.0) - b * slope(0.0), a * u(1.0) + b * slope(1.0)
    prefix = f"{a}, {b}, " * (kind == "robin")
    boundary = f"x- = {kind}({prefix}{values[0]}), x+ = {kind}({prefix}{values[1]})"
    grid = Grid(n + (wall == "point"), 1 / n, boundary, wall=wall, order=order)
    (x,), eye = grid.coordinates, np.eye(*grid.shape)
    offset, *columns = np.asarray(jax.jit(grid.laplacian)(np.vstack([0 * x, eye])))
    matrix, source = (columns - offset).T - eye, curvature(x) - u(x) - offset
    if (kind, wall) == ("dirichlet", "point"):  # As `rollout` does, hold the wall's own points.
        matrix[[0, -1]], source[[0, -1]] = eye[[0, -1]], values
    return np.abs(np.linalg.solve(matrix, source) - u(x)).max()


@pytest.mark.parametrize("order", [2, 4])
@pytest.mark.parametrize("wall", ["face", "point"])
@pytest.mark.parametrize("kind", WALLS)
def test_walls_are_second_order_for_any_solution(kind, wall, order):
    solution = [lambda x, k=k: 2**k * np.exp(2 * x) for k in range(3)]
    errors = [steady_error(n, kind, wall, order, *solution) for n in (64, 128)]
    assert order_of(errors) == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize("wall", ["face", "point"])
@pytest.mark.parametrize(("kind", "phase"), [("dirichlet", 0), ("neumann", np.pi / 2)])
def test_walls_are_fourth_order_for_solutions_smooth_under_reflection(kind, phase, wall):
    solution = (
        lambda x: 1 + 2 * x + np.sin(np.pi * x + phase),
        lambda x: 2 + np.pi * np.cos(np.pi * x + phase),
        lambda x: -(np.pi**2) * np.sin(np.pi * x + phase),
    )
    errors = [steady_error(n, kind, wall, 4, *solution) for n in (16, 32)]
    assert order_of(errors) == pytest.approx(4, abs=0.15)


def by_padding(grid, u, axis, weights):
    reach = len(weights) // 2
    inner = (slice(reach, -reach),) * grid.ndim
    padded = grid.pad(u, reach)
    return sum(w * jnp.roll(padded, -k, axis)[inner] for k, w in enumerate(weights, -reach))


@pytest.mark.parametrize(
    ("boundary", "wall"), [("periodic", "face"), (MIXED, "face"), (MIXED, "point")]
)
def test_values_and_gradients_equal_autodiff_through_padding(boundary, wall):
    grid = Grid((4, 6, 5), (0.5, 0.7, 1.1), boundary, wall=wall)
    u, cotangent = np.random.default_rng(0).normal(size=(2, *grid.shape))
    second = np.array([-1, 16, -30, 16, -1]) / 12
    third = np.array([1, -8, 13, 0, -13, 8, -1]) / 8

    def plain(u):
        parts = (by_padding(grid, u, i, second / h**2) for i, h in enumerate(grid.spacing))
        return sum(parts) + by_padding(grid, u, 0, third / 0.5**3)

    def stencils(u):
        return grid.laplacian(u) + grid.derivative(u, "xxx")

    def both(f):
        value, pullback = jax.vjp(f, u)
        return value, *pullback(cotangent)

    found, expected = jax.jit(lambda: (both(stencils), both(plain)))()
    np.testing.assert_allclose(found, expected, atol=1e-11)


def test_batch_axes_may_lie_anywhere():
    grid = Grid((4, 5, 6), 1.0, "periodic")
    u = np.random.default_rng(0).normal(size=(4, 3, 5, 6))
    expected = grid.laplacian(u.swapaxes(0, 1))
    np.testing.assert_allclose(jax.jit(jax.vmap(grid.laplacian, 1))(u), expected, atol=1e-13)


def test_zero_flux_conserves_mass():
    u = np.random.default_rng(0).random((7, 5))
    assert Grid((7, 5), 0.3, "neumann").laplacian(u).sum() == pytest.approx(0, abs=1e-12)


def test_each_field_has_its_own_walls():
    grid = Grid(4, 0.5, "neumann, v x+ = dirichlet(5), v x- = neumann(2)")
    u = np.array([1.0, 2, 3, 4])
    np.testing.assert_allclose(grid.pad(u, 1, field="u"), [1, 1, 2, 3, 4, 4])
    np.testing.assert_allclose(grid.pad(u, 1, field="v"), [2, 1, 2, 3, 4, 6])


def test_eager_calls_compile_once(caplog):
    u = jnp.ones((5, 7))
    Grid((5, 7), 1.0, "periodic").laplacian(u)
    with jax.log_compiles():
        Grid((5, 7), 1.0, "periodic").laplacian(u)
    assert "Compiling" not in caplog.text


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Grid(3, 1.0, "periodic"), "at least 4"),
        (lambda: Grid((8, 8), (1, 2, 3), "periodic"), "one number or 2"),
        (lambda: Grid(8, -1.0, "periodic"), "positive spacing"),
        (lambda: Grid(8, 1.0, "ajar"), "Unknown boundary"),
        (lambda: Grid(8, 1.0, "robin(1)"), "needs its numbers"),
        (lambda: Grid((8, 8), 1.0, "x = neumann"), "No boundary is given for y-"),
        (lambda: Grid(8, 1.0, "neumann, x+ = periodic"), "one side only"),
        (lambda: Grid(8, 1.0, "neumann, y = dirichlet"), "names the y axis"),
        (lambda: Grid(8, 1.0, "robin(-2, 1)").laplacian(np.ones(8)), "singular"),
        (lambda: Grid(8, 1.0, "neumann").laplacian(np.ones(9)), "ends in"),
        (lambda: Grid(8, 1.0, "neumann").derivative(np.ones(8), "y"), "along x"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
