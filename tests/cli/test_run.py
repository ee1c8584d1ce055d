"""`percnn run`, and the flags for totals, steady states and studies."""

import csv
import json
import shutil
import tomllib
from pathlib import Path

import jax
import numpy as np
import pytest

import percnn_jax as pj
from percnn_jax._cli.arguments import TASKS, parsed
from percnn_jax._cli.experiment import command_line, record

SET_UP = 'equation = "0 = lap(w) + S"\nboundary = "dirichlet(0)"\nerrors = "white"\n'


def pipe(path, source):
    x = np.linspace(0, 1, 9)
    w = source / 2 * x * (1 - x) + np.random.default_rng(source).normal(0, 0.01, 9)
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text("x,w\n" + "".join(f"{a},{b}\n" for a, b in zip(x, w)))


def test_a_run_holds_the_file_that_repeats_it_from_anywhere(percnn):
    pipe("lab/data/a.csv", 8)
    Path("lab/flow.toml").write_text(f'{SET_UP}data = "data/a.csv"\nprior = {{S = [8, 5]}}\n')
    assert percnn("run", "lab/flow.toml").status == 0
    first = pj.load("lab/flow")
    assert first.coefficients["S"] == pytest.approx(8, rel=0.02)
    assert first.settings["prior"] == {"S": [8, 5]}

    shutil.move("lab", "moved")
    assert percnn("run", "moved/flow/experiment.toml").refused("exists already")
    assert "finished already" in percnn("run", "moved/flow/experiment.toml", "--resume").out
    assert percnn("run", "moved/flow/experiment.toml", "--out", "again").status == 0
    assert pj.load("again").intervals == first.intervals
    assert percnn("predict", "again", "--out", "w.npz").status == 0
    assert np.load("w.npz")["w"][:, 4] == pytest.approx([1], rel=0.02)
    first.save("again", overwrite=True)
    assert not Path("again/experiment.toml").exists()


def test_a_batch_passes_over_a_bad_input_compiles_once_and_resumes(percnn):
    for name, source in (("a/1.csv", 4), ("a/2.csv", 6), ("b/1.csv", 8)):
        pipe(name, source)
    Path("=bad.csv").write_text("x,w\n")
    Path("all.toml").write_text(f'{SET_UP}each = ["a/*.csv", "=bad.csv", {{data = "b/1.csv"}}]\n')
    compiled, identify = [], pj.identify

    def listen(event, *_, **__):
        compiled[-1:] = [count + ("mlir" in event) for count in compiled[-1:]]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pj, "identify", lambda *a, **k: compiled.append(0) or identify(*a, **k))
        jax.clear_caches()
        jax.monitoring.register_event_duration_secs_listener(listen)
        outcome = percnn("run", "all.toml")
        jax.monitoring.unregister_event_duration_listener(listen)
    assert outcome.status == 0 and "1 of 4 inputs gave no result" in outcome.err
    assert compiled[0] > 10 and compiled[1:] == [0, 0]

    rows = list(csv.DictReader(Path("all/results.csv").read_text().splitlines()))
    assert [row["run"] for row in rows] == ["1", "2", "_bad", "1-2"]
    assert [row["status"] for row in rows] == ["done", "done", "refused", "done"]
    assert rows[2]["input"] == "'=bad.csv" and "no rows" in rows[2]["message"]
    assert [float(row["S"]) for row in rows if row["S"]] == pytest.approx([4, 6, 8], rel=0.05)

    assert percnn("run", "all.toml").refused("--resume")
    pipe("=bad.csv", 10)
    assert percnn("run", "all.toml", "--resume").out.count("finished already") == 3
    assert "refused" not in Path("all/results.csv").read_text()


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (f'{SET_UP}data = "a.csv"\nboundry = "open"', ["no key 'boundry'", "'boundary'"]),
        (f'{SET_UP}each = [{{data = "a.csv", degree = 2}}]', ["no key 'degree'"]),
        (f'{SET_UP}data = "a.csv"\nrefine = 0', ["--refine"]),
        (f'{SET_UP}data = "a.csv"\nsteady = "yes"', ["true or false"]),
        (f'{SET_UP}data = ["a.csv", "--overwrite"]', ["text or numbers"]),
        (f'{SET_UP}data = "a.csv"\norder = [2, 4]', ["one value"]),
        (f'{SET_UP}each = "a.csv"', ["to list the inputs"]),
        ('data = "a.csv"', ['task = "fit"']),
        ('task = ["fit"]', ['task = "fit"']),
        ("data = a.csv", ["Cannot read", "line 1"]),
    ],
)
def test_a_bad_file_is_refused_before_anything_is_written(percnn, text, words):
    Path("bad.toml").write_text(text)
    assert percnn("run", "bad.toml").refused("bad.toml", *words)
    assert not Path("bad").exists()


