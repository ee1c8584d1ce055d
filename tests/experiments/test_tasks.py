import importlib
import json
import re

import pytest

RELEASED = [
    "assays quick models cells data",
    "compare quick task system methods seconds noise",
    "coverage stated",
    "data_driven quick system noise missing",
    "discovery quick system noise",
    "equations quick systems method",
    "forward quick system boundary",
    "interpret quick system published-only",
    "inverse quick scenario noise",
    "kolmogorov quick size",
    "measured quick task sets data",
    "neumann quick",
    "nonpolynomial quick reactions noise",
    "other_systems quick system tasks",
    "paper_recipe quick",
    "scoreboard float32",
    "sensitivity quick variants",
]


def run(name, folder, *arguments):
    importlib.import_module(f"experiments.{name}").main(
        ["--quick", "--out", str(folder), *arguments]
    )
    (path,) = folder.rglob("metrics.json")
    return json.loads(path.read_text()), {figure.name for figure in folder.rglob("*.png")}


@pytest.mark.parametrize("line", RELEASED)
def test_a_released_command_keeps_its_flags(line, capsys):
    name, *flags = line.split()
    module = "scoreboard.__main__" if name == "scoreboard" else name
    with pytest.raises(SystemExit, match="0"):
        importlib.import_module(f"experiments.{module}").main(["--help"])
    assert {*flags, "seeds", "out"} <= set(re.findall(r"--([\w-]+)", capsys.readouterr().out))


def test_data_driven(tmp_path):
    metrics, figures = run("data_driven", tmp_path, "--system", "lo2d", "--missing", "0.2")
    assert metrics["training_rmse"] < metrics["noise_rms"]
    assert figures == {"snapshots.png", "unseen.png", "error.png"}


def test_forward(tmp_path):
    metrics, figures = run("forward", tmp_path, "--system", "fn3d", "--boundary", "dirichlet")
    assert metrics["worst_rmse_over_deviation"] < 0.01
    assert figures == {"snapshots.png", "error.png"}


def test_inverse(tmp_path):
    assert run("inverse", tmp_path, "--noise", "0.02")[0]["mare"] < 0.1


def test_discovery(tmp_path):
    metrics, figures = run("discovery", tmp_path, "--system", "lo2d", "--noise", "0.01")
    assert metrics["after"]["recall"] == metrics["after"]["precision"] == 1
    assert metrics["after"]["mare"] < 0.02
    assert figures == {"front.png"}


def test_measured(tmp_path, outside_data):
    metrics, _ = run("measured", tmp_path, "--sets", "burgers", "--data", str(outside_data))
    assert metrics["coefficients"] == pytest.approx({"a": 0.1, "b": -1.0}, rel=0.02)


def test_other_systems(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")  # Compiling takes longer than py-pde's run.
    pytest.importorskip("pde")
    metrics, _ = run("other_systems", tmp_path, "--system", "allen-cahn", "--tasks", "fit")
    assert metrics["rmse_at_twice_the_time"] < metrics["noise_rms"] / 4


def test_the_result_is_saved_before_anything_is_drawn(tmp_path, monkeypatch):
    monkeypatch.setattr("experiments.support.figures.Figure", None)
    with pytest.raises(TypeError, match="not callable"):
        run("data_driven", tmp_path, "--system", "lo2d", "--missing", "0.2")
    assert {"metrics.json", "result.json"} <= {path.name for path in tmp_path.rglob("*.json")}
