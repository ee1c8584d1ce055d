"""`train`, on exact solutions of u_t = D*lap(u) - r*u."""

import json
import re
import subprocess
import sys
import time
from functools import partial
from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx

import percnn_jax as pj
from percnn_jax._training import loop, run

X, TIMES = np.arange(32) * np.pi / 16, np.linspace(0, 2, 11)
GRID, COARSE = pj.Grid(32, np.pi / 16, "periodic"), pj.Grid(16, np.pi / 8, "periodic")
DIFFUSION, WHOLE = pj.PDE("u_t = D*lap(u)", GRID), pj.PDE("u_t = D*lap(u) - r*u", GRID)
TRUTH = {"D": 0.1, "r": 0.5}


def waves(count=6, seed=0, times=TIMES, D=0.1, r=0.5):
    k = np.arange(4)[:, None, None]
    height, phase = np.random.default_rng(seed).uniform(-3, 3, (2, count, 4, 1, 1))
    return (height / 6 * np.exp(-(D * k**2 + r) * times[:, None]) * np.cos(k * X + phase)).sum(1)


def data_of(u, times=TIMES, **options):
    return pj.Data({"u": u}, t=times, x=X, **{"boundary": "periodic"} | options)


DATA, UNSEEN = data_of(waves()), data_of(waves(3, seed=1))


class Pointwise(nnx.Module):
    def __init__(self, seed=0, activation=jnp.tanh):
        rngs, self.activation = nnx.Rngs(seed), activation
        self.first, self.last = nnx.Linear(1, 8, rngs=rngs), nnx.Linear(8, 1, rngs=rngs)

    def __call__(self, u):
        return self.last(self.activation(self.first(u.T))).T


class LinenScale(nn.Module):
    @nn.compact
    def __call__(self, u):
        fixed = self.variable("constants", "half", lambda: jnp.array(0.5)).value
        return fixed * nn.Dense(1, use_bias=False)(u.T).T


def decay(params, u, t):
    return -params["decay"]["rates"][0] * u


@pytest.fixture(scope="module")
def hybrid():
    model = DIFFUSION + Pointwise()
    return pj.train(DATA, model, params={"D": 0.3}, batch=8, validation=UNSEEN)


def test_a_module_learns_what_the_equation_leaves_out(hybrid):
    assert hybrid.coefficients == pytest.approx({"D": 0.1}, rel=0.03)
    assert hybrid.score(UNSEEN).max() < 0.03
    assert hybrid.warnings == ()
    assert re.fullmatch(r"u_t = [\d.]+\*lap\(u\)  # \+ Pointwise\(u\)", hybrid.text())
    assert pj.PDE(hybrid.text(None), GRID).terms() == hybrid.terms


def test_a_batch_of_starts_is_predicted_and_scored_as_each_alone(hybrid):
    starts, truth = UNSEEN.values[:, 0], UNSEEN.values
    frames = hybrid.predict(TIMES[::-1], initial=starts)[:, ::-1]
    assert frames.shape == (3, 11, 1, 32)
    np.testing.assert_allclose(frames[1], hybrid.predict(TIMES, initial=starts[1]), atol=1e-5)
    by_name = hybrid.predict(TIMES, initial={"u": starts[:, 0]})
    np.testing.assert_allclose(by_name, frames, atol=1e-5)
    ratios = np.linalg.norm(frames - truth, axis=3) / np.linalg.norm(truth, axis=3)
    np.testing.assert_allclose(hybrid.score(UNSEEN), ratios.mean(axis=(0, 2)), atol=1e-5)
    with pytest.raises(pj.InputError, match="differ in their boundary"):
        hybrid.score(data_of(waves(), boundary="neumann"))


def test_a_start_that_blows_up_is_named_and_scores_infinity():
    u = 1 / (1 / np.linspace(0.05, 0.2, 32) - TIMES[:, None])
    data = data_of(u, boundary="neumann", wall="face")
    pde = pj.PDE("u_t = a*u**2", pj.Grid(32, np.pi / 16, "neumann"))
    result = pj.train(data, pde, steps=100)
    with pytest.raises(pj.FitError, match="from start 1 diverges"):
        result.predict(TIMES, initial=np.array([0.1, 1.0])[:, None, None] * np.ones(32))
    score = result.score(data_of(5 * u, boundary="neumann", wall="face"))
    assert np.isfinite(score[:4]).all() and np.isposinf(score[-3:]).all()


