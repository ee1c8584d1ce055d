import json
import math

import numpy as np
import pytest
from flax import nnx

import percnn_jax as pj
from experiments.baselines import coordinate_net, pinn
from experiments.comparisons import data_driven
from experiments.paper import compare
from experiments.paper.inverse import TRUTH
from experiments.support import scoring


@pytest.fixture
def quick(tmp_path, monkeypatch):
    """Runs some methods, and returns the folder of results and the scores in it."""
    monkeypatch.setattr(coordinate_net, "WIDTH", 24)

    def run(task, *methods):
        compare.main(["--quick", "--out", str(tmp_path), "--task", task, "--methods", *methods])
        (folder,) = tmp_path.glob("compare/*")
        return folder, {p.stem: json.loads(p.read_text())["scores"] for p in folder.glob("*.json")}

    return run


def test_forward(quick):
    folder, scores = quick("forward", "percnn")
    assert scores["percnn"]["RMSE"] < 1e-3
    assert (folder / "error.png").exists()


def test_inverse(quick, monkeypatch):
    fit, seen = pinn.fit, {}

    def watched(pde, guess, snapshots, end, budget, **options):
        network, cost = fit(pde, guess, snapshots, end, budget, **options)
        untrained = coordinate_net.CoordinateNet(snapshots, end, nnx.Rngs(options["seed"]))
        batch = snapshots.draw(np.random.default_rng(0), 1.0)
        seen.update(guess=guess, gain=untrained.misfit(batch) / network.solution.misfit(batch))
        return network, cost

    monkeypatch.setattr(pinn, "fit", watched)
    scores = quick("inverse", "pinn")[1]["pinn"]
    assert (scores["steps"], scores["mu_u"]) == (20, pytest.approx(2e-5, rel=0.6))
    # The guess is that near the truth already, so these show that it was trained.
    assert seen["gain"] > 1.3
    assert all(scores[name] != pytest.approx(start, 1e-3) for name, start in seen["guess"].items())
    errors = [abs(scores[name] / value - 1) for name, value in TRUTH.items()]
    assert scores["MARE"] == pytest.approx(np.mean(errors)) and 0 < scores["MARE"] < 0.6


def test_discovery(quick):
    _, scores = quick("discovery", "pde_find")
    # Diffusion is always kept, and alone would give a recall of 2 in 12.
    assert scores["pde_find"]["recall"] >= 6 / 12 and scores["pde_find"]["precision"] > 0.6


def test_methods_run_one_at_a_time_share_a_table_that_shows_divergence(quick, monkeypatch):
    def diverge(case):
        raise pj.FitError("Training diverged.")

    quick("data_driven", "resnet")
    monkeypatch.setitem(data_driven.METHODS, "dhpm", diverge)
    folder, scores = quick("data_driven", "dhpm")
    _, _, resnet, dhpm, *_ = (folder / "table.md").read_text("utf-8").splitlines()
    assert resnet.startswith("| resnet |") and "diverged" not in resnet
    assert dhpm.startswith("| dhpm |") and "diverged" in dhpm
    assert 0 < scores["resnet"]["training RMSE"] < 0.1
    assert {"extrapolation.png", "unseen.png"} <= {path.name for path in folder.iterdir()}


def test_a_runaway_counts_as_divergence_only_where_it_happens():
    setup = data_driven.prepare("gs2d", quick=True)
    frames = setup.reference()[1] + 0.01
    frames[-1] = 1e9
    scores = scoring.errors(setup, frames, np.zeros_like(frames))
    assert scores["training RMSE"] == pytest.approx(0.01)
    assert math.isnan(scores["extrapolation RMSE"])


def test_a_method_of_another_task_is_refused(quick, capsys):
    with pytest.raises(SystemExit):
        quick("inverse", "resnet")
    assert "inverse takes percnn, pinn; got resnet" in capsys.readouterr().err
