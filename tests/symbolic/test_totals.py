"""Means, integrals, values at a point, lumped fields and Poisson's equation, against series."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import percnn_jax as pj

WALLS = ["face", "point"]


def line(cells, boundary, wall="face", **options):
    return pj.Grid(cells + (wall == "point"), 1 / cells, boundary, wall=wall, **options)


def final(pde, params, start, until=1.0):
    dt = 1 / (16 * pde.grid.shape[0])
    state = np.array([level * np.ones(pde.grid.shape) for level in start])
    steps = round(until / dt)
    return pj.rollout(pde, params, state, dt=until / steps, steps=steps, method="rkc", stages=8)


def number(text, grid, u, **params):
    return pj.PDE({"u": text}, grid)(params, u[None])[(0, *[1] * grid.ndim)]


def orders(errors):
    return np.log2(np.abs(errors[:-1]) / np.abs(errors[1:]))


def roots(function, count, offset=0.0):
    ends = (offset + np.arange(count)) * np.pi
    return np.array([brentq(function, end + 1e-9, end + np.pi / 2 - 1e-9) for end in ends])


@pytest.mark.parametrize("wall", WALLS)
@pytest.mark.parametrize("order", [2, 4])
def test_uptake_through_a_film_follows_cranks_series(wall, order):
    """Crank (1975), equation 4.53, with L = H/D = 5."""
    beta = roots(lambda b: b * np.tan(b) - 5, 40)
    exact = 1 - np.sum(50 * np.exp(-0.2 * beta**2) / (beta**2 * (beta**2 + 30)))
    errors = []
    for cells in (16, 32, 64):
        grid = line(cells, "x- = neumann, x+ = robin(H, D, H)", wall, order=order)
        c = final(pj.PDE("c_t = D*lap(c)", grid), {"D": 0.2, "H": 1.0}, [0])[-1, 0]
        errors.append(number("mean(u)", grid, c, D=0.2, H=1.0) - exact)
    assert np.abs(np.multiply(errors, np.square([16, 32, 64]))).max() < 0.25
    # At fourth order, the wall's error and the interior's nearly cancel on these grids.
    assert order == 4 or orders(np.array(errors)) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("wall", WALLS)
@pytest.mark.parametrize("order", [2, 4])
def test_a_ball_in_a_finite_bath_follows_cranks_series(wall, order):
    """Crank (1975), equation 6.30. The bath has three times the ball's volume."""
    q = roots(lambda q: np.tan(q) - 3 * q / (3 + 3 * q**2), 40, offset=1.0)
    exact = 1 - (1 - np.sum(72 * np.exp(-0.1 * q**2) / (36 + 9 * q**2))) / 4
    errors = []
    for cells in (16, 32, 64):
        grid = line(cells, "x+ = dirichlet(b)", wall, geometry="spherical", order=order)
        pde = pj.PDE("c_t = D*lap(c); b_t = -at(D*c_x, 1)", grid, lumped=["b"])
        errors.append(final(pde, {"D": 0.1}, [0, 1])[-1, 1, 0] - exact)
    assert orders(np.array(errors)).min() > 1.8


@pytest.mark.parametrize("geometry", ["cartesian", "radial", "spherical"])
@pytest.mark.parametrize("order", [2, 4])
@pytest.mark.parametrize("wall", ["dirichlet(2*b)", "robin(3, 1, 3*b)"])
@pytest.mark.parametrize("D", ["0.1", "0.05*(1 + c)"])
def test_a_bath_and_its_sample_conserve_mass(geometry, order, wall, D):
    grid = line(12, f"x- = neumann, x+ = {wall}", geometry=geometry, order=order)
    pde = pj.PDE(f"c_t = div({D}*grad(c)); b_t = -at({D}*c_x, 1)", grid, lumped="b")
    c, b = np.moveaxis(final(pde, {}, [0, 1], 0.25), 1, 0)
    area = {"cartesian": 1, "radial": 2 * np.pi, "spherical": 4 * np.pi}[geometry]
    assert c @ grid.volumes + area * b[:, 0] == pytest.approx(area, rel=1e-12)
    assert b[-1, 0] < 0.98 and not np.ptp(b, axis=1).any()


