"""Fluxes, walls, masks and geometries against analytic solutions.

SymPy differentiates a chosen solution, which gives the source and the wall values that make it one.
"""

import jax
import numpy as np
import pytest
import sympy
from scipy.special import j0, j1, jn_zeros

from percnn_jax import PDE, Grid, rollout

x, y, t = sympy.symbols("x y t")
WALLS = {"dirichlet": (1, 0), "neumann": (0, 1), "robin": (2, 1)}
GEOMETRIES = ("cartesian", "radial", "spherical")


def on(grid, expression, time=0.0):
    values = sympy.lambdify([t, *(x, y)[: grid.ndim]], expression)(time, *grid.meshgrid())
    return np.broadcast_to(values, grid.shape)


def walls_of(u, kind, axes=(x,)):
    a, b = WALLS[kind]
    prefix = f"{a}, {b}*one, " * (kind == "robin")
    signs = {"-": -b, "+": b}
    values = {f"{n}{s}": a * u + signs[s] * u.diff(n) for n in axes for s in signs}
    return ", ".join(f"{place} = {kind}({prefix}{value})" for place, value in values.items())


def line(n, boundary, wall="face", start=0.0, **options):
    origin = start + (wall == "face") / (2 * n)
    return Grid(n + (wall == "point"), 1 / n, boundary, wall=wall, origin=origin, **options)


def steady_error(text, grid, u, operator, **arrays):
    """Of the solution of `text - 9*u + source = 0`, by one Newton step from the exact one."""
    exact, rhs = on(grid, u), PDE(f"u_t = {text} - 9*u + source", grid)
    params = {name: on(grid, e) for name, e in {"source": 9 * u - operator, **arrays}.items()}

    def rate(v):
        return (rhs(params | {"one": 1.0}, v.reshape(1, *grid.shape)).ravel(),) * 2

    matrix, residual = map(np.asarray, jax.jit(jax.jacfwd(rate, has_aux=True))(exact.ravel()))
    moving = matrix.any(axis=1)
    return np.abs(np.linalg.solve(matrix[moving][:, moving], residual[moving])).max()


def order_of(error, sizes=(32, 64)):
    return np.log(error(sizes[0]) / error(sizes[1])) / np.log(sizes[1] / sizes[0])


@pytest.mark.parametrize("order", [2, 4])
def test_periodic_operators(order):
    u, v, K = 2 + sympy.sin(x + y), sympy.cos(x) * sympy.sin(y), 2 + sympy.cos(x - y)
    flux = sum(((K + u**2) * u.diff(a) - u * (v + sympy.sin(x)).diff(a)).diff(a) for a in (x, y))
    rest = u.diff(x) * v.diff(x) + u.diff(y) * v.diff(y) + (K * u**2).diff(y) + K.diff(x, y)
    equations = {
        "u": "div((K + u**2)*grad(u) - u*grad(v + sin(x)))",
        "v": "dot(grad(u), grad(v)) + diff(K*u**2, y) + K_xy",
    }

    def error(n):
        grid = Grid((n, n), 2 * np.pi / n, "periodic", order=order)
        found = jax.jit(PDE(equations, grid))(
            {"K": on(grid, K)}, np.stack([on(grid, u), on(grid, v)])
        )
        return np.abs(found - np.stack([on(grid, flux), on(grid, rest)])).max(axis=(1, 2))

    assert order_of(error) == pytest.approx([order, order], abs=0.15)


@pytest.mark.parametrize(
    ("kind", "wall", "order"),
    [
        ("dirichlet", "face", 4),
        ("dirichlet", "point", 2),
        ("neumann", "point", 4),
        ("robin", "face", 4),
    ],
)
def test_fluxes_are_second_order_at_any_wall(kind, wall, order):
    u, K = sympy.exp(x) + x**2, 1 + sympy.sin(2 * x)
    operator = ((K + u) * u.diff(x)).diff(x) + (K * u**2).diff(x, 2) / 9 - (K * u).diff(x)
    text = "div((K + u)*grad(u)) + lap(K*u**2)/9 - diff(K*u, x)"

    def error(n):
        return steady_error(text, line(n, walls_of(u, kind), wall, order=order), u, operator, K=K)

    assert order_of(error, (64, 128)) == pytest.approx(2, abs=0.25)


@pytest.mark.parametrize("wall", ["face", "point"])
def test_fluxes_are_fourth_order_between_closed_walls(wall):
    u = 2 + sympy.cos(sympy.pi * x)
    operator = (u**2 * u.diff(x)).diff(x)

    def error(n):
        return steady_error("diff(u**2*u_x, x)", line(n, "neumann", wall), u, operator)

    assert order_of(error) == pytest.approx(4, abs=0.15)


@pytest.mark.parametrize(
    ("u", "start", "boundary", "order", "power", "wall"),
    [
        (sympy.exp(-30 * x**2), 0.0, "neumann", 4, 1, "face"),
        (sympy.exp(-30 * x**2), 0.0, "neumann", 4, 2, "point"),
        (sympy.cos(2 * x), 0.5, "x- = neumann(2*sin(1)), x+ = dirichlet(cos(3))", 2, 2, "face"),
    ],
    ids=["disc", "ball", "shell"],
)
def test_radial_and_spherical_fluxes(u, start, boundary, order, power, wall):
    slope = (2 + u) * u.diff(x)
    operator = sympy.Piecewise(
        (slope.diff(x) + power * slope / x, x > 0), ((1 + power) * slope.diff(x), True)
    )

    def error(n):
        grid = line(n, boundary, wall, start, geometry=GEOMETRIES[power])
        with np.errstate(invalid="ignore"):
            return steady_error("div((1 + u)*grad(u)) + lap(u)", grid, u, operator)

    # At the centre itself, the error of fourth order has a factor log(n).
    assert order_of(error, (64, 128)) > {2: 1.85, 4: 3.4}[order]


