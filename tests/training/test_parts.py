import itertools
import time
from functools import partial

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy.integrate import solve_ivp

import percnn_jax as pj
from percnn_jax._guess.polynomial import Polynomial
from percnn_jax._guess.weak_form import unresolved
from percnn_jax._numerics.scheme import Scheme
from percnn_jax._posterior.devices import Devices, in_double
from percnn_jax._posterior.domain import model_grid
from percnn_jax._posterior.dynamics import Dynamics, simulate, spectral_radius
from percnn_jax._posterior.priors import envelope, fit_spectrum, matern
from percnn_jax._posterior.programs import concurrently
from percnn_jax._posterior.sensors import Sensors
from percnn_jax._posterior.unknowns import Weights
from percnn_jax._posterior.waves import Lattice, Waves, transform, wavenumbers
from percnn_jax._search.estimate import Estimate
from percnn_jax._search.rounds import screen, surviving
from percnn_jax._search.stepping import plan_steps
from percnn_jax._solver.derivatives import jacobian
from percnn_jax._solver.monitor import Monitor
from percnn_jax._tasks.stated.apparatus import Apparatus
from percnn_jax._tasks.stated.problems import posed
from percnn_jax._tasks.stated.statement import Statement

pytestmark = pytest.mark.usefixtures("double")


@pytest.mark.parametrize("short", [0, 1024], ids=["fft", "matrix"])
@pytest.mark.parametrize("periodic", list(itertools.product([False, True], repeat=2)))
def test_waves_are_the_laplacians_orthonormal_eigenvectors(periodic, short, monkeypatch):
    monkeypatch.setattr("percnn_jax._posterior.waves._SHORT", short)
    lattice = Lattice((6, 5), (1.0, 2.0), periodic)
    basis = np.asarray(Waves.on(lattice).synthesise(np.eye(30).reshape(30, 6, 5)))
    np.testing.assert_allclose(transform(basis, lattice).reshape(30, 30), np.eye(30), atol=1e-12)
    np.testing.assert_allclose(np.einsum("ixy,jxy", basis, basis), np.eye(30), atol=1e-12)
    curvature = sum(
        np.diff(np.pad(basis, [(i == a, i == a) * np.ones(2, int) for i in range(3)], mode), 2, a)
        for a, mode in enumerate(("wrap" if wraps else "edge" for wraps in periodic), 1)
    )
    phases = wavenumbers(lattice) * np.array([1.0, 2.0])[:, None, None]
    eigenvalues = (2 * np.cos(phases) - 2).sum(axis=0).reshape(30, 1, 1)
    np.testing.assert_allclose(curvature, eigenvalues * basis, atol=1e-12)


def test_the_prior_finds_the_spectrum_that_snapshots_were_drawn_from():
    lattice, random = Lattice((128,), (1.0,), (True,)), np.random.default_rng(0)
    truth = 9 * matern(wavenumbers(lattice), 4.0, 2.0)
    draws = transform(np.sqrt(truth) * random.standard_normal((60, 128)), lattice, inverse=True)
    found = fit_spectrum(
        draws + 0.05 * random.standard_normal(draws.shape), 0.05, lattice, lattice, 1
    )
    np.testing.assert_allclose(
        found[1:30], 4 * truth[1:30], rtol=0.15
    )  # It allows four times more.


def test_the_envelope_is_quiet_only_on_a_flat_background():
    x, noise = np.arange(64) * np.pi / 32, np.array([0.01])
    spot = envelope(np.exp(-10 * (x - 3) ** 2)[None], noise, (True,))
    assert spot[30] > 0.9 > 0.2 > spot[0]
    waves = np.sin(x) + 1.2 * np.cos(2 * x) - np.cos(x - 1.5 * np.pi) ** 9
    assert (envelope((waves - np.median(waves))[None], noise, (True,)) == 1).all()