@pytest.mark.parametrize("wall", WALLS)
def test_what_passes_a_membrane_has_daynes_time_lag(wall):
    """It tends to D·(t − 1/(6D)), by Crank (1975), equation 4.24a."""
    n = np.arange(1, 9)
    exact = 0.5 - 1 / 6 - 2 / np.pi**2 * np.sum((-1) ** n / n**2 * np.exp(-0.5 * (n * np.pi) ** 2))
    errors = []
    for cells in (8, 16, 32):
        grid = line(cells, "x- = dirichlet(1), x+ = dirichlet(0)", wall)
        pde = pj.PDE("c_t = D*lap(c); Q_t = -at(D*c_x, 1)", grid, lumped="Q")
        errors.append(final(pde, {"D": 0.5}, [0, 0])[-1, 1, 0] - exact)
    assert orders(np.array(errors)).min() > 1.8


def test_a_value_between_points_is_of_fourth_order_and_wraps_round():
    def error(cells):
        grid = pj.Grid((cells, cells), 1 / cells, "x = periodic, y = neumann")
        x, y = grid.meshgrid()
        u, places = np.sin(2 * np.pi * x + 1) * np.exp(y), np.linspace(0.3, 1.4, 23)
        found = jax.vmap(lambda a: number("at(u, a, a/2)", grid, u, a=a))(places)
        return np.abs(found - np.sin(2 * np.pi * places + 1) * np.exp(places / 2)).max()

    assert orders(np.array([error(16), error(32), error(64)])) == pytest.approx(4, abs=0.2)


def test_an_integral_takes_a_part_of_a_disc():
    grid = line(64, "neumann", geometry="radial")
    found = number("integral(u*step(R - x))", grid, grid.coordinates[0] ** 2, R=0.6)
    assert found == pytest.approx(np.pi / 2 * 0.6**4, rel=2e-3)
    assert number("integral(1)", grid, np.zeros(64)) == pytest.approx(np.pi)


def test_a_mean_leaves_out_what_a_mask_does():
    inside = np.arange(8)[:, None] + np.arange(8) < 6
    u = np.where(inside, np.random.default_rng(0).random((8, 8)), np.nan)
    grid = pj.Grid((8, 8), 1.0, "neumann", mask=inside)
    assert number("mean(u)", grid, u) == pytest.approx(np.nanmean(u))


@pytest.mark.parametrize("boundary", ["periodic", "neumann", "dirichlet(1)"])
def test_a_total_is_a_constant_to_a_derivative(boundary):
    grid, u = line(12, boundary), 1 + np.random.default_rng(0).random((1, 12))
    text = "u_t = lap(M*u**2) + div((M + u)*grad(u)) + diff(exp(M*u), x)"
    expected = pj.PDE(text, grid)({"M": u.mean()}, u)
    assert pj.PDE(text.replace("M", "mean(u)"), grid)({}, u) == pytest.approx(np.asarray(expected))


@pytest.mark.parametrize("wall", WALLS)
@pytest.mark.parametrize("order", [2, 4])
@pytest.mark.parametrize(
    "boundary",
    [
        "periodic",
        "neumann",
        "dirichlet(2)",
        "x = periodic, y- = robin(2, 1, 3), y+ = dirichlet(g*sin(x))",
        "x = neumann, y = periodic",
    ],
)
def test_invlap_undoes_the_laplacian(boundary, order, wall):
    grid = pj.Grid((8, 6), (0.3, 0.5), boundary, wall=wall, order=order)
    source = np.random.default_rng(0).normal(size=(1, 8, 6))
    rhs = pj.PDE("u_t = 0*u + invlap(w); w_t = 0", grid)
    potential = rhs._rates({"g": 1.5})((source[0], source[0]), 0.0)[0]
    back = pj.PDE("u_t = lap(u)", grid)({"g": 1.5}, potential[None])
    free = np.asarray(pj.PDE("u_t = 1", grid)({"g": 1.5}, source)) == 1
    levelled = "dirichlet" in boundary
    assert np.ptp((back - source)[free]) < 1e-10
    assert abs((back - source)[free].mean() if levelled else potential.mean()) < 0.05
    assert not levelled or np.abs(back - source)[free].max() < 1e-10


