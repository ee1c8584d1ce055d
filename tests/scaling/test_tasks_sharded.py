"""Run as a script, this identifies coefficients on every device that it is given."""

import json
import sys

import jax
import numpy as np
import pytest

import percnn_jax as pj


def main(folder, boundary, trajectories):
    x, t = np.arange(32) + 0.5, np.linspace(0, 2, 5)
    waves = [(2 * np.pi * k / 32, 1 / k) for k in (1, 4)]
    u = sum(a * np.exp(-(0.4 * k**2 + 0.05) * t[:, None]) * np.cos(k * x) for k, a in waves)
    values = np.arange(1, int(trajectories) + 1)[:, None, None] * u
    values += 0.003 * np.random.default_rng(0).standard_normal(values.shape)
    shapes = {2: ((2,), ("devices",)), 4: ((2, 2), ("trajectory", "x"))}
    mesh = jax.make_mesh(*shapes[jax.device_count()]) if jax.device_count() > 1 else None
    data, steps = pj.Data({"u": values}, t=t, x=x, boundary=boundary), []
    result = pj.identify(
        data, "u_t = D*lap(u) - r*u", mesh=mesh, checkpoint=folder, progress=steps.append
    )
    report = {"steps": len(steps), "devices": result.settings["devices"]}
    print(json.dumps(report | {"coefficients": result.coefficients, "intervals": result.intervals}))


def test_two_processes_fit_a_split_grid_and_one_device_resumes_it(launch, tmp_path):
    first, second = launch(__file__, tmp_path, "neumann", 1, devices=1, processes=2)
    assert first == second
    assert first["devices"] == 2
    assert first["coefficients"] == pytest.approx({"D": 0.4, "r": 0.05}, rel=0.2)
    max(tmp_path.glob("round-*")).unlink()
    (resumed,) = launch(__file__, tmp_path, "neumann", 1, devices=1)
    assert 0 < resumed["steps"] < first["steps"]
    # One device plans its last round differently, so it stops at a slightly other point.
    for name, (low, high) in first["intervals"].items():
        assert abs(resumed["coefficients"][name] - first["coefficients"][name]) < 0.1 * (high - low)


def test_trajectories_and_the_grid_spread_over_one_mesh(launch, tmp_path):
    (report,) = launch(__file__, tmp_path, "periodic", 2, devices=4)
    assert report["devices"] == 4
    assert report["coefficients"] == pytest.approx({"D": 0.4, "r": 0.05}, rel=0.1)


if __name__ == "__main__":
    main(*sys.argv[1:])
