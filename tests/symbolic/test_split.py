"""Fluxes, masks and driven walls on four devices. This file is also the script that they run."""

import os
import subprocess
import sys

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from percnn_jax import PDE, Grid, rollout


def last_frame(place):
    rng, boundary = np.random.default_rng(0), "robin(A, 1, t), x- = dirichlet(A*t + y)"
    grid = Grid((32, 4), 1.0, boundary, wall="point", mask=rng.random((32, 4)) > 0.1)
    rhs, u0 = PDE("u_t = div(u*grad(u))", grid), place(rng.random((1, 32, 4)))
    run = jax.jit(lambda u: rollout(rhs, {"A": 0.3}, u, dt=0.05, steps=2, method="euler")[-1])
    program = run.lower(u0).compile()
    return program(u0), program.as_text()


def test_a_split_grid_exchanges_only_halos(tmp_path):
    environment = os.environ | {"XLA_FLAGS": "--xla_force_host_platform_device_count=4"}
    subprocess.run([sys.executable, __file__, tmp_path / "u.npy"], env=environment, check=True)
    np.testing.assert_allclose(np.load(tmp_path / "u.npy"), last_frame(np.asarray)[0], atol=1e-12)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", True)
    sharding = NamedSharding(jax.make_mesh((4,), ("a",)), PartitionSpec(None, "a"))
    frame, text = last_frame(lambda u: jax.device_put(u, sharding))
    assert "collective-permute" in text and "all-gather" not in text
    np.save(sys.argv[1], frame)