@pytest.mark.parametrize(
    ("boundary", "first", "points"),
    [("periodic", 0.0, 32), ("neumann", 0.0, 31), ("neumann", 0.5, 32), ("neumann", 0.25, 32)],
)
def test_the_sampler_reads_the_measured_places(boundary, first, points):
    x = first + np.arange(16)
    data = pj.Data({"u": np.sin([x, x])}, t=[0, 1], x=x, boundary=boundary)
    grid = model_grid(data, 2)
    assert grid.shape == (points,)
    read = Sensors.of(data, grid).read(np.sin(grid.coordinates[0] / 2), np)
    np.testing.assert_allclose(read, np.sin(x / 2), atol=1e-4)


@pytest.mark.parametrize("reversible", [False, True])
def test_uneven_times_of_two_segments_are_each_reached(reversible):
    times = np.cumsum(np.random.default_rng(0).exponential(size=(9, 2)), axis=0)
    rhs, sensors = pj.PDE("u_t = a*cos(t)", pj.Grid(4, 1.0, "periodic")), Sensors(((0.0, 1.0),))
    dynamics = Dynamics.of(
        rhs, Scheme("rk4", 0.1, 0.0), times, np.zeros(2, int), 6, Devices(), reversible=reversible
    )
    signal, _ = simulate(dynamics, {"a": 2.0}, np.zeros((2, 1, 4)), sensors)
    exact = 2 * (np.sin(times) - np.sin(times[0]))[np.minimum(np.arange(9), 6)]
    np.testing.assert_allclose(signal[:, :, 0, 0], exact, atol=1e-6)


def test_the_spectral_radius_is_that_of_the_finest_wave():
    rhs = pj.PDE("u_t = D*lap(u)", pj.Grid((16, 12), 0.5, "periodic", order=2))
    radius = spectral_radius(rhs, {"D": 3.0}, np.ones((1, 1, 16, 12)), 0.0, False)
    assert radius == pytest.approx(3 * 8 / 0.25, rel=0.05)


def test_weights_invert_and_keep_their_signs_and_bounds():
    free = Weights.scalars({"a": 1e-6, "b": 1e3}, {"b": (-np.inf, 2.0)}, 50.0)
    signed = Weights.of((("c", ()),), [[-2.0]], 3.0, logarithmic=True)
    weights = Weights.joined([free, signed])
    values = weights(weights.latent(np.array([3e-6, 7.0, -0.4])))
    assert jax.tree.map(float, values) == pytest.approx({"a": 3e-6, "b": 2.0, "c": -0.4})
    assert weights(np.array([0.0, 0.0, -5.0]))["c"] < 0


@pytest.mark.parametrize(("boundary", "method"), [("periodic", "etdrk4"), ("neumann", "rkc")])
def test_a_stiff_equation_gets_a_step_that_matches_the_exact_decay(estimate, boundary, method):
    x, t, k = (np.arange(32) + 0.5) / 4, np.arange(3.0), np.pi / 4
    data = pj.Data({"u": np.exp(-(k**4) * t[:, None]) * np.cos(k * x)}, t=t, x=x, boundary=boundary)
    fit = estimate(data, "u_t = -c*u_xxxx", {"c": 1.0})
    assert fit.plan.cheap.method == method
    assert fit.misfit < 1e-3
    too_stiff = fit.z._replace(weights=1e40 * fit.z.weights)
    assert method == "etdrk4" or plan_steps(fit.problem, too_stiff, 2, None) is None


def test_concurrent_calls_keep_their_order_and_precision_and_pass_errors_on():
    def late(index):
        time.sleep(0.01 * (5 - index))
        return index, in_double()

    calls = [partial(late, index) for index in range(5)]
    assert concurrently(calls) == [(index, True) for index in range(5)]
    with pytest.raises(ZeroDivisionError):
        concurrently([*calls, partial(divmod, 1, 0)])


