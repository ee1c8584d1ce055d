"""Run as a script, this identifies coefficients on every device that it is given."""

import json
import shutil
import sys

import jax
import numpy as np
import pytest

import percnn_jax as pj
from percnn_jax._solver import lbfgs


def main(folder, boundary, trajectories):
    x, t = np.arange(32) + 0.5, np.linspace(0, 2, 5)
    waves = [(2 * np.pi * k / 32, 1 / k) for k in (1, 4)]
    u = sum(a * np.exp(-(0.4 * k**2 + 0.05) * t[:, None]) * np.cos(k * x) for k, a in waves)
    values = np.arange(1, int(trajectories) + 1)[:, None, None] * u
    values += 0.003 * np.random.default_rng(0).standard_normal(values.shape)
    shapes = {2: ((2,), ("devices",)), 4: ((2, 2), ("trajectory", "x"))}
    mesh = jax.make_mesh(*shapes[jax.device_count()]) if jax.device_count() > 1 else None
    data, steps = pj.Data({"u": values}, t=t, x=x, boundary=boundary), []
    layouts, update = set(), lbfgs.update

    def watched(*arguments):
        state = update(*arguments)
        arrays = (leaf for leaf in jax.tree.leaves(state) if leaf.ndim >= 3)
        layouts.update(leaf.size // leaf.addressable_shards[0].data.size for leaf in arrays)
        return state

    lbfgs.update = watched
    result = pj.identify(
        data, "u_t = D*lap(u) - r*u", mesh=mesh, checkpoint=folder, progress=steps.append
    )
    report = {"steps": len(steps), "devices": result.settings["devices"], "shares": [*layouts]}
    print(json.dumps(report | {"coefficients": result.coefficients, "intervals": result.intervals}))


def test_two_processes_fit_a_split_grid_and_one_device_resumes_it(launch, tmp_path):
    first, second = launch(__file__, tmp_path, "neumann", 1, devices=1, processes=2)
    assert first == second
    assert first["devices"] == 2
    assert first["shares"] == [2]  # Each process holds half of every array of the optimiser's.
    assert first["coefficients"] == pytest.approx({"D": 0.4, "r": 0.05}, rel=0.2)
    shutil.rmtree(max(tmp_path.glob("round-*")))
    (resumed,) = launch(__file__, tmp_path, "neumann", 1, devices=1)
    assert 0 < resumed["steps"] < first["steps"]
    (alone,) = launch(__file__, tmp_path / "alone", "neumann", 1, devices=1)
    # One device takes Levenberg–Marquardt steps, so it stops at a slightly other point.
    for name, span in first["intervals"].items():
        for other in (resumed, alone):
            assert abs(other["coefficients"][name] - first["coefficients"][name]) < 0.1 * np.ptp(
                span
            )
            assert np.ptp(other["intervals"][name]) == pytest.approx(np.ptp(span), rel=0.25)


def test_trajectories_and_the_grid_spread_over_one_mesh(launch, tmp_path):
    (report,) = launch(__file__, tmp_path, "periodic", 2, devices=4)
    assert (report["devices"], report["shares"]) == (4, [4])
    assert report["coefficients"] == pytest.approx({"D": 0.4, "r": 0.05}, rel=0.1)


if __name__ == "__main__":
    main(*sys.argv[1:])