def test_a_hybrid_is_stored_whole_and_no_other_model_opens_it(hybrid, tmp_path):
    hybrid.save(tmp_path)
    for brought in ({"model": DIFFUSION + Pointwise(seed=5)}, {"known": Pointwise(seed=5)}):
        np.testing.assert_allclose(pj.load(tmp_path, **brought).predict(3), hybrid.predict(3))
    with pytest.raises(pj.InputError, match=r"\(Pointwise\).*model=model"):
        pj.load(tmp_path)
    coarser = pj.PDE("u_t = D*lap(u)", pj.Grid(32, 1.0, "periodic"))
    for other in (
        DIFFUSION,
        DIFFUSION + Pointwise(activation=jnp.sin),
        DIFFUSION + LinenScale(),
        DIFFUSION + decay,
        pj.PDE("u_t = D*lap(u) - u", GRID) + Pointwise(),
        coarser + Pointwise(),
    ):
        with pytest.raises(pj.InputError, match="Pass the model that was trained"):
            pj.load(tmp_path, model=other)


def test_a_function_gets_its_own_pytree_before_and_after_storage(tmp_path):
    params = {"D": 0.2, "decay": {"rates": [1]}}
    result = pj.train(
        DATA, DIFFUSION + decay, params=params, optimizer=optax.lbfgs(), steps=20, batch=36
    )
    assert result.params["decay"]["rates"][0] == pytest.approx(0.5, rel=0.01)
    result.save(tmp_path)
    frames = pj.rollout(result.rhs, result.params, UNSEEN.values[0, 0], dt=0.02, steps=100)
    np.testing.assert_allclose(frames[-1], UNSEEN.values[0, -1], atol=0.005)
    np.testing.assert_allclose(pj.load(tmp_path, known=decay).predict(3), result.predict(3))


def test_a_pytree_of_the_users_own_class_is_brought_to_load(tmp_path):
    class Rates(NamedTuple):
        r: float

    def model(params, u, t):
        return -params.r * u

    result = pj.train(data_of(waves(D=0)), model, params=Rates(0.1), steps=300)
    assert result.params.r == pytest.approx(0.5, rel=0.01)
    assert result.text() == "u_t = model(u)"
    result.save(tmp_path)
    with pytest.raises(pj.InputError, match="params="):
        pj.load(tmp_path, model=model)
    assert pj.load(tmp_path, model=model, params=Rates(0.0)).params == result.params


def test_every_kind_of_summand_trains_in_one_sum(tmp_path):
    def model():
        blocks = [
            pj.PiBlock(GRID, ["u"], layers=1, flux=f, rngs=nnx.Rngs(0)) for f in (False, True)
        ]
        return [LinenScale(), *blocks, DIFFUSION, Pointwise()]

    result = pj.train(DATA, given := model(), steps=400, batch=8)
    assert result.score(UNSEEN).max() < 0.05
    assert result.params["net1.constants.half"] == 0.5
    assert {"D", "kernel", "block2.kernel", "net2.last.bias"} < result.params.keys()
    assert not given[-1].last.bias[...].any()
    result.save(tmp_path)
    np.testing.assert_allclose(
        pj.load(tmp_path, model=model()).predict(3), result.predict(3), atol=1e-6
    )


def test_half_precision_weights_dropout_and_accumulated_gradients_serve(tmp_path):
    rngs = nnx.Rngs(0)
    layers = nnx.Dropout(1e-6, rngs=rngs), nnx.Linear(1, 1, param_dtype=jnp.bfloat16, rngs=rngs)
    model = nnx.Sequential(jnp.transpose, *layers, jnp.transpose)
    optimizer = optax.MultiSteps(optax.adam(0.05), 2)
    pj.train(data_of(waves(D=0)), model, optimizer=optimizer, steps=600).save(tmp_path)
    kernel = pj.load(tmp_path, model=model).params["layers.2.kernel"]
    assert kernel == pytest.approx(-0.5, rel=0.02)


def test_one_step_descends_the_stated_loss():
    """By finite differences, on the exact solution of a Runge–Kutta step."""
    u = DATA.values[:, :, 0]

    def loss(r):
        gain = np.polyval([1 / 24, 1 / 6, 1 / 2, 1, 1], -0.2 * r)
        return np.mean([(gain**j * u[:, :-2] - u[:, j : 9 + j]) ** 2 for j in (1, 2)]) / u.var()

    settings = {"steps": 1, "batch": 54, "unroll": 2, "dt": 0.2, "method": "rk4"}
    pde = pj.PDE("u_t = -r*u", GRID)
    result = pj.train(DATA, pde, params={"r": 0.1}, optimizer=optax.sgd(1.0), **settings)
    slope = (loss(0.1001) - loss(0.0999)) / 0.0002
    assert result.coefficients["r"] - 0.1 == pytest.approx(-slope, rel=1e-3)


def test_gaps_uneven_times_and_a_late_start_bias_nothing():
    random = np.random.default_rng(0)
    times = np.append(0, np.cumsum(random.uniform(0.05, 0.3, 14)))
    u = waves(times=times)
    u[random.random(u.shape) < 0.2] = u[:, 4] = u[0, :3] = np.nan
    data = data_of(u, times)
    result = pj.train(data, WHOLE, steps=300)
    assert result.coefficients == pytest.approx(TRUTH, rel=0.02)
    assert result.score(data).max() < 0.03


