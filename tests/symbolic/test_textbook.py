"""Equations as textbooks write them: any left side, steady states, and clamped walls."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import percnn_jax as pj

LINE = pj.Grid(16, 1 / 16, "dirichlet(1)")


def settled(pde, params=None, guess=0.0):
    start = guess + np.zeros((len(pde.fields), *pde.grid.shape))
    return np.asarray(pj.rollout(pde, params or {}, start, dt=1.0, steps=1)[-1])


@pytest.mark.parametrize(
    ("written", "solved"),
    [
        ("rho*c*u_t + h*u = k*lap(u)", "u_t = (k*lap(u) - h*u)/(rho*c)"),
        ("u_t + diff(u**2/2, x) = 0", "u_t = -diff(u**2/2, x)"),
        ("lap(u) = u_t/k", "u_t = k*lap(u)"),
        ("(1 + c*u)*(u_t - h) = lap(u)", "u_t = h + lap(u)/(1 + c*u)"),
        ("rho*u_tt + c*u_t + k*u_xxxx = h", "u_tt = (h - c*u_t - k*u_xxxx)/rho"),
        ("c*u_t = v; v_t + h*v = u_x", "u_t = v/c; v_t = u_x - h*v"),
    ],
)
def test_any_linear_left_side(written, solved):
    first, second = pj.PDE(written, LINE), pj.PDE(solved, LINE)
    assert (first.fields, first.coefficients) == (second.fields, second.coefficients)
    params = {"rho": 2.0, "c": 3.0, "h": 0.5, "k": 0.7}
    u = np.random.default_rng(0).random((len(first.fields), 16))
    assert first(params, u) == pytest.approx(np.asarray(second(params, u)), rel=1e-12)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("u_t**2 = lap(u)", "linear in u_t"),
        ("exp(u_t) = lap(u)", "linear in u_t"),
        ("u_t + lap(u_t) = u", "linear in u_t"),
        ("u_t - u_t = u", "linear in u_t"),
        ("u_t + v_t = lap(u); v_t = u", "derivatives of u and v"),
        ("0 = lap(u) + lap(v)", "--steady"),
        ("0 = lap(u) + v; v_t = u", "Only some of the equations are steady"),
        ("u_t = u = 2", "Expected an equation"),
    ],
)
def test_other_left_sides_are_refused(text, message):
    with pytest.raises(pj.InputError, match=message):
        pj.PDE(text, LINE)


@pytest.mark.parametrize("wall", ["face", "point"])
@pytest.mark.parametrize("text", ["0 = lap(u) + a*exp(u)", "-u_xx = a*exp(u)"])
def test_bratus_problem_converges_at_second_order(text, wall):
    theta, errors = 2.0, []
    for cells in (16, 32, 64):
        grid = pj.Grid(cells + (wall == "point"), 1 / cells, "dirichlet", wall=wall)
        exact = -2 * np.log(np.cosh((grid.coordinates[0] - 0.5) * theta / 2) / np.cosh(theta / 4))
        found = settled(pj.PDE(text, grid), {"a": theta**2 / 2 / np.cosh(theta / 4) ** 2})
        errors.append(np.abs(found[0] - exact).max())
    assert np.log2(np.divide(errors[:-1], errors[1:])) == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize("cells", [12, 32])
@pytest.mark.parametrize("size", [1e-12, 1.0, 1e12])
def test_a_steady_state_in_two_dimensions_in_any_units(cells, size):
    grid = pj.Grid((cells, cells), np.pi / cells, "dirichlet")
    x, y = grid.meshgrid()
    shape = np.sin(x) * np.sin(2 * y)
    pde = pj.PDE("0 = D*(lap(u) - u**3/s**2 + s*f)", grid)
    found = settled(pde, {"D": size, "s": size, "f": 5 * shape + shape**3})
    assert found[0] / size == pytest.approx(shape, abs=(2.4 / cells) ** 4)


def test_several_fields_with_a_bath_and_a_mask():
    inside = np.arange(16) < 12
    grid = pj.Grid(16, 1 / 12, "neumann, u x- = dirichlet(b)", mask=inside)
    text = "u_t = lap(u) - 4*u; v_t = lap(v) + mean(u) - v; b_t = 1 - b + at(u_x, 0)"
    u, v, b = settled(pj.PDE(text, grid, lumped="b", steady=True))
    level = 1 / (1 + 2 * np.tanh(2))
    exact = level * np.cosh(2 - 2 * grid.coordinates[0]) / np.cosh(2)
    assert b[0] == pytest.approx(level, rel=5e-3)
    assert u[inside] == pytest.approx(exact[inside], rel=0.01)
    assert v[inside] == pytest.approx(u[inside].mean())


@pytest.mark.parametrize("shape", [(12,), (20, 20)])
def test_gradients_of_a_steady_state_agree_with_finite_differences(shape):
    grid = pj.Grid(shape, 0.1, "neumann, x- = dirichlet(g)", wall="point")
    pde = pj.PDE("0 = div((1 + a*u**2)*grad(u)) - k*u", grid)

    @jax.jit
    def loss(values):
        frames = pj.rollout(pde, dict(zip("agk", values)), np.zeros((1, *shape)), dt=1.0, steps=1)
        return jnp.sum(frames[-1] ** 2)

    point = np.array([0.5, 2.0, 3.0])
    expected = np.array([(loss(point + h) - loss(point - h)) / 2e-4 for h in 1e-4 * np.eye(3)])
    assert jax.grad(loss)(point) == pytest.approx(expected, rel=1e-5)
    assert jax.jacfwd(loss)(point) == pytest.approx(expected, rel=1e-5)


def test_a_steady_state_in_float32():
    with jax.enable_x64(False):
        found = settled(pj.PDE("0 = lap(u) + 8", pj.Grid(64, 1 / 64, "dirichlet")))
    assert found.dtype == np.float32 and found.max() == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("shape", [(16,), (20, 20)])
@pytest.mark.parametrize(
    ("text", "boundary"), [("0 = lap(u) + 1", "neumann"), ("0 = lap(u) + 9*exp(u)", "dirichlet")]
)
def test_a_steady_state_that_does_not_exist_is_nan(text, boundary, shape):
    assert np.isnan(settled(pj.PDE(text, pj.Grid(shape, 1 / shape[0], boundary)))).all()


@pytest.mark.parametrize("wall", ["face", "point"])
@pytest.mark.parametrize("order", [2, 4])
def test_a_clamped_beam_has_real_frequencies_that_converge(wall, order):
    errors = []
    for cells in (16, 32):
        grid = pj.Grid(cells + (wall == "point"), 1 / cells, "clamped", wall=wall, order=order)
        rates = jax.vmap(lambda u, pde=pj.PDE("u_t = u_xxxx", grid): pde({}, u[None])[0])  # noqa: B008
        free = slice(1, -1) if wall == "point" else slice(None)
        eigenvalues = np.linalg.eigvals(rates(np.eye(grid.shape[0]))[free, free])
        assert np.isrealobj(eigenvalues)
        errors.append(eigenvalues.min() / 4.730040744862704**4 - 1)
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.1)


@pytest.mark.parametrize("wall", ["face", "point"])
@pytest.mark.parametrize(
    "boundary",
    [
        "x- = dirichlet(1) and neumann(-2), x+ = neumann(7) and dirichlet(5)",
        "x- = dirichlet(g) and neumann(-2*g), x+ = robin(1, 1, 12) and robin(2*g, -1, 3)",
    ],
)
def test_any_two_conditions_hold_a_cubic(boundary, wall):
    grid = pj.Grid(8 + (wall == "point"), 1 / 8, boundary, wall=wall)
    x = grid.coordinates[0]
    found = settled(pj.PDE("0 = u_xxxx", grid), {"g": 1.0})
    assert found[0] == pytest.approx(1 + 2 * x + x**2 + x**3)


def test_a_clamped_plate_sags_as_timoshenko_has_it():
    grid = pj.Grid((17, 17), 1 / 16, "clamped", wall="point")
    assert settled(pj.PDE("lap(lap(w)) = 1", grid))[0, 8, 8] == pytest.approx(0.001265, rel=0.01)


@pytest.mark.parametrize(
    ("boundary", "message"),
    [
        ("dirichlet(0), neumann(0)", "same wall.* and "),
        ("neumann, x- = dirichlet(1), x- = neumann(2)", "same wall"),
        ("dirichlet(0) and dirichlet(1)", "two different conditions"),
        ("dirichlet and periodic", "two different conditions"),
        ("dirichlet and neumann and neumann", "Cannot read"),
    ],
)
def test_two_conditions_need_the_word_and(boundary, message):
    with pytest.raises(pj.InputError, match=message):
        pj.Grid(8, 1.0, boundary)