@pytest.mark.parametrize("task", TASKS)
def test_a_command_line_survives_the_way_through_its_file(tmp_path, monkeypatch, task):
    monkeypatch.chdir(tmp_path)
    Path("log:1.csv").touch()
    line = [task, "a b.csv", "./-c.csv", "--out", "deep/run", "--boundary", 'x- = "µ"\\\n\x7f']
    line += [
        "--domain",
        "-1:1",
        "0:2",
        "--inputs",
        "I=log:1.csv:current",
        "light",
        "k=2",
        "--mask",
        "nan",
    ]
    line += [
        "--fields",
        "1.10",
        "007",
        "--dt",
        "30s",
        "--window",
        "-0.5",
        "1e3",
        "--flat",
        "/flat.tif",
    ]
    line += {
        "identify": [
            "--equation",
            "a",
            "--equation",
            "b",
            "--steady",
            "--prior",
            "k=1+-2",
            "--start",
            "steady",
        ],
        "discover": ["--no-grow", "--derivatives", "3"],
        "train": ["--validation", "0.1"],
    }.get(task, [])
    record(line, Path("deep/run"))
    keys = tomllib.loads(Path("deep/run/experiment.toml").read_text())
    again = parsed(command_line(keys, Path("deep/run")))
    assert vars(again) | {"line": line} == vars(parsed(line))


def test_a_users_own_file_in_the_run_folder_is_kept(tmp_path):
    (tmp_path / "experiment.toml").write_text("# Mine")
    record(["fit", "a.csv", "--out", str(tmp_path)], tmp_path)
    assert (tmp_path / "experiment.toml").read_text() == "# Mine"


def test_a_bath_from_simulate_to_predict(percnn):
    x = (np.arange(16) + 0.5) / 16
    np.savez("start.npz", x=x, c=0 * x, b=1 + 0 * x)
    model = ["--equation", "c_t = D*lap(c)", "--equation", "b_t = -at(D*c_x, 1)", "--lumped", "b"]
    model += ["--boundary", "x- = neumann, x+ = dirichlet(b)"]
    frames = ["--until", 4, "--every", 0.2, "--out", "all.npz"]
    assert (
        percnn("simulate", *model, "--initial", "start.npz", "--set", "D=0.1", *frames).status == 0
    )
    solved = np.load("all.npz")
    assert solved["b"][:, 0] + solved["c"].mean(axis=1) == pytest.approx(1)
    M = solved["c"].mean(axis=1) + np.random.default_rng(0).normal(0, 0.003, 21)
    Path("M.csv").write_text("t,M\n" + "".join(f"{t},{m}\n" for t, m in zip(solved["t"], M)))

    assert "With no position: M" in percnn("show", "M.csv", "--domain", "0:1").out
    stated = [
        "--domain",
        "0:1",
        "--start",
        "c=0",
        "b=1",
        "--observe",
        "M = mean(c)",
        "--out",
        "run",
    ]
    outcome = percnn("identify", "M.csv", *model, *stated, "--derive", "time = 1/D")
    assert outcome.status == 0 and "Derived quantities" in outcome.out
    low, high = json.loads(Path("run/result.json").read_text())["derived"]["time"]["interval"]
    assert 9 < low < 10 < high < 11
    assert Path("run/report.html").read_text().count("<h2>Quantities with no position") == 1
    assert (
        "finished already"
        in percnn("identify", "M.csv", *model, *stated, "--derive", "time = 1/D", "--resume").out
    )

    assert (
        percnn("predict", "run", "--until", 80, "--every", 40, "--band", "--out", "p.npz").status
        == 0
    )
    later = np.load("p.npz")
    assert later["M"][-1] == pytest.approx(0.5, abs=1e-3) == later["b"][-1]
    assert (later["M_low"] <= later["M"]).all()
    # Only the pace depends on D, so the band is open on the way and closes at the end.
    early = ["--until", 2, "--every", 2, "--band", "--out", "early.npz"]
    assert percnn("predict", "run", *early).status == 0
    low, middle, high = (np.load("early.npz")[name][-1, 0] for name in ("M_low", "M", "M_high"))
    assert middle - 0.01 < low < middle - 1e-4 and middle + 1e-4 < high < middle + 0.01
    assert (later["M_high"] - later["M_low"])[-1, 0] < (high - low) / 10


def test_simulate_writes_a_steady_state(percnn):
    x = np.linspace(0, 1, 33)
    np.savez("guess.npz", x=x, w=0 * x)
    line = ["simulate", "--equation", "0 = lap(w) + 8", "--initial", "guess.npz", "--out", "w.npz"]
    outcome = percnn(*line, "--boundary", "neumann")
    assert outcome.status == 1 and "no steady state" in outcome.err
    assert percnn(*line, "--boundary", "dirichlet").status == 0
    assert np.load("w.npz")["w"][0] == pytest.approx(4 * x * (1 - x), abs=0.001)