def test_a_stiff_model_is_stepped_stably_from_a_guess_far_too_low():
    fine = np.arange(128) * np.pi / 64
    u = sum(np.exp(-0.3 * k**2 * TIMES[:, None]) * np.cos(k * fine + k) for k in (1, 2, 3))
    data = pj.Data({"u": u}, t=TIMES, x=fine, boundary="periodic")
    pde = pj.PDE("u_t = D*lap(u)", pj.Grid(128, np.pi / 64, "periodic"))
    result = pj.train(data, pde, params={"D": 0.003}, steps=800)
    assert result.coefficients["D"] == pytest.approx(0.3, rel=0.005)
    assert result.warnings == ()


def test_each_trajectory_gets_its_own_input():
    def driven(levels):
        u = waves(len(levels), D=0) + 4 * np.outer(levels, 1 - np.exp(-TIMES / 2))[..., None]
        return data_of(u, inputs={"q": ({"trajectory": np.arange(len(levels))}, levels)})

    pde = pj.PDE("u_t = a*q - r*u", GRID)
    result = pj.train(driven([0.1, -0.3, 0.2, 0.4]), pde, steps=300, validation=0.25)
    assert result.coefficients == pytest.approx({"a": 2, "r": 0.5}, rel=0.01)
    assert result.score(driven([1.0, -1.0])).max() < 0.01


def test_the_default_model_learns_a_reaction_in_any_units(line):
    def fisher(*centres):
        frames = [line.fisher(line.bump(c, 0.2 + c / 40)) for c in centres]
        return pj.Data(
            300 + np.array(frames) / 100, t=60 * line.times, x=line.x, boundary="periodic"
        )

    result, unseen = pj.train(fisher(10, 14, 20), batch=8), fisher(17)
    assert result.terms["u"]["lap(u)"] == pytest.approx(0.5 / 60, rel=0.05)
    misses = result.predict(unseen.t, initial=unseen.values[:, 0]) - unseen.values
    assert np.abs(misses).max() < 0.03 / 100


def test_validation_keeps_the_best_weights_and_stops_early():
    """The validation data have another rate, which training passes on its way."""
    other, pde = data_of(waves(D=0, r=0.2)), pj.PDE("u_t = -r*u", GRID)
    settings = {"params": {"r": 0.0}, "optimizer": optax.adam(1e-3), "validation": other}
    result = pj.train(data_of(waves(D=0)), pde, steps=5000, patience=300, **settings)
    assert (result.metrics["best_step"], result.metrics["gradients"]) == (200, 500)
    assert result.coefficients["r"] == pytest.approx(0.2, abs=0.04)
    assert np.nanmin(result.history[:, 2]) == result.metrics["validation_misfit"]


def test_a_model_that_explains_little_says_so():
    result = pj.train(DATA, pj.PDE("u_t = c*u_x", GRID), steps=100)
    assert ["unexplained" in warning for warning in result.warnings] == [True]


def test_a_coefficient_that_is_still_on_its_way_is_named():
    result = pj.train(
        DATA, WHOLE, params={"D": 0.1, "r": 0.2}, optimizer=optax.adam(1e-4), steps=100
    )
    assert ["not converged: with r = 0.4" in warning for warning in result.warnings] == [True]


def test_the_curve_does_not_grow_with_the_steps(monkeypatch):
    monkeypatch.setattr(run, "_MOST_ROWS", 20)
    seen = []
    result = pj.train(DATA, WHOLE, steps=1250, batch=1, progress=seen.append)
    assert result.history[:, 0].tolist() == [*range(0, 1201, 100), 1250]
    assert [progress.gradients for progress in seen] == [*range(1, 1251)]


RESUMABLE = partial(pj.train, DATA, optimizer=optax.adam(3e-3), batch=4, validation=UNSEEN)


def test_a_killed_run_resumes_to_the_same_bits(tmp_path):
    with subprocess.Popen([sys.executable, __file__, tmp_path / "a"]) as process:
        while process.poll() is None and not (tmp_path / "a/round-0000").exists():
            time.sleep(0.01)
        process.kill()

    def finished(name):
        command = [sys.executable, __file__, tmp_path / name, "quickly"]
        return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)

    resumed, whole = finished("a"), finished("b")
    assert 0 < resumed.pop("taken") < whole.pop("taken")
    assert resumed == whole


