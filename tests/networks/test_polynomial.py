"""The polynomial's own derivative rule, against JAX's derivatives of a sum of monomials."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from percnn_jax._networks.polynomial import exponents, on_grid

POWERS = [*exponents(2, 3), (4, 0), (2, 2), (1, 3)]  # More terms than one pass sums.


def with_rule(numbers, field, u, v):
    return on_grid(dict(zip(POWERS, [field, 0.5, *numbers])), [u, v], u)


def as_written(numbers, field, u, v):
    return sum(c * u**i * v**j for c, (i, j) in zip([field, 0.5, *numbers], POWERS))


def reverse(f, *arguments):
    return jax.grad(lambda *a: jnp.sin(f(*a)).sum(), range(4))(*arguments)


def forward(f, numbers, *rest):
    return jax.jacfwd(f)(numbers, *rest)


def second_order(f, *arguments):
    return jax.jvp(lambda *a: reverse(f, *a), arguments, arguments)[1]


def shared_numbers(f, numbers, *arrays):
    return reverse(jax.vmap(f, (None, 1, 1, 1)), numbers, *(jnp.stack([a, -a], 1) for a in arrays))


def own_numbers(f, *arguments):
    return jax.vmap(lambda *a: reverse(f, *a))(*(jnp.stack([a, -a]) for a in arguments))


@pytest.mark.parametrize(
    ("derivative", "shape"),
    [(reverse, (32, 40))]
    + [(each, (35, 31)) for each in (reverse, forward, second_order, shared_numbers, own_numbers)],
)
def test_derivatives(derivative, shape):
    rng = np.random.default_rng(0)
    arguments = rng.normal(size=len(POWERS) - 2), *rng.uniform(-1, 1, (3, *shape))
    with jax.enable_x64(True):
        assert "custom_jvp" in str(jax.make_jaxpr(with_rule)(*arguments))
        found, expected = (
            jax.jit(derivative, static_argnums=0)(f, *arguments) for f in (with_rule, as_written)
        )
    for a, b in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-12 * math.prod(shape))
