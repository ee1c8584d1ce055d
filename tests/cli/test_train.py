from pathlib import Path

import numpy as np
import optax

import percnn_jax as pj
from percnn_jax._training import defaults


def snapshots(name, exact, shift=0.0):
    t, x = np.linspace(1, 3, 9), np.linspace(0, 2 * np.pi, 32, endpoint=False)
    np.savez(name, t=t, x=x, u=exact(t, x + shift))
    return name


def test_train_writes_a_run_that_predicts_and_is_known_again(percnn, exact):
    line = ["train", snapshots("a.npz", exact), "--boundary", "periodic", "--out", "run"]
    line += ["--steps", 500, "--validation", snapshots("b.npz", exact, 1.0)]
    status, out, _ = percnn(*line)
    assert status == 0 and "lap(u)" in out and "Warning" not in out
    suffixes = sorted(path.suffix for path in Path("run").iterdir() if path.name != "figures")
    assert suffixes == [".csv", ".html", ".json", ".npz", ".sha256", ".toml"]
    assert percnn("predict", "run", "--until", 4, "--out", "later.npz").status == 0
    later = np.load("later.npz")
    np.testing.assert_allclose(later["u"], exact(later["t"], later["x"]), atol=0.01)

    assert "finished already" in percnn(*line, "--resume").out
    assert percnn(*line, "--resume", "--seed", 1).refused("other data or settings")
    assert percnn(*line, "--overwrite", "--validation", 1.5).refused("share between 0 and 1")
    assert percnn(*line, "--overwrite", "--boundary", "open").refused("use fit or identify")
    assert percnn("compare", "run", "run").refused("from train")
    assert pj.load("run").task == "train"


def test_a_divergence_is_one_line_and_keeps_the_checkpoint(percnn, exact, monkeypatch):
    wild = optax.sgd(lambda step: 1e-3 + 1e9 * (step > 120))
    monkeypatch.setattr(defaults, "default_optimizer", lambda *_, **__: wild)
    line = ["train", snapshots("a.npz", exact), "--boundary", "periodic", "--out", "run"]
    status, _, err = percnn(*line)
    assert status == 1 and err.splitlines()[-1].startswith("percnn: failed: Training diverged")
    assert percnn(*line, "--resume", "--steps", 100).status == 0
    assert pj.load("run").metrics["gradients"] == 100