@pytest.mark.parametrize(
    ("equation", "points", "method"),
    [("u_t = c*lap(u)", 512, "implicit"), ("u_t = c*lap(u)", 128, "rkc")],
)
def test_a_fine_line_gets_implicit_steps_that_match_the_exact_decay(
    estimate, equation, points, method
):
    x, t = (np.arange(points) + 0.5) / points, np.arange(3.0)
    frames = np.exp(-0.05 * np.pi**2 * t[:, None]) * np.cos(np.pi * x)
    fit = estimate(pj.Data(frames, t=t, x=x, boundary="neumann"), equation, {"c": 0.05})
    assert (fit.plan.cheap.method, fit.misfit < 2e-3) == (method, True)


def test_dispersive_waves_get_exponential_steps(estimate):
    x, t = np.arange(128) * np.pi / 64, np.arange(4) / 500
    data = pj.Data(np.sin(3 * x + 27 * t[:, None]), t=t, x=x, boundary="periodic")
    fit = estimate(data, "u_t = -c*u_xxx", {"c": 1.0})
    assert (fit.plan.cheap.method, fit.misfit < 1e-3) == ("etdrk4", True)


def test_only_a_transient_that_the_snapshots_miss_is_left_out_of_a_regression():
    t, random = np.arange(20.0), np.random.default_rng(0)
    slow = np.sin(t / 5)[:, None, None] * np.ones(30)
    assert unresolved(slow, t) == 0
    assert unresolved(slow + random.standard_normal(slow.shape), t) == 0
    assert unresolved(slow + 5 * np.exp(-t / 8)[:, None, None], t) == 0
    assert unresolved(slow + 5 * np.exp(-4 * t)[:, None, None], t) == 1


@pytest.mark.parametrize("initial", [{"u": "sin(x)"}, {"u": "sin(x)", "v": "a*cos(x)"}])
def test_the_jacobian_is_whole_however_much_of_the_start_is_known(initial):
    t, x = np.linspace(0, 1, 4), np.arange(8) * np.pi / 4
    fields = {"u": np.sin(x + t[:, None]), "v": np.cos(x + t[:, None])}
    data = pj.Data(fields, t=t, x=x, boundary="periodic")
    statement = Statement("u_t = D*lap(u) + v; v_t = -k*u", data=data, initial=initial)
    fit = surviving(statement.beginning(statement.set_up(data, None)).first, 3)
    posterior, (flat, unravel) = fit.posterior.forward_only, ravel_pytree(fit.z)
    expected = jax.jit(jax.jacfwd(lambda z: posterior.residuals(posterior.signal(unravel(z)))))
    found = jacobian(posterior, fit.z).derivative
    np.testing.assert_allclose(found, expected(flat).reshape(-1, flat.size).T, atol=1e-9)
    assert found[fit.z.weights.size :].any() == ("v" not in initial)


def test_a_start_with_no_reaction_keeps_the_diffusion_that_its_fronts_balance(monkeypatch):
    monkeypatch.setattr(Estimate, "dense", False)  # As for a large problem.
    t, x, k = np.linspace(0, 40, 13), np.arange(64) / 2, np.arange(33) * np.pi / 16
    start = np.tanh(3 * np.sin(np.pi * x / 8) + 2.4 * np.sin(5 * np.pi * x / 16))

    def rates(_, u):
        return 0.3 * np.fft.irfft(-(k**2) * np.fft.rfft(u)) + u - u**3

    u = solve_ivp(rates, (0, 40), start, t_eval=t, rtol=1e-8).y.T
    apparatus, data = Apparatus(2), pj.Data({"u": u[:, ::2]}, t=t, x=x[::2], boundary="periodic")
    setup = apparatus.set_up("fit", data, None)
    plain = Polynomial(setup, degree=3, diffusion=True).ansatz()
    fit = screen(posed(apparatus, setup, [(plain, None)]), Monitor())
    diffusivity, _, growth, *_ = fit.values.values()
    # With both free from the first step, they reach 0.12 and 0.05.
    assert diffusivity > 0.15 and growth > 0.15
