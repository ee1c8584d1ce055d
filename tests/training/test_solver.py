"""On a linear Gaussian problem, dense algebra gives every answer exactly."""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy import linalg, optimize, stats

import percnn_jax as pj
from percnn_jax._posterior.devices import precision
from percnn_jax._posterior.unknowns import START
from percnn_jax._posterior.waves import transform
from percnn_jax._search.stepping import plan_steps
from percnn_jax._solver import laplace, lbfgs, levenberg_marquardt
from percnn_jax._solver.minimise import minimise
from percnn_jax._solver.monitor import Monitor

X, T = np.arange(16.0), np.array([0, 0.5, 1, 2, 3])
SOURCES = np.stack([np.ones(16), np.cos(np.pi * X / 8)])
TEXT, GUESS = "u_t = 0.4*lap(u) + a + b*cos(pi*x/8)", {"a": 0.1, "b": 0.1}
SOLVERS = pytest.mark.parametrize("solver", [levenberg_marquardt, lbfgs], ids=["lm", "lbfgs"])


def responses():
    """How the frames depend on (a, b), and on the initial state: by the matrix exponential."""
    stencil = np.zeros(16)
    stencil[[-2, -1, 0, 1, 2]] = np.array([-1, 16, -30, 16, -1]) / 12
    system = np.block([[0.4 * linalg.circulant(stencil), SOURCES.T], [np.zeros((2, 18))]])
    both = np.vstack([linalg.expm(t * system)[:16] for t in T])
    return both[:, 16:], both[:, :16]


def measurements():
    by_sources, by_start = responses()
    clean = by_sources @ [0.3, -0.2] + by_start @ np.sin(np.pi * X / 4)
    values = clean + 0.05 * np.random.default_rng(0).standard_normal(clean.shape)
    return pj.Data({"u": values.reshape(5, 16)}, t=T, x=X, boundary="periodic")


class Linear(NamedTuple):
    """`|matrix @ z - target|² / 2 + |z|² / 2` is the loss."""

    fit: object
    matrix: np.ndarray
    target: np.ndarray
    noise: float


def linear(estimate, **options):
    data = measurements()
    fit = replace(estimate(data, TEXT, GUESS, **options), validating=False)
    scheme = fit.plan.cheap.finer(8)
    fit = replace(fit, plan=plan_steps(fit.problem, fit.z, 4, scheme))
    vars(fit)["noise"] = np.array([0.05])
    prior, (by_sources, by_start) = jax.device_get(fit.problem.start.prior), responses()
    waves = transform(np.diag(prior.deviation.ravel()), fit.problem.setup.fine, inverse=True).T
    matrix = np.hstack([by_sources * 0.1 * 10, by_start * prior.amplitude.ravel() @ waves])
    target = data.values.ravel() - by_start @ prior.mean.ravel()
    return Linear(fit, matrix / 0.05, target / 0.05, 0.05)


@SOLVERS
@pytest.mark.parametrize("in_double", [True, False], ids=["float64", "float32"])
def test_estimate_covariance_and_evidence_equal_dense_algebra(estimate, solver, in_double):
    with precision(in_double):
        fit, matrix, target, _ = linear(estimate)
        solution = minimise(solver, fit.posterior, fit.z, Monitor(), 200, 1e-6)
        if solver is lbfgs:
            found = laplace.iterative(fit.posterior, solution.z, 100)
        else:
            found = laplace.exact(fit.posterior, solution.z)
    covariance = np.linalg.inv(matrix.T @ matrix + np.eye(18))
    mean, z = covariance @ matrix.T @ target, ravel_pytree(jax.device_get(solution.z))[0]
    assert np.abs((z - mean) / np.sqrt(np.diag(covariance))).max() < 0.01
    np.testing.assert_allclose(np.diag(found.covariance), np.diag(covariance)[:2], rtol=0.01)
    if solver is levenberg_marquardt:
        marginal = stats.multivariate_normal(cov=matrix @ matrix.T + np.eye(80))
        evidence = -marginal.logpdf(target) - 40 * np.log(2 * np.pi)
        weights = np.linalg.slogdet(np.linalg.inv(covariance)[:2, :2])[1] / 2  # Their Occam factor.
        assert solution.loss + solution.occam + weights == pytest.approx(evidence, abs=0.01)
        assert solution.freedom == pytest.approx(16 - np.diag(covariance)[2:].sum(), abs=0.01)


@SOLVERS
def test_a_bound_gives_the_constrained_minimum(estimate, solver, double):
    fit, matrix, target, _ = linear(estimate, bounds={"a": (0.0, 0.25)})
    z = fit.z
    for _ in range(2):  # L-BFGS finds the bound in one round, and moves along it in the next.
        z = minimise(solver, fit.posterior, z, Monitor(), 200, 1e-6).z
    limits = np.full((2, 18), [[-np.inf], [np.inf]])
    limits[:, 0] = 0.0, 0.25
    stacked = np.vstack([matrix, np.eye(18)]), np.pad(target, (0, 18))
    best = optimize.lsq_linear(*stacked, limits, "bvls").x
    assert best[0] == 0.25
    np.testing.assert_allclose(ravel_pytree(z)[0], best, atol=2e-3)


def test_the_gradient_matches_finite_differences(estimate, double):
    data = measurements()
    fit = estimate(data, "u_t = D*lap(u) - c*u**3", {"D": 0.5, "c": 0.1}, refine=2)
    flat, unravel = ravel_pytree(fit.z)
    loss = jax.jit(lambda flat: fit.posterior.loss(unravel(flat)))
    step = 1e-6 * np.random.default_rng(1).standard_normal(flat.size)
    change = (loss(flat + step) - loss(flat - step)) / 2
    assert float(jax.grad(loss)(flat) @ step) == pytest.approx(float(change), rel=1e-5)


@SOLVERS
def test_a_round_moves_no_array_to_or_from_the_host(estimate, solver, monkeypatch):
    fit, fetched, get = linear(estimate).fit, [], jax.device_get
    posterior = fit.posterior
    monkeypatch.setattr(jax, "device_get", lambda x: fetched.extend(jax.tree.leaves(x)) or get(x))
    with jax.transfer_guard("disallow"):
        solution = minimise(solver, posterior, fit.z, Monitor(), 10, 1e-3)
    assert solution.gain > 100
    assert max(leaf.size for leaf in fetched) <= 2


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_loss_gradient_and_rounds_lower_for_accelerators_in_float32(estimate, platform):
    fit = linear(estimate).fit
    posterior, (flat, unravel) = fit.posterior, ravel_pytree(fit.z)

    def everything(flat):
        z = unravel(flat)
        results = [jax.value_and_grad(posterior.loss)(z)[1]]
        for solver in (levenberg_marquardt, lbfgs):

            def step(_, state, solver=solver):
                return solver.update(posterior, state, solver.evaluate(posterior, state))

            results.append(jax.lax.fori_loop(0, 10, step, solver.init(posterior, z)).best.z)
        return [each.fields[START] for each in results]

    text = jax.export.export(jax.jit(everything), platforms=[platform])(flat).mlir_module()
    assert "stablehlo.while" in text
    assert "callback" not in text and "f64" not in text