@pytest.mark.parametrize(
    ("kind", "wall", "method"), [("dirichlet", "point", "rk4"), ("robin", "point", "rkc")]
)
def test_walls_that_vary_in_time_and_along_their_length(kind, wall, method):
    u = sympy.exp(-t) * sympy.sin(x + 2 * y + 9 * t)
    source = u.diff(t) - u.diff(x, 2) - u.diff(y, 2) - u.diff(x, y) / 2

    def error(n):
        grid = Grid((n + (wall == "point"),) * 2, 1 / n, walls_of(u, kind, (x, y)), wall=wall)
        rhs, steps = PDE(f"u_t = lap(u) + u_xy/2 + {source}", grid), n**2
        options = {"dt": 0.125 / steps, "steps": steps, "save_every": steps, "method": method}
        last = rollout(rhs, {"one": 1.0}, on(grid, u)[None], **options)[-1, 0]
        return np.abs(last - on(grid, u, 0.125)).max()

    assert order_of(error, (8, 16)) == pytest.approx(2, abs=0.3)


@pytest.mark.parametrize("kind", ["dirichlet", "robin"])
def test_a_straight_rim_is_second_order(kind):
    u, K = sympy.exp(x), 1 + x**2
    a, b = WALLS[kind]
    operator = u.diff(x, 2) - (K * u).diff(x) / 4

    def error(n):
        value = a * np.exp(0.75) + b * np.exp(0.75)
        rim = f"rim = robin({a}, {b}, {value})"
        grid = line(n, f"dirichlet(1), {rim}", mask=np.arange(n) < 0.75 * n)
        return steady_error("lap(u) - diff(K*u, x)/4", grid, u, operator, K=K)

    assert order_of(error, (64, 128)) == pytest.approx(2, abs=0.25)


@pytest.mark.parametrize(
    ("rim", "k"),
    [
        ("dirichlet", jn_zeros(0, 1)[0]),
        ("neumann", jn_zeros(1, 1)[0]),
        (f"robin({1.5 * j1(1.5) / j0(1.5)}, 1)", 1.5),
    ],
    ids=WALLS,
)
def test_a_round_rim_is_at_least_first_order(rim, k):
    def error(n):
        radius = np.hypot(*Grid((n, n), 2.2 / n, "periodic", origin=-1.1 + 1.1 / n).meshgrid())
        grid = Grid((n, n), 2.2 / n, f"periodic, rim = {rim}", mask=radius < 1)
        options = {"dt": 5e-3, "steps": 20, "save_every": 20, "method": "rkc", "stages": 10}
        u0 = np.where(grid.region, j0(k * radius), np.nan)
        last = rollout(PDE("u_t = lap(u)", grid), {}, u0[None], **options)[-1, 0]
        return np.sqrt(np.nanmean((last - u0 * np.exp(-0.1 * k**2)) ** 2))

    errors = error(16), error(64)
    assert errors[1] < min(errors[0] / 3, 3e-3)


@pytest.mark.parametrize(
    ("text", "place"),
    [("div(u*grad(u))", "x-"), ("div(u*grad(u))", "rim"), ("div(grad(u**2/2))", "x-")],
)
def test_a_wall_wets_a_dry_medium(text, place):
    # The diffusivity is zero ahead of the front, which moves at unit speed: u = max(t - x, 0).
    mask = np.arange(44) >= 4 if place == "rim" else None
    grid = Grid(44, 1 / 40, f"neumann, {place} = dirichlet(t)", mask=mask)
    options = {"dt": 2e-4, "steps": 3000, "save_every": 3000, "method": "euler"}
    last = rollout(PDE({"u": text}, grid), {}, np.zeros((1, 44)), **options)[-1, 0]
    depth = grid.coordinates[0] - 0.1 * (place == "rim")
    np.testing.assert_allclose(last, np.maximum(0.6 - depth, 0) * (depth > 0), atol=5e-3)


@pytest.mark.parametrize("text", ["-diff(u**2/2, x)", "-div(u**2/2*grad(x))"])
def test_an_inflow_enters_an_empty_channel(text):
    grid = line(40, "neumann, x- = dirichlet(2)")
    change = jax.jit(PDE({"u": text}, grid))({}, np.zeros((1, 40)))
    assert (grid.volumes * change).sum() == pytest.approx(2**2 / 2)


def test_a_damped_wave_follows_a_driven_wall():
    u = 1 + sympy.sin(2 * x - 3 * t)
    source = u.diff(t, 2) - u.diff(x, 2) + u.diff(t) / 2 - u.diff(t, x, x) / 50
    boundary = f"x- = dirichlet({u}), x+ = neumann({u.diff(x)})"

    def error(n):
        grid = line(n, boundary, "point")
        rhs = PDE(f"u_tt = lap(u) - u_t/2 + lap(u_t)/50 + {source}", grid)
        assert (rhs.fields, rhs.time_orders) == (("u", "u_t"), {"u": 2})
        start, end = (np.stack([on(grid, u, s), on(grid, u.diff(t), s)]) for s in (0, 1))
        last = rollout(rhs, {}, start, dt=1 / 400, steps=400, save_every=400)[-1]
        return np.abs(last - end).max(axis=1)

    assert order_of(error, (24, 48)) == pytest.approx([2, 2], abs=0.3)