def test_invlap_in_a_ball():
    grid = line(32, "x+ = dirichlet(0)", geometry="spherical")
    potential = pj.PDE("u_t = invlap(u)", grid)({}, np.full((1, 32), 6.0))[0]
    assert potential == pytest.approx(grid.coordinates[0] ** 2 - 1, abs=1e-3)


VORTICITY = "w_t = nu*lap(w) + diff(invlap(w), y)*w_x - diff(invlap(w), x)*w_y"


@pytest.mark.parametrize("boundary", ["periodic", "dirichlet"])
@pytest.mark.parametrize("order", [2, 4])
def test_a_taylor_green_vortex_and_its_velocity(boundary, order):
    def errors(cells):
        grid = pj.Grid((cells, cells), 2 * np.pi / cells, boundary, order=order)
        x, y = grid.meshgrid()
        w = 2 * np.sin(x)[None] * np.sin(y)
        last = pj.rollout(pj.PDE(VORTICITY, grid), {"nu": 0.1}, w, dt=0.01, steps=50)[-1]
        velocity = pj.PDE("w_t = -diff(invlap(w), y)", grid)({}, w)
        misses = last - w * np.exp(-0.1), velocity - np.sin(x) * np.cos(y)
        return [np.abs(miss).max() for miss in misses]

    assert orders(np.array([errors(16), errors(32)])) == pytest.approx(order, abs=0.15)


def test_two_vortices_carry_each_other():
    """A Taylor–Green vortex alone has no advection, so it would not show that term's sign."""
    grid = pj.Grid((32, 32), np.pi / 16, "periodic")
    x, y = grid.meshgrid()
    rate = pj.PDE(VORTICITY, grid)({"nu": 0.0}, (np.sin(x) + 4 * np.sin(2 * y))[None])
    assert rate[0] == pytest.approx(6 * np.cos(x) * np.cos(2 * y), abs=0.02)


def test_gradients_agree_with_finite_differences():
    grid = line(12, "x- = neumann(-a*at(c, p)), x+ = dirichlet(b + a*mean(c))", "point")
    text = "c_t = D*lap(c) + a*invlap(c) - a*integral(c*step(p - x)); b_t = -at(D*c_x, 1)"
    pde = pj.PDE(text, grid, lumped="b")

    @jax.jit
    def loss(values):
        return jnp.sum(final(pde, dict(zip("Dap", values)), [0, 1], 0.25)[-1] ** 2)

    point = np.array([0.2, 0.3, 0.62])
    differences = [(loss(point + h) - loss(point - h)) / 2e-6 for h in 1e-6 * np.eye(3)]
    assert jax.grad(loss)(point) == pytest.approx(np.array(differences), rel=1e-6)


@pytest.mark.parametrize(
    ("text", "boundary", "lumped", "message"),
    [
        ("u_t = at(u, 2)", "neumann", [], "outside the domain"),
        ("u_t = at(u, 0.5, 0.5)", "neumann", [], "one position for each"),
        ("u_t = at(u, x)", "neumann", [], "as a number or a coefficient"),
        ("u_t = lap(u); b_t = -u_x", "neumann", ["b"], "differs from place to place"),
        ("u_t = b_x; b_t = -b", "neumann", ["b"], "has no slope"),
        ("u_t = lap(u)", "neumann", ["b"], "has no equation"),
        ("u_t = lap(u); b_t = -b", "dirichlet(b)", [], "--lumped"),
        ("u_t = lap(u); b_t = -b", "neumann, b x- = dirichlet", ["b"], "has no walls"),
        ("u_t = lap(u)", "neumann(at(u, 1))", [], "depends on that wall itself"),
        ("u_t = invlap(u)", "robin(a, 1)", [], "only the value"),
    ],
)
def test_what_makes_no_sense_is_refused(text, boundary, lumped, message):
    with pytest.raises(pj.InputError, match=message):
        pde = pj.PDE(text, line(8, boundary), lumped=lumped)
        pde({"a": 1.0}, np.ones((len(pde.fields), 8)))


def test_the_new_words_are_still_coefficients_without_brackets():
    pde = pj.PDE("u_t = mean*u + at - integral*invlap + 2*mean(u)", line(8, "neumann"))
    assert pde.coefficients == ("at", "integral", "invlap", "mean")
    terms = pde.terms(dict.fromkeys(pde.coefficients, 3))
    assert terms == {"u": {"1": -6, "u": 3, "mean(u)": 2}}
