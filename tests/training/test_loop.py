import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from percnn_jax._posterior.devices import Devices
from percnn_jax._training import loop


def barrier(x, *_):
    value = jnp.sum(20 * x - jnp.log(x))
    return value, value[None]


def regression(w, data, rows):
    value = jnp.mean((data[0][rows] @ w - data[1][rows]) ** 2)
    return value, value[None]


BACKTRACKING = optax.lbfgs(linesearch=optax.scale_by_backtracking_linesearch(20))


@pytest.mark.parametrize(("optimizer", "slack"), [(BACKTRACKING, 1e-3), (optax.adam(0.7), 1.0)])
def test_it_steps_back_from_a_blow_up(optimizer, slack):
    state = loop.init(optimizer, np.ones(2), Devices())
    state, seen = loop.Loop(barrier, optimizer, 60)(state, None)
    losses = seen.figures[seen.finite][:30]  # Steps that are taken back do not count.
    assert np.isfinite(losses).all()
    assert losses.min() < 2 * (1 + np.log(20)) + slack
    assert np.isfinite(barrier(state.safe)[0])


def test_its_steps_are_those_of_a_plain_loop_however_they_are_cut_into_rounds():
    random, optimizer = np.random.default_rng(0), optax.adamw(0.1)
    data = jnp.asarray(random.normal(size=(30, 3))), jnp.asarray(random.normal(size=30))
    batches = random.integers(0, 30, (10, 4))
    w = jnp.zeros(3)
    memory = optimizer.init(w)
    for rows in batches[:7]:
        gradient = jax.grad(regression, has_aux=True)(w, data, rows)[0]
        update, memory = optimizer.update(gradient, memory, w)
        w += update

    advance = loop.Loop(regression, optimizer, 5)
    state, _ = advance(loop.init(optimizer, np.zeros(3), Devices()), data, batches[:5])
    state, seen = advance(state, data, batches[5:], count=2)
    np.testing.assert_allclose(state.params, w, rtol=1e-4)
    assert seen.figures.shape == (2, 1)
