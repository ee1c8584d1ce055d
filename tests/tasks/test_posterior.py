from pathlib import Path

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from scipy.stats import multivariate_normal

import percnn_jax as pj

FISHER = "u_t = D*lap(u) + r*u - c*u**2"


def own_lbfgs(problem, steps):
    optimizer, evaluate = optax.lbfgs(), optax.value_and_grad_from_state(problem.loss)

    def step(carry, _):
        z, state = carry
        value, grad = evaluate(z, state=state)
        change, state = optimizer.update(
            grad, state, z, value=value, grad=grad, value_fn=problem.loss
        )
        return (optax.apply_updates(z, change), state), None

    run = jax.jit(lambda z: jax.lax.scan(step, (z, optimizer.init(z)), length=steps)[0][0])
    return run(problem.initial)


def test_a_users_own_lbfgs_finds_the_coefficients_of_a_plain_movie(outside_data):
    path = Path(outside_data).parent / "cases" / "instruments" / "plain.npz"
    problem = pj.posterior(pj.load_data(path, boundary="periodic"), FISHER)
    result = problem.result(own_lbfgs(problem, 400))
    for name, value in {"D": 0.3, "r": 0.8, "c": 0.8}.items():
        assert result.intervals[name][0] < value < result.intervals[name][1] < 1.03 * value
    assert result.warnings == ()


@pytest.fixture(scope="module")
def data(line):
    return line.data(line.fisher(0.1 + line.bump()), noise=0.05)


def test_it_is_the_least_squares_problem_that_identify_solves(data, monkeypatch):
    monkeypatch.setattr("percnn_jax._tasks.identify.suits_filter", lambda _: False)
    problem, expected = pj.posterior(data, FISHER), pj.identify(data, FISHER)
    z = problem.minimise()
    result = problem.result(z)
    for name, span in expected.intervals.items():
        assert result.intervals[name] == pytest.approx(span, abs=0.1 * np.ptp(span))
    assert result.warnings == ()
    batch = jax.tree.map(lambda a, b: jnp.stack([a, b, 1e3 * b]), problem.initial, z)
    first, least, wild = jax.jit(jax.vmap(problem.loss))(batch)
    assert least + 10 < first < wild
    assert "not the minimum" in " ".join(problem.result(problem.initial).warnings)


def test_any_function_with_any_pytree_of_parameters(data, tmp_path):
    grid = pj.Grid(64, 0.5, "periodic")

    def rhs(params, u, t):
        diffusivity, (rate,) = params["spread"]["D"], params["growth"]
        return diffusivity * grid.laplacian(u) + rate * u * (1 - u)

    problem = pj.posterior(data, rhs, params={"spread": {"D": 0.2}, "growth": [0.5]})
    assert problem.unknowns(problem.initial)[0]["spread.D"] == pytest.approx(0.2)
    result = problem.result(problem.minimise())
    assert result.intervals["spread.D"][0] < 0.5 < result.intervals["spread.D"][1]
    assert result.coefficients["growth.0"] == pytest.approx(1.0, rel=0.02)
    result.save(tmp_path)
    np.testing.assert_allclose(pj.load(tmp_path, known=result.rhs).predict(6), result.predict(6))


class Stencil(nnx.Module):
    def __init__(self):
        self.weights = nnx.Param(jnp.array([0.1, -0.3, 0.1]))

    def __call__(self, u):
        return sum(w * jnp.roll(u, k - 1, -1) for k, w in enumerate(self.weights[...]))


class LinenStencil(nn.Module):
    @nn.compact
    def __call__(self, u):
        weights = self.param("weights", lambda _: jnp.array([0.1, -0.3, 0.1]))
        return sum(w * jnp.roll(u, k - 1, -1) for k, w in enumerate(weights))


@pytest.mark.parametrize("linen", [False, True])
def test_a_flax_module(line, linen):
    def rates(u, t):
        return 0.4 * np.roll(u, -1) - 0.9 * u + 0.3 * np.roll(u, 1)

    data = line.data(line.solve(rates, np.sin(np.pi * line.x / 2) + line.bump()), noise=0.002)
    module = LinenStencil() if linen else Stencil()
    params = module.init(jax.random.key(0), data.values[0, 0]) if linen else None
    problem = pj.posterior(data, module, params=params)
    (weights,) = problem.result(problem.minimise()).params.values()
    np.testing.assert_allclose(weights, [0.4, -0.9, 0.3], atol=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [({}, "params="), ({"params": {"a": np.nan}}, "finite"), ({"bounds": {}}, "equation text")],
)
def test_bad_input(data, options, message):
    with pytest.raises(pj.InputError, match=message):
        pj.posterior(data, lambda params, u, t: u, **options)


def test_the_marginal_loss_is_that_of_the_gaussian_integral():
    """For a linear equation, its rise is that of the exact likelihood of each wave."""
    t, x, random = np.linspace(0, 1, 4), np.arange(12) * np.pi / 6, np.random.default_rng(0)
    u = np.exp(-0.8 * t)[:, None] * np.sin(x) + random.normal(0, 0.05, (4, 12))
    with jax.enable_x64(True):
        data = pj.Data({"u": u}, t=t, x=x, boundary="periodic")
        problem = pj.posterior(data, "u_t = -k*u")
        loss, best = jax.jit(jax.value_and_grad(problem.marginal())), problem.minimise()
        prior, noise = problem._posterior.unknowns.fields["initial state"], problem._noise(best)[0]
        mean = np.asarray(prior(0 * best.fields["initial state"])).ravel()
        root = np.reshape(jax.jacfwd(prior)(best.fields["initial state"]), (12, 12))

        def exact(weights):
            decay = np.exp(-t * float(problem.unknowns(best._replace(weights=weights))[0]["k"]))
            covariance = np.kron(np.outer(decay, decay), root @ root.T) + noise**2 * np.eye(48)
            return -multivariate_normal(np.kron(decay, mean), covariance).logpdf(u.ravel())

        (first, slope), further = loss(best.weights), best.weights + 3
        assert loss(further)[0] - first == pytest.approx(exact(further) - exact(best.weights), 1e-2)
        rise = (exact(best.weights + 0.01) - exact(best.weights - 0.01)) / 0.02
        assert slope[0] == pytest.approx(rise, rel=0.02) and abs(rise) > 0.01
