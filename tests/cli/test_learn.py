import json
import math
import os
import subprocess
import sys
from pathlib import Path

import pytest

import percnn_jax as pj


def contents(folder):
    return {p.relative_to(folder): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


def answer(folder):
    """What a run found, without how long that took. The arrays are named by their checksum."""
    summary = json.loads((Path(folder) / "result.json").read_text())
    del summary["metrics"]["seconds"]
    return summary


def fail_with(monkeypatch, error):
    def report(self, step):
        raise error

    monkeypatch.setattr(pj.ProgressBar, "__call__", report)


def test_fit_leaves_a_result_and_a_report(finished):
    suffixes = sorted(path.suffix for path in finished.iterdir() if path.name != "figures")
    assert suffixes == [".csv", ".html", ".json", ".npz", ".sha256", ".toml"]
    assert (finished / "figures/u-profiles.svg").exists()
    assert answer(finished)["terms"]["u"]["lap(u)"] == pytest.approx(0.1, rel=0.1)


def test_a_killed_fit_resumes_to_the_same_result(percnn, fit, finished):
    command = [sys.executable, "-m", "percnn_jax", *fit, "run"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as process:
        for _ in process.stderr:  # A line for each stage.
            if Path("run/checkpoint/round-0000").exists():
                break
        process.kill()
    assert Path("run/checkpoint/round-0000").exists() and not Path("run/result.json").exists()
    kept = {path: data for path, data in contents(Path("run")).items() if path.suffix != ".lock"}

    assert percnn(*fit, "run").refused("--resume")
    assert percnn("show", "run").refused("--resume")
    assert percnn(*fit, "run", "--resume", "--refine", 2).refused("other data or settings")
    assert contents(Path("run")) == kept

    status, out, _ = percnn(*fit, "run", "--resume")
    assert status == 0 and out.index("9 snapshots from 1 to 3") < out.index("u_t = ")
    assert answer("run") == answer(finished)
    assert not Path("run/checkpoint").exists()


def test_an_interrupted_overwrite_keeps_the_old_run_and_foreign_files(
    percnn, fit, run, monkeypatch
):
    (run / "checkpoint").mkdir()
    for foreign in ("notes.txt", "checkpoint/mine.txt"):
        (run / foreign).write_text("mine")
    before = contents(run)
    with monkeypatch.context() as patch:
        fail_with(patch, KeyboardInterrupt())
        status, _, err = percnn(*fit, run, "--overwrite")
    assert status == 130 and err.count("\n") == 1 and "--resume" in err
    assert before.items() <= contents(run).items()

    old = (run / "report.html").stat().st_mtime_ns
    assert percnn(*fit, run, "--resume").status == 0
    assert (run / "report.html").stat().st_mtime_ns > old
    assert contents(run).keys() == before.keys()
    assert (run / "report.html").read_bytes().startswith(b"<!DOCTYPE")


def test_a_folder_that_holds_anything_is_refused(percnn, fit):
    Path("run").mkdir()
    Path("run/notes.txt").touch()
    assert percnn(*fit, "run").refused("--overwrite")
    assert percnn(*fit, "run/notes.txt", "--overwrite").refused("as a folder")


def test_resuming_a_finished_run_only_restores_its_report(percnn, fit, run):
    before = contents(run)
    (run / "report.html").unlink()
    assert "nothing was trained" in percnn(*fit, run, "--resume").out
    assert contents(run) == before
    assert percnn(*fit, run, "--resume", "--refine", 2).refused("other data or settings")
    assert percnn(*fit, run, "--resume", "--known", "none").refused("other data or settings")
    assert percnn(*fit, run, "--resume", "--recipe", "paper").refused("other data or settings")
    assert percnn(*fit, run, "--resume", "--window", 1, 2).refused("other data or settings")


def test_a_failed_fit_exits_1_and_blocks_nothing(percnn, fit, monkeypatch):
    fail_with(monkeypatch, pj.FitError("It diverges."))
    status, _, err = percnn(*fit, "run", "--resume")
    assert (status, err) == (1, "percnn: failed: It diverges.\n")
    assert os.listdir() == []


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--known", "u_t = __import__('os')"], "not a function"),
        (["--known", "w_t = u"], "no field 'w'"),
        (["--refine", 10**8], "GB of memory"),
        (["--refine", 0], "at least 1"),
        (["--fields", "a,b"], "a,b"),
        (["--boundary", "ajar"], "Unknown boundary"),
        (["--window", "-1e3", "-1"], "keeps 0"),
        (["--devices", 200], "devices"),
    ],
)
def test_bad_input_leaves_nothing_behind(percnn, fit, finished, flags, words):
    assert percnn(*fit, "run", *flags).refused(words)
    assert os.listdir() == []


def test_the_boundary_is_never_assumed(percnn, data_file):
    assert percnn("discover", data_file, "--out", "run").refused("--boundary", "periodic")


def test_identify(percnn, data_file):
    command = ["identify", data_file, "--boundary", "periodic", "--out", "run"]
    command += ["--guess", "D=0.2", "--bound", "D=0:", "--fix", "r=-0.3", "--equation"]
    status, out, _ = percnn(*command, "u_t = D*lap(u) + r*u")
    result = pj.load("run")
    assert status == 0 and result.coefficients == pytest.approx({"D": 0.1, "r": -0.3}, rel=0.05)
    assert "u_t = D*lap(u) + r*u\nu_t = 0." in out and "*lap(u) - 0.3*u\n" in out
    assert result._profiled == () and "Verdict: The model passes" in out
    interval = "{:.4g} to {:.4g}".format(*result.intervals["D"])
    assert interval in out and interval in Path("run/report.html").read_text("utf-8")
    assert percnn(*command, "u_t = r*u + D*lap(u)", "--resume").status == 0
    assert percnn(*command, "u_t = D*lap(u) + r", "--resume").refused("other data or settings")


@pytest.mark.parametrize(
    ("task", "flags", "expected"),
    [
        ("fit", ["--known", "none", "--recipe", "paper"], {"known": [], "recipe": "paper"}),
        (
            "identify",
            ["--equation", "u_t = a*v", "--bound", "a=:2", "--vary", "a", "--start", "v=0"],
            {"bounds": {"a": (-math.inf, 2)}, "varying": ["a"], "initial": {"v": 0}},
        ),
        (
            "fit",
            ["--vary", "D(u)", "k", "--start", "u=step(x - x0)", "--start-time", 0, "--points", 40],
            {"varying": ["D(u)", "k"], "initial": {"u": "step(x - x0)"}, "start_time": 0}
            | {"points": [40]},
        ),
        ("discover", ["--refine", "auto"], {"refine": "auto"}),
        (
            "discover",
            ["--known", "u_t = lap(u) - u^2", "--functions", "sin", "cos", "--no-diffusion"],
            {"known": {"u": ["lap(u)", "u**2"]}, "functions": ["sin", "cos"], "diffusion": False},
        ),
    ],
)
def test_flags_reach_the_task(percnn, data_file, finished, monkeypatch, task, flags, expected):
    given = {}

    def record(data, **options):
        given.update(options, data=data)
        raise pj.FitError

    monkeypatch.setitem(vars(pj), task, record)
    shared = ["--boundary", "periodic", "--out", "run", "--devices", 1, "--stride", 2]
    percnn(task, data_file, data_file, *shared, *flags)
    assert {name: given[name] for name in expected} == expected
    assert given["data"].values.shape == (2, 9, 1, 16)
    assert given["mesh"].axis_names == ("devices",)
    assert given["checkpoint"] == Path("run", "checkpoint")
