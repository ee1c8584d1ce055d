"""Flax modules in `fit` and `posterior`, and JAX's own settings around every task."""

from contextlib import contextmanager
from types import SimpleNamespace

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

import percnn_jax as pj
from percnn_jax._posterior.devices import in_double, precision
from percnn_jax._tasks.stated import resources

X, TIMES = np.arange(16) * np.pi / 8, np.linspace(0, 2, 7)
GRID = pj.Grid(16, np.pi / 8, "periodic")
EXACT = sum(np.exp(-(0.2 * k**2 + 0.3) * TIMES[:, None]) * np.cos(k * X + k) for k in (1, 2))
NOISY = EXACT + 0.002 * np.random.default_rng(0).normal(size=EXACT.shape)
DATA = pj.Data({"u": NOISY}, t=TIMES, x=X, boundary="periodic")


class Decay(nnx.Module):
    def __init__(self, rate):
        self.rate = nnx.Param(jnp.array([rate]))

    def __call__(self, u):
        return -self.rate[0] * u


class LinenDecay(nn.Module):
    @nn.compact
    def __call__(self, u):
        return -self.param("rate", nn.initializers.ones, (1,))[0] * u


@pytest.mark.parametrize(("module", "name"), [(Decay(1.0), "rate"), (LinenDecay(), "params.rate")])
def test_fit_trains_any_module(module, name, tmp_path):
    result = pj.fit(DATA, block=module, errors="white")
    assert result.params[name] == pytest.approx(0.3, rel=0.03)
    assert result.terms["u"] == pytest.approx({"lap(u)": 0.2}, rel=0.03)
    result.save(tmp_path)
    np.testing.assert_allclose(pj.load(tmp_path, model=module).band(3), result.band(3))


def test_fit_holds_a_known_module_fixed_beside_a_pde(tmp_path):
    known = pj.PDE("u_t = D*lap(u)", GRID) + Decay(0.5)
    result = pj.fit(DATA, known=known, degree=1, errors="white")
    assert result.coefficients == pytest.approx({"D": 0.2}, rel=0.03)
    assert result.terms["u"]["u"] == pytest.approx(0.5 - 0.3, abs=0.01)
    result.save(tmp_path)
    np.testing.assert_allclose(pj.load(tmp_path, known=known).predict(3), result.predict(3))
    with pytest.raises(pj.InputError, match="not the model"):
        pj.load(tmp_path, known=Decay(0.4))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"known": LinenDecay()}, "needs its weights"),
        ({"block": lambda params, u, t: u}, "use train or posterior"),
        ({"block": Decay(1.0), "recipe": "paper"}, "use train"),
    ],
)
def test_fit_says_what_to_use(options, message):
    with pytest.raises(pj.InputError, match=message):
        pj.fit(DATA, **options)


def test_posterior_keeps_the_equation_of_a_hybrid(tmp_path):
    def closure(params, u, t):
        return -params["closure"][0] * u

    pde = pj.PDE("u_t = D*lap(u)", GRID)
    problem = pj.posterior(DATA, pde + closure, params={"D": 0.1, "closure": [0.1]})
    result = problem.result(problem.minimise())
    assert result.text(2) == "u_t = 0.2*lap(u)  # + closure(u)"
    result.save(tmp_path)
    np.testing.assert_allclose(pj.load(tmp_path, known=closure).predict(3), result.predict(3))


def test_a_lone_modules_weights_keep_their_released_names():
    problem = pj.posterior(DATA, Decay(0.5))
    assert list(problem.unknowns(problem.initial)[0]) == ["rate.value"]


def test_equal_grids_add_however_they_are_spelled():
    other = pj.Grid(16, 2 * np.pi / 16 + 1e-12, "x = periodic", wall="point")
    total = pj.PDE("u_t = u", GRID) + pj.PDE("u_t = u**2", other)
    np.testing.assert_allclose(total({}, np.full((1, 16), 2.0)), 6)
    with pytest.raises(pj.InputError, match="differ in their spacing"):
        total + pj.PDE("u_t = u", pj.Grid(16, 1.0, "periodic"))


@contextmanager
def strictly():
    mesh = jax.make_mesh((1,), ("mine",))
    with jax.set_mesh(mesh), jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


def test_the_tasks_work_under_the_users_own_settings(tmp_path):
    jax.clear_caches()  # So that nothing is traced already.
    with strictly():
        pde = pj.PDE("u_t = D*lap(u)", GRID)
        identified = pj.identify(DATA, "u_t = D*lap(u) - r*u")
        trained = pj.train(DATA, pde + Decay(0.1), steps=600, checkpoint=tmp_path / "checkpoint")
        trained.save(tmp_path)
        for result in (identified, pj.load(tmp_path, known=Decay(0.1))):
            assert result.coefficients["D"] == pytest.approx(0.2, rel=0.05)
            assert result.score(DATA).max() < 0.02 and "lap(u)" in result.text()
        assert np.isfinite(identified.band(3)).all()
        problem = pj.posterior(DATA, "u_t = D*lap(u) - r*u")
        assert np.isfinite(jax.jit(jax.grad(problem.loss))(problem.initial).weights).all()


@pytest.mark.parametrize("method", ["rk4", "rkc", "etdrk4"])
@pytest.mark.parametrize("kernel", [1, 3])
def test_a_gradient_is_the_same_under_the_users_own_settings(method, kernel):
    def gradient():
        block = pj.PiBlock(GRID, ["u"], kernel=kernel, rngs=nnx.Rngs(0))
        model = pj.PDE("u_t = D*lap(u) - u*u_x + sin(x)*t", GRID) + block

        def loss(params):
            return (
                pj.rollout(model, params, EXACT[:1], dt=0.05, steps=4, method=method) ** 2
            ).sum()

        return jax.device_get(jax.jit(jax.grad(loss))({"D": 0.1, **block.params}))

    with strictly():
        strict = gradient()
    for name, expected in gradient().items():
        np.testing.assert_allclose(strict[name], expected, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize(("backend", "double"), [("gpu", True), ("tpu", False), ("METAL", False)])
def test_float64_is_taken_only_where_it_is_known_to_exist(backend, double, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    with precision(double=True):
        assert in_double() == double


def test_the_memory_check_knows_the_mesh_and_the_device(monkeypatch):
    def mesh(size, local, memory):
        device = SimpleNamespace(memory_stats=lambda: memory, device_kind="card")
        return SimpleNamespace(size=size, local_devices=[device] * local)

    monkeypatch.setattr(resources, "available_memory", lambda: 8e9)
    card = {"bytes_limit": 16e9, "bytes_in_use": 2e9}
    resources.check_room(100e9, 1e9, mesh(8, 8, card), "")
    resources.check_room(100e9, 1e9, mesh(32, 2, None), "")
    with pytest.raises(pj.InputError, match="25 GB of memory on each card, and 14 GB is free"):
        resources.check_room(100e9, 1e9, mesh(4, 4, card), "")
    with pytest.raises(pj.InputError, match="14 GB of memory, and 8 GB is free"):
        resources.check_room(100e9, 1e9, mesh(32, 4, None), "")
