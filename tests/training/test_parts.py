import itertools
import time
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import percnn_jax as pj
from percnn_jax._data.noise import estimate_noise
from percnn_jax._numerics.scheme import Scheme
from percnn_jax._posterior.sensors import Sensors, model_grid
from percnn_jax._symbolic.stridge import knee, pareto_front
from percnn_jax._symbolic.subsets import Criterion, Quadratic, search
from percnn_jax._tasks.intervals import intervals
from percnn_jax._tasks.job import Job
from percnn_jax._training.calibrate import begin
from percnn_jax._training.envelope import envelope
from percnn_jax._training.loop import LBFGS, descend
from percnn_jax._training.marginal import Marginal
from percnn_jax._training.modes import Waves
from percnn_jax._training.residuals import correlations, plain_at_the_edges
from percnn_jax._training.stepping import plan_steps
from percnn_jax._training.threads import concurrently
from percnn_jax._training.weights import Weights


@pytest.mark.parametrize("periodic", list(itertools.product([False, True], repeat=2)))
def test_waves_are_orthonormal(periodic):
    waves = Waves((6, 5), (1.0, 2.0), periodic)
    basis = waves.synthesise(np.eye(30).reshape(30, 6, 5))
    np.testing.assert_allclose(waves.analyse(basis).reshape(30, 30), np.eye(30), atol=1e-12)
    np.testing.assert_allclose(np.einsum("ixy,jxy", basis, basis), np.eye(30), atol=1e-12)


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


@pytest.mark.parametrize("seed", range(5))
def test_the_even_clock_lands_on_every_time(seed):
    times = np.cumsum(np.random.default_rng(seed).exponential(size=(2, 9)), axis=1)
    clock, places = Scheme("rkc", 0.3, 1.0).even_clock(times)
    ends = np.hstack([clock.starts[:, :1], clock.starts + clock.steps * clock.dts])
    np.testing.assert_allclose(ends[:, places], times)
    assert clock.dts.max() <= 0.3 * 1.001


def test_weights_respect_bounds_and_invert():
    bounds = {"a": (0, np.inf), "b": (-np.inf, 2), "c": (1, 3)}
    weights = Weights.scalars({"a": 1e-6, "b": 1.0, "c": 2.0, "d": 1e3}, bounds, 1.0)
    theta = np.random.default_rng(0).normal(size=4)
    values = weights.values(theta)
    assert all(low < value < high for value, (low, high) in zip(values, bounds.values()))
    np.testing.assert_allclose(weights.theta(values), theta)
    slopes = (weights.values(theta + 1e-6) - values) / 1e-6
    np.testing.assert_allclose(np.diag(weights.jacobian(theta)), slopes, rtol=1e-4)


@pytest.mark.parametrize(("optimizer", "line_search"), [(LBFGS, True), (optax.adam(0.7), False)])
def test_the_loop_steps_back_from_a_blow_up(optimizer, line_search):
    objective = jax.jit(jax.value_and_grad(lambda x: jnp.sum(20 * x - jnp.log(x))))
    steps = descend(objective, jnp.ones(2), optimizer, line_search=line_search)
    losses = [step.loss for step in itertools.islice(steps, 30)]
    assert np.isfinite(losses).all()
    assert min(losses) < 2 * (1 + np.log(20)) + (1e-3 if line_search else 1.0)


@pytest.fixture(scope="module")
def estimate():
    x, t = np.arange(12.0), np.arange(5.0)
    values = np.exp(-0.15 * t[:, None]) * np.cos(np.pi * x / 11)
    values += 0.02 * np.random.default_rng(0).standard_normal(values.shape)
    data = pj.Data({"u": values}, t=t, x=x, boundary="neumann")
    job = Job("fit", data, {"refine": 2, "order": 4}, mesh=None, checkpoint=None, progress=None)
    weights = Weights.scalars({"D": 0.5, "c": 0.1}, {"D": (0, np.inf)}, 10.0)
    problem = job.problem(pj.PDE("u_t = D*lap(u) - c*u**3", job.grid), weights)
    return begin(problem, problem.start(np.array([0.0, 1.0])), 4)


@pytest.fixture(scope="module")
def objective(estimate):
    return estimate.objective()


def test_the_gradient_matches_finite_differences(objective):
    direction = 1e-6 * np.random.default_rng(1).standard_normal(len(objective.x))
    change = objective(objective.x + direction)[0] - objective(objective.x - direction)[0]
    assert objective(objective.x)[1] @ direction == pytest.approx(change / 2, rel=1e-5)


@pytest.mark.parametrize("dense", [5, 400], ids=["iterative", "direct"])
def test_the_covariance_matches_the_inverse_hessian(objective, dense, monkeypatch):
    monkeypatch.setattr("percnn_jax._training.objective._MAX_DENSE", dense)
    vars(objective).pop("columns", None)
    jacobian = objective.forward(np.eye(len(objective.x)))
    exact = np.linalg.inv(jacobian @ jacobian.T + np.diag(objective.precision))[:2, :2]
    np.testing.assert_allclose(Marginal(objective, 100).covariance, exact, rtol=0.05)


