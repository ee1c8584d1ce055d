"""Run as a script, this trains on every device that it is given."""

import json
import shutil
import sys

import jax
import numpy as np
import optax
import pytest
from flax import nnx

import percnn_jax as pj
from percnn_jax._training import loop

X, TIMES = np.arange(16) * np.pi / 8, np.linspace(0, 2, 7)
GRID = pj.Grid(16, np.pi / 8, "periodic")


def waves(count):
    phases = np.random.default_rng(0).uniform(0, 6, (2, count, 1, 1))
    u = sum(
        np.exp(-(0.2 * k**2 + 0.3) * TIMES[:, None]) * np.cos(k * X + phases[k - 1]) for k in (1, 2)
    )
    u[0, 2, 3] = np.nan
    return pj.Data({"u": u}, t=TIMES, x=X, boundary="periodic")


def drift(params, u, t):
    return 0.01 * GRID.derivative(u, "x")


def train(folder, axes, steps):
    names, shares, call = tuple(axes.split()), set(), loop.Loop.__call__
    mesh = jax.make_mesh((2,) * len(names), names) if names else None

    def watched(self, state, data, *arguments):
        shares.add(data.values.size // data.values.addressable_shards[0].data.size)
        return call(self, state, data, *arguments)

    loop.Loop.__call__, taken = watched, []
    block = pj.PiBlock(GRID, ["u"], layers=1, channels=1, kernel=3, rngs=nnx.Rngs(0))
    result = pj.train(
        waves(5), pj.PDE("u_t = D*lap(u)", GRID) + block + drift, optimizer=optax.sgd(0.02),
        steps=int(steps), batch=4, unroll=2, validation=0.2, checkpoint=folder, mesh=mesh,
        progress=taken.append,
    )  # fmt: skip
    weights = np.concatenate([np.ravel(value) for value in result.params.values()]).tolist()
    return {"weights": weights, "taken": len(taken), "shares": [*shares]}


def fit(folder):
    mesh, taken = jax.make_mesh((jax.device_count(),), ("x",)), []
    options = {"known": ["diffusion", drift], "degree": 1, "errors": "white", "mesh": mesh}
    pj.fit(waves(1), **options, checkpoint=folder, progress=taken.append)
    return len(taken)


def test_two_processes_and_a_resumed_mesh_give_one_devices_weights(launch, tmp_path):
    (alone,) = launch(__file__, "train", tmp_path / "a", "", 200, devices=1)
    first, second = launch(__file__, "train", tmp_path / "b", "batch", 100, devices=1, processes=2)
    assert first == second and first["shares"] == [2]
    (resumed,) = launch(__file__, "train", tmp_path / "b", "batch x", 200, devices=4)
    assert (resumed["taken"], resumed["shares"]) == (100, [4])
    assert resumed["weights"] == pytest.approx(alone["weights"], abs=1e-5)
    assert first["weights"] != pytest.approx(alone["weights"], abs=1e-3)


def test_a_fit_with_a_known_function_resumes_on_another_number_of_devices(launch, tmp_path):
    (whole,) = launch(__file__, "fit", tmp_path, devices=2)
    shutil.rmtree(max(tmp_path.glob("round-*")))
    (rest,) = launch(__file__, "fit", tmp_path, devices=1)
    assert 0 < rest < whole


if __name__ == "__main__":
    print(json.dumps({"train": train, "fit": fit}[sys.argv[1]](*sys.argv[2:])))