def test_a_checkpoint_serves_more_steps_and_no_other_task(tmp_path):
    train = partial(RESUMABLE, model=DIFFUSION + Pointwise(), checkpoint=tmp_path)
    train(steps=130)
    longer, straight = train(steps=300), train(steps=300, checkpoint=None)
    np.testing.assert_equal(longer.params, straight.params)
    for change in (
        {"steps": 200},
        {"seed": 1},
        {"optimizer": optax.adam(1e-3)},
        {"model": DIFFUSION + Pointwise(seed=1)},
        {"model": DIFFUSION + Pointwise(activation=jnp.sin)},
    ):
        with pytest.raises(pj.InputError, match="other data or settings"):
            train(**{"steps": 300} | change)


def test_the_last_good_checkpoint_survives_a_divergence(tmp_path):
    wild = optax.sgd(lambda step: jnp.where(step < 250, 1e-2, 1e6))
    train = partial(pj.train, DATA, WHOLE, params={"D": 0.2, "r": 0.2}, checkpoint=tmp_path)
    with pytest.raises(pj.FitError, match="diverged between steps 200 and"):
        train(optimizer=wild, steps=400)
    good = train(optimizer=wild, steps=200, checkpoint=None)
    assert train(optimizer=wild, steps=200).coefficients == good.coefficients
    rescued = train(optimizer=optax.adam(3e-3), steps=700)
    np.testing.assert_array_equal(rescued.history[:201], good.history)
    assert rescued.coefficients == pytest.approx(TRUTH, rel=0.02)


class Calling(nnx.Module):
    def __init__(self, function):
        self.gain, self.function = nnx.Param(jnp.ones(())), function

    def __call__(self, u):
        return self.function(self.gain[...] * u)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"model": DIFFUSION + Calling(jnp.log)}, pj.FitError, "Calling returns NaN"),
        ({"model": Calling(lambda u: jnp.sqrt(u - u))}, pj.FitError, "diverged.*a root"),
        ({"model": Pointwise(), "optimizer": optax.adam(1e3)}, pj.FitError, "diverged"),
        ({"model": WHOLE, "params": {"D": -5.0}}, pj.FitError, "blows up within a window"),
        ({"model": Calling(jnp.transpose)}, pj.InputError, r"Calling returned \(32, 1\)"),
        ({"model": nnx.Conv(1, 1, 3, rngs=nnx.Rngs(0))}, pj.InputError, "Conv cannot take a state"),
        ({"model": WHOLE, "params": {"d": 0.1}}, pj.InputError, "d stands in no part"),
        ({"model": pj.PDE("u_t = -u", GRID)}, pj.InputError, "nothing to train"),
        ({"model": pj.PDE("v_t = -k*v", GRID)}, pj.InputError, "fields v, and the data u"),
        ({"model": pj.PDE("u_t = -k*u", COARSE)}, pj.InputError, r"Grid\(\(32,\)"),
        ({"model": "u_t = -k*u"}, pj.InputError, r"or PDE\(equations, grid\)"),
        ({"model": WHOLE + decay}, pj.InputError, "decay looks up 'decay'"),
        ({"model": Pointwise}, pj.InputError, "Pass an instance"),
        ({"optimizer": optax.adam}, pj.InputError, "optimiser such as"),
        ({"unroll": 11}, pj.InputError, "Lower unroll"),
        ({"steps": 0}, pj.InputError, "steps as a whole number"),
        ({"validation": 2}, pj.InputError, "share between 0 and 1"),
        ({"batch": 10**10}, pj.InputError, "GB of memory"),
    ],
)  # fmt: skip
def test_one_clear_error(options, error, message):
    with pytest.raises(error, match=message):
        pj.train(DATA, **{"steps": 100} | options)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_the_step_lowers_for_accelerators_with_every_product_in_full(platform, monkeypatch):
    class Lowered(Exception):
        pass

    def lower(self, *arguments):
        traced = self.program.trace(*arguments)
        raise Lowered(traced.lower(lowering_platforms=(platform,)).as_text())

    monkeypatch.setattr(loop.Loop, "__call__", lower)
    block = pj.PiBlock(GRID, ["u"], kernel=3, flux=True, rngs=nnx.Rngs(0))
    with pytest.raises(Lowered) as caught:
        pj.train(DATA, DIFFUSION + block + Pointwise())
    text = str(caught.value)
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)
    assert products and all("HIGHEST" in line for line in products)
    assert "f64" not in text and "callback" not in text


if __name__ == "__main__":
    taken = []

    def watch(progress):
        taken.append(progress)
        if progress.gradients == 250 and "quickly" not in sys.argv:
            time.sleep(600)  # Until it is killed.

    result = RESUMABLE(DIFFUSION + Pointwise(), steps=400, checkpoint=sys.argv[1], progress=watch)
    weights = jax.tree.map(lambda a: a.tobytes().hex(), [result.params, result.history])
    print(json.dumps({"taken": len(taken), "weights": weights}))
