"""A grid that is split over devices stays split. This file is also the script that they run."""

import json
import math
import re
import sys

import jax
import numpy as np
import pytest
from flax import nnx
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from percnn_jax import PDE, Grid, PiBlock, rollout
from percnn_jax._cache import keep_compiled_programs

WALLS = "dirichlet(1), x+ = robin(1, 2, 3), y = neumann(0.5)"
# The grid's shape and boundary, the Π-block's kernel, the mesh's kind, and which axes are split.
CASES = {
    "periodic-3d": ((256, 4, 5), "periodic", 1, "Explicit", ("a",)),
    "walled": ((256, 6), WALLS, 3, "Auto", ("a",)),
    "periodic-along-y": ((6, 256), "periodic", 3, "Auto", (None, "a")),
    "walled-both-axes": ((96, 96), WALLS, 1, "Explicit", ("a", "b")),
}
ACROSS_PROCESSES = {
    "periodic": ((256, 6), "periodic", 1, "Explicit", ("a",)),
    "dirichlet": ((256, 6), "dirichlet(1)", 1, "Auto", ("a",)),
}
COLLECTIVE = re.compile(r"= (.*?) (all-gather|all-to-all|all-reduce|collective-permute)[-a-z]*\(")


def messages(program):
    """The size of the largest array that each kind of collective moves."""
    sizes = {}
    for shapes, kind in COLLECTIVE.findall(program.as_text()):
        for shape in re.findall(r"\[([\d,]*)\]", shapes):
            sizes[kind] = max(sizes.get(kind, 0), math.prod(json.loads(f"[{shape}]")))
    return sizes


def measure(shape, boundary, kernel, kind, split):
    grid, rng = Grid(shape, 1.0, boundary, wall="point"), np.random.default_rng(0)
    options = {"layers": 2, "channels": 1, "kernel": kernel}
    block = nnx.eval_shape(lambda: PiBlock(grid, ("u",), **options, rngs=nnx.Rngs(0))).rhs
    rhs = PDE("u_t = D*lap(u) - u*u_x", grid) + block
    params = {name: rng.normal(size=size) / 4 for name, size in block.shapes.items()} | {"D": 0.1}
    u0 = rng.random((1, *shape))

    def loss(params, u):
        frames = rollout(rhs, params, u, dt=0.1, steps=4, save_every=2, method="euler")
        return (frames**2).sum(), frames

    names = tuple(filter(None, split))
    sizes = (jax.device_count(),) if len(names) == 1 else (2, 2)
    mesh = jax.make_mesh(sizes, names, (AxisType[kind],) * len(names))
    sharding = NamedSharding(mesh, PartitionSpec(None, *split))
    spread = jax.make_array_from_callback(u0.shape, sharding, u0.__getitem__)
    both = jax.jit(jax.grad(loss, (0, 1), has_aux=True))  # It holds the forward pass too.
    program = both.lower(params, spread).compile()
    found, expected = program(params, spread), both(params, u0)
    (_, by_state), frames = found
    return {
        "error": max(
            float(np.abs(np.asarray(shard.data) - np.asarray(whole)[shard.index]).max())
            for part, whole in zip(*map(jax.tree.leaves, (found, expected)))
            for shard in part.addressable_shards
        ),
        "pieces": [x.size // x.addressable_data(0).size for x in (frames, by_state)],
        "messages": messages(program),
    }


def messages_in_a_step(boundary):
    rhs = PDE({"u": "lap(u) - u*v", "v": "lap(v) + u*v"}, Grid((32, 4, 5), 1.0, boundary))
    sharding = NamedSharding(jax.make_mesh((4,), ("x",)), PartitionSpec(None, "x"))
    u = jax.device_put(np.ones((2, 32, 4, 5)), sharding)
    step = jax.jit(lambda u: rollout(rhs, {}, u, dt=0.1, steps=1, method="euler"))
    return len(COLLECTIVE.findall(step.lower(u).compile().as_text()))


def check(report, shape, devices):
    assert report["error"] < 1e-9
    assert report["pieces"] == [devices, devices]
    assert set(report["messages"]) == {"collective-permute", "all-reduce"}
    # A halo is a few layers of points, and far less than a shard.
    assert max(report["messages"].values()) <= math.prod(shape) / 16


@pytest.fixture(scope="module")
def on_four_devices(launch):
    return launch(__file__, *CASES, devices=4)[0]


@pytest.mark.parametrize("name", CASES)
def test_four_devices(on_four_devices, name):
    check(on_four_devices[name], CASES[name][0], 4)


@pytest.mark.parametrize("boundary", ["periodic", "neumann"])
def test_a_step_sends_one_message_for_each_shift(on_four_devices, boundary):
    assert on_four_devices["messages"][boundary] == 2 * 4  # Fields, and neighbours along x.


def test_two_processes(launch):
    for reports in launch(__file__, *ACROSS_PROCESSES, devices=1, processes=2):
        for name, (shape, *_) in ACROSS_PROCESSES.items():
            check(reports[name], shape, 2)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", True)
    keep_compiled_programs()
    reports = {name: measure(*(CASES | ACROSS_PROCESSES)[name]) for name in sys.argv[1:]}
    if jax.device_count() == 4:
        reports["messages"] = {each: messages_in_a_step(each) for each in ("periodic", "neumann")}
    print(json.dumps(reports))