def test_a_corrected_interval_still_holds_the_value_before_the_correction(estimate, objective):
    marginal = Marginal(objective, 10)
    _, (low, high) = intervals(estimate, marginal)
    corrected = replace(estimate, x=estimate.x + 100 * (high - low) * np.eye(len(estimate.x))[1])
    assert corrected.values["c"] > high
    assert intervals(corrected, marginal)[1][0] < estimate.values["c"]


@pytest.mark.parametrize(("boundary", "method"), [("periodic", "etdrk4"), ("neumann", "rkc")])
def test_a_stiff_equation_gets_a_step_that_matches_the_exact_decay(boundary, method):
    x, t, k = (np.arange(32) + 0.5) / 4, np.arange(3.0), np.pi / 4
    data = pj.Data({"u": np.exp(-(k**4) * t[:, None]) * np.cos(k * x)}, t=t, x=x, boundary=boundary)
    job = Job("fit", data, {"refine": 1, "order": 4}, mesh=None, checkpoint=None, progress=None)
    problem = job.problem(pj.PDE("u_t = -c*u_xxxx", job.grid), Weights.scalars({"c": 1.0}, {}, 1.0))
    estimate = begin(problem, problem.vector(np.ones(1), data.values[:, 0]), 2)
    assert estimate.plan.cheap.method == method
    assert estimate.misfit < 1e-3


def test_a_model_too_stiff_to_count_its_steps_has_no_plan(estimate):
    problem = estimate.problem
    _, states = problem.point(estimate.x)
    plan = plan_steps(problem, (np.array([1e40, 0.0]), states), 4, None, np.inf)
    assert np.isnan(plan.frames).all()
    assert 0 < plan.cheap.evaluations(problem.record.times) < 1e6


def test_the_envelope_is_quiet_only_on_a_flat_background():
    x, noise = np.arange(64) * np.pi / 32, np.array([0.01])
    spot = envelope(np.exp(-10 * (x - 3) ** 2)[None], noise, (True,))
    assert spot[30] > 0.9 > 0.2 > spot[0]
    waves = np.sin(x) + 1.2 * np.cos(2 * x) - np.cos(x - 1.5 * np.pi) ** 9
    assert (envelope((waves - np.median(waves))[None], noise, (True,)) == 1).all()


def test_noise_is_estimated_where_only_time_is_smooth():
    random = np.random.default_rng(0)
    signal = np.sin(np.linspace(0, 3, 30)[:, None] + random.uniform(0, 6, 200))
    noisy = (signal + 0.05 * random.standard_normal(signal.shape))[None, :, None]
    assert estimate_noise(noisy) == pytest.approx([0.05], rel=0.05)
    assert correlations(noisy - signal[:, None]).max() < 0.02
    assert correlations(noisy)[0, 0] > 0.9


@pytest.mark.parametrize("seed", range(3))
def test_both_searches_recover_a_sparse_model(seed):
    random = np.random.default_rng(seed)
    columns = random.standard_normal((12, 600)) + random.standard_normal(600)
    target = columns[1] - 2 * columns[4] + 0.7 * columns[7] + 0.05 * random.standard_normal(600)
    assert knee(pareto_front(columns, target)).support == (1, 4, 7)
    assert all(0 in candidate.support for candidate in pareto_front(columns, target, known=[0]))
    quadratic = Quadratic(columns @ columns.T, columns @ target, target @ target)
    scores = search(quadratic, Criterion(600, 12, 0.0), [], frozenset(range(12)), frozenset({2}))
    assert next(iter(scores)) == {1, 2, 4, 7}


def test_concurrent_calls_keep_their_order_and_pass_errors_on():
    calls = [lambda i=i: time.sleep(0.01 * (5 - i)) or i for i in range(5)]
    assert concurrently(calls) == [0, 1, 2, 3, 4]
    with pytest.raises(ZeroDivisionError):
        concurrently([*calls, lambda: 1 / 0])


@pytest.mark.parametrize("seed", range(3))
def test_an_offset_or_a_wider_scatter_at_one_edge_is_not_plain(seed):
    residuals = np.random.default_rng(seed).standard_normal((1, 20, 2, 24, 16))
    assert plain_at_the_edges(residuals)
    offset, wider, unmeasured = residuals.copy(), residuals.copy(), residuals.copy()
    offset[:, :, 1, -1] += 0.4
    wider[:, :, 0, :, 0] *= 1.4
    unmeasured[..., -1] = np.nan
    assert not any(map(plain_at_the_edges, (offset, wider, unmeasured)))
