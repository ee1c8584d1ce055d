"""The filter, and the likelihood on it, against dense algebra and finite differences."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy.linalg import block_diag

import percnn_jax as pj
from percnn_jax._checks.findings import FINDINGS
from percnn_jax._inference.filter import evaluate as likelihood
from percnn_jax._inference.filter import flow as flows
from percnn_jax._inference.filter import kalman
from percnn_jax._inference.filter.chain import Chain, Diagonals, Forcing, Matrices
from percnn_jax._inference.filter.draws import draws, whitened
from percnn_jax._inference.filter.maximise import smoothed
from percnn_jax._posterior.devices import precision
from percnn_jax._search.handover import first_fit
from percnn_jax._search.rounds import surviving
from percnn_jax._solver.monitor import Monitor
from percnn_jax._tasks.stated.statement import Statement


def random_chain(seed, steps=5, sample=3, amplitudes=2, kicks=4, readings=2):
    random, size = np.random.default_rng(seed), sample + amplitudes
    shapes = (sample, size), (sample, kicks), (readings, size)
    matrices = Matrices(*(random.normal(0, 0.6, (steps, *shape)) for shape in shapes))
    lengths = kicks, amplitudes, readings, amplitudes
    diagonals = Diagonals(*(random.uniform(0.1, 1, (steps, length)) for length in lengths))
    forcing = Forcing(*(random.normal(size=(steps, 1, length)) for length in (size, readings)))
    return Chain(matrices, diagonals), forcing


class Dense:
    """All states at once, from the block lower triangle that carries each push forward."""

    def __init__(self, chain):
        (transition, loadings, reading), (kicks, renewals, noise, persistence) = jax.tree.map(
            lambda array: np.asarray(array, float), chain
        )
        steps, sample, size = transition.shape
        chained = np.eye(steps * size)
        for k in range(1, steps):
            step = np.vstack([transition[k], np.eye(size)[sample:] * persistence[k, :, None]])
            chained[k * size : (k + 1) * size, (k - 1) * size : k * size] = -step
        pushes = [
            block_diag(own * variances @ own.T, np.diag(new))
            for own, variances, new in zip(loadings, kicks, renewals)
        ]
        self.carry, self.read = np.linalg.inv(chained), block_diag(*reading)
        self.prior = self.carry @ block_diag(*pushes) @ self.carry.T
        self.covariance = self.read @ self.prior @ self.read.T + np.diag(noise.ravel())
        self.half_log_determinant = np.linalg.slogdet(self.covariance)[1] / 2

    def means(self, forcing):
        """Of the states and the residuals, with a column for each row of the forcing."""
        pushes, shifts = (np.moveaxis(own, 1, 2).reshape(-1, own.shape[1]) for own in forcing)
        return self.carry @ pushes, self.read @ self.carry @ pushes + shifts

    def mode(self, states, residuals):
        return states - self.prior @ self.read.T @ np.linalg.solve(self.covariance, residuals)


@pytest.mark.parametrize(("double", "tolerance"), [(True, 1e-9), (False, 1e-3)])
@pytest.mark.parametrize("seed", range(3))
def test_the_evidence_and_the_mode_of_a_random_chain(seed, double, tolerance):
    chain, forcing = random_chain(seed)
    with precision(double):
        chain, forcing = jax.device_put((chain, forcing))
        factors = kalman.factorise(chain)
        innovations, filtered = kalman.whiten(chain, factors, forcing)
        states = np.ravel(kalman.smooth(chain, factors, innovations, filtered)[0])
        determinant = float(factors.half_log_determinant)
    dense = Dense(chain)
    means, residuals = dense.means(jax.device_get(forcing))
    squares = residuals.T @ np.linalg.solve(dense.covariance, residuals)
    assert determinant == pytest.approx(dense.half_log_determinant, abs=tolerance)
    assert np.sum(np.asarray(innovations) ** 2) == pytest.approx(squares.item(), rel=tolerance)
    np.testing.assert_allclose(states, dense.mode(means, residuals)[:, 0], atol=tolerance)


def test_the_gradient_of_the_determinant_in_each_array():
    chain, direction = random_chain(0)[0], random_chain(1)[0]
    with precision(True):
        placed = jax.device_put(chain)
        gradient = jax.device_get(kalman.determinant_gradient(placed, kalman.factorise(placed))[0])
    leaves, structure = jax.tree.flatten(chain)
    for index, (slope, step) in enumerate(zip(*map(jax.tree.leaves, (gradient, direction)))):
        ends = [
            Dense(
                structure.unflatten(
                    [a + h * step if i == index else a for i, a in enumerate(leaves)]
                )
            )
            for h in (1e-6, -1e-6)
        ]
        rise = ends[0].half_log_determinant - ends[1].half_log_determinant
        assert np.vdot(slope, step) == pytest.approx(rise / 2e-6, rel=1e-5), index


def test_rounding_does_not_build_up_along_a_long_random_walk():
    shift = np.eye(3, k=1)
    matrices = Matrices(np.eye(3) + shift + shift @ shift / 2, np.eye(3), np.eye(1, 3))
    link = Chain(matrices, Diagonals(np.full(3, 0.01), np.zeros(0), np.ones(1), np.zeros(0)))
    with precision(False):
        chain = jax.device_put(jax.tree.map(lambda a: np.stack([a] * 2000), link))
        noise = kalman.determinant_gradient(chain, kalman.factorise(chain))[0].diagonals.noise
    np.testing.assert_allclose(noise[100], noise[-100], rtol=1e-3)


@pytest.fixture(scope="module")
def rod():
    """With open edges, a missing value and every part, at a point that is not the best."""
    t, x = np.linspace(0, 2, 6), np.linspace(0, 2, 5)
    u = 2 + np.exp(-x) * np.sin(t[:, None] - x) + np.random.default_rng(0).normal(0, 0.02, (6, 5))
    u[3, 2] = np.nan
    statement = Statement("u_t = D*lap(u) - k*u")
    data = pj.Data({"u": u}, t=t, x=x, boundary="open")
    setup = statement.apparatus.set_up("identify", data, None, statement.equations, {})
    with precision(True):
        estimate = surviving(statement.beginning(setup).first, 1)
        fit = first_fit(estimate, FINDINGS, ["flicker"], robust=False)
        yield replace(fit, limits=likelihood.Limits(*np.outer([-1, 1, 1], np.full(4, np.inf))))


def test_one_point_of_a_bath_gives_the_jacobian_of_all():
    t = np.linspace(0, 1, 5)
    walls = {"extent": [(0, 1)], "boundary": "x+ = dirichlet(b**2)", "geometry": "spherical"}
    data = pj.Data({"b": 1 - 0.2 * t}, t=t, **walls)
    text = "c_t = D*lap(c); b_t = -at(D*c_x, 1)"
    statement = Statement(text, {"D": 0.01}, data=data, lumped=["b"], initial={"c": 0})
    with precision(True):
        estimate = surviving(statement.beginning(statement.set_up(data, None)).first, 4)
        fit = first_fit(estimate, (), (), robust=False)
        experiment, path, z = fit.experiment, fit.path, fit.path.z[:-2]
        steps = experiment.origins(path), path.fields, experiment.clocks(experiment.rough)
        flow = jax.device_put(experiment.flow(experiment.rough))
        found = flows.jacobians(flow, z, *steps)[0].transition.fields[2]
        origin, _, clock = jax.device_put(jax.tree.map(lambda a: a[2], steps))
        expected = jax.jit(jax.jacfwd(flow.advance, 1))(z, origin, clock).fields
    assert np.abs(found[1]).max() > 1e-3
    np.testing.assert_allclose(found, np.moveaxis(expected, (0, 1), (2, 3)), atol=1e-10)


@pytest.mark.parametrize(
    ("text", "idle"),
    [("u_t = D*lap(u)", {"reaction"}), ("u_t = -k*u", {"transport"}), ("u_t = u_xx - k*u", set())],
)
def test_the_sample_strays_only_in_what_its_equation_does(text, idle):
    t, x = np.linspace(0, 1, 4), np.arange(8) * np.pi / 4
    data = pj.Data({"u": np.exp(-2 * t[:, None]) * np.sin(x)}, t=t, x=x, boundary="periodic")
    statement = Statement(text, data=data)
    with precision(True):
        estimate = surviving(statement.beginning(statement.set_up(data, None)).first, 3)
        fit = first_fit(estimate, ["process"], (), robust=False)
        effects = np.abs(fit.experiment._paces(fit.path)[0]).max(axis=(0, 2, 3))
    paces = {"reaction": effects[0], "transport": effects[1]}
    assert {name for name, effect in paces.items() if not effect} == idle
    assert paces.keys() - {part.carrier for part in fit.parts} == idle


def dense_of(fit):
    model = fit.model
    diagonals = model.diagonals(likelihood.named(model, fit.logs))
    dense = Dense(Chain(model.matrices(model.steps.jacobians), diagonals))
    return dense, *dense.means(jax.device_get(model.forcing()))


def test_an_experiments_estimate_covariance_and_evidence(rod):
    # Without the determinant's pull on the coefficients, it is a linear Gaussian problem.
    model = replace(rod.model, bends=jax.tree.map(np.zeros_like, rod.model.bends))
    found = likelihood.evaluate(model, rod.logs, rod.path.z, rod.limits)
    dense, states, residuals = dense_of(rod)
    misfit, slopes, z = residuals[:, 0], residuals[:, 1:], rod.path.z
    weighted = np.linalg.solve(dense.covariance, slopes)
    curvature = slopes.T @ weighted + np.eye(len(z))
    step = -np.linalg.solve(curvature, weighted.T @ misfit + z)
    np.testing.assert_allclose(found.root.T @ found.root, curvature, rtol=1e-6, atol=1e-6)
    np.testing.assert_allclose(found.step, step, rtol=1e-5, atol=1e-12)

    left = misfit + slopes @ step
    squares = left @ np.linalg.solve(dense.covariance, left) + np.sum((z + step) ** 2)
    loss = dense.half_log_determinant + (np.linalg.slogdet(curvature)[1] + squares) / 2
    assert found.loss == pytest.approx(loss, abs=1e-5)
    mode = dense.mode(states[:, 0] + states[:, 1:] @ step, left).reshape(6, -1)
    np.testing.assert_allclose(found.fields, model.sample(mode)[0], atol=1e-6)


def test_the_gradient_in_every_size(rod):
    model = replace(rod.model, bends=jax.tree.map(np.zeros_like, rod.model.bends))

    def at(logs):
        return likelihood.evaluate(model, logs, rod.path.z, rod.limits)

    steps = 1e-4 * np.eye(len(rod.logs))
    rises = [(at(rod.logs + step).loss - at(rod.logs - step).loss) / 2e-4 for step in steps]
    np.testing.assert_allclose(at(rod.logs).traces - at(rod.logs).squares, rises, atol=1e-4)


def test_draws_have_the_posteriors_variance(rod):
    dense = dense_of(rod)[0]
    variances = np.diag(dense.mode(dense.prior, dense.read @ dense.prior)).reshape(6, -1)
    drawn = draws(rod, 1e-30 * np.eye(4), 2000)
    np.testing.assert_allclose(drawn.fields.var(axis=0), rod.model.sample(variances)[0], rtol=0.15)


@pytest.fixture
def cut(monkeypatch):
    """Makes six steps a long record of two blocks, the second of which is filled up."""
    halves = [np.arange(4), np.array([4, 5, 5, 5])]
    modules = "_inference.filter.evaluate", "_inference.filter.draws"
    return lambda: [
        monkeypatch.setattr(f"percnn_jax.{m}.blocks", lambda _: halves) for m in modules
    ]


def test_blocks_give_what_the_whole_record_gives(rod, cut):
    model = replace(rod.model, bends=jax.tree.map(np.zeros_like, rod.model.bends))
    held = rod.limits._replace(stride=np.ones(4)).holding(np.ones(4, bool), rod.path.z)
    pushes = rod.model.slopes.fields[:, :2]

    def results():
        free, still = (
            likelihood.evaluated(model, rod.logs, rod.path.z, own) for own in (rod.limits, held)
        )
        return {
            "precision": free.root.T @ free.root,
            **{name: getattr(free, name) for name in ("loss", "step", "starts", "fields", "edges")},
            **{
                name: getattr(still, name)
                for name in ("traces", "squares", "shares", "gain", "predicted", "spreads")
            },
            "draws": draws(rod, 1e-8 * np.eye(4), 3).fields,
            "whitened": whitened(rod, pushes.__getitem__)[0],
        }

    whole = results()
    cut()
    for name, value in results().items():
        np.testing.assert_allclose(value, whole[name], rtol=1e-5, atol=1e-7, err_msg=name)


def test_blocks_have_the_modes_gradient_on_any_path(rod, cut):
    exact = rod.experiment.with_steps(rod.experiment.fine, rod.experiment.fine)
    fit = replace(rod, experiment=exact).with_findings(())
    fit = replace(fit, path=rod.path, limits=rod.limits._replace(stride=np.full(4, 1e6)))
    at_mode = replace(smoothed(fit, Monitor()), logs=fit.logs, noise=fit.noise).found

    def gradient(found):
        return found.root.T @ found.root @ found.step

    assert gradient(fit.found) != pytest.approx(gradient(at_mode), rel=1e-2)
    cut()
    assert gradient(replace(fit).found)[:2] == pytest.approx(gradient(at_mode)[:2], rel=1e-4)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_the_likelihood_lowers_for_accelerators(rod, platform):
    with precision(False):
        arguments = jax.device_put(jax.device_get((rod.model, rod.logs, rod.path.z, rod.limits)))
        traced = jax.jit(likelihood.evaluate.__wrapped__).trace(*arguments)
        text = traced.lower(lowering_platforms=(platform,)).as_text()
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)
    assert "f64" not in text
