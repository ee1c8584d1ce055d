"""The run folder when things go wrong. A stand-in for `fit` keeps these tests quick."""

import errno
import hashlib
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import percnn_jax as pj
from percnn_jax._files.checkpoint import Checkpoints

WAITING_FIT = """
import sys
import percnn_jax as pj
from percnn_jax._cli.main import main
from percnn_jax._files.checkpoint import Checkpoints

def fit(data, checkpoint, **_):
    journal = Checkpoints(checkpoint, "too large")
    print("training", flush=True)
    sys.stdin.read()

pj.fit = fit
main()
"""


@pytest.fixture
def train(finished, monkeypatch):
    """Makes `fit` record one round, and then raise `error` or return the shared run's result."""

    def replace_fit(error=None):
        def fit(data, *, refine, checkpoint, **_):
            with Checkpoints(checkpoint, f"refine {refine}") as journal:
                journal.record("first", {"x": np.zeros(1)})
            if error:
                raise error
            return pj.load(finished)

        monkeypatch.setitem(vars(pj), "fit", fit)
        monkeypatch.setattr("percnn_jax._report.page.sections", lambda result: ["new"])

    return replace_fit


def test_a_folder_has_one_writer_and_a_kill_frees_it(percnn, fit, finished, train):
    train()
    command = [sys.executable, "-c", WAITING_FIT, *fit, "run"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        assert any(line.startswith(b"training") for line in process.stdout)
        for flags in ([], ["--resume"], ["--overwrite"]):
            assert percnn(*fit, "run", *flags).refused("in use")
        with pytest.raises(pj.InputError, match="in use"):
            pj.load(finished).save("run", overwrite=True)
        with pytest.raises(pj.InputError, match="in use"):
            Checkpoints("run/checkpoint", "too large")
        process.kill()
    # It finished no round, so the corrected command needs no flag.
    assert percnn(*fit, "run").status == 0
    suffixes = sorted(path.suffix for path in Path("run").iterdir())
    assert suffixes == [".csv", ".html", ".json", ".npz", ".sha256", ".toml"]


@pytest.mark.parametrize(
    "error", [MemoryError(), jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: 80 GB are needed")]
)
def test_running_out_of_memory_leaves_nothing_behind(percnn, fit, train, error):
    train(error)
    assert percnn(*fit, "runs/first").refused("Out of memory", "--refine")
    assert os.listdir() == []


def test_another_failure_of_the_device_keeps_the_rounds(percnn, fit, train):
    train(jax.errors.JaxRuntimeError("INTERNAL: the device was reset"))
    with pytest.raises(jax.errors.JaxRuntimeError):
        percnn(*fit, "run")
    assert Checkpoints("run/checkpoint", "refine 1").recall("first", {"x": 0})


def test_a_failed_checkpoint_is_one_warning(percnn, fit, train, monkeypatch):
    async def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left")

    train()
    monkeypatch.setattr("orbax.checkpoint.PyTreeCheckpointHandler.async_save", full)
    status, _, err = percnn(*fit, "run")
    assert status == 0 and err.startswith("Warning: Cannot write") and err.count("\n") == 1


def test_rounds_of_the_first_release_are_announced_and_trained_again(percnn, fit, train):
    Path("run/checkpoint/round-0000").mkdir(parents=True)
    Path("run/checkpoint/round-0000/_METADATA").write_text("{}")
    Path("run/checkpoint/fingerprint").write_text("5e" * 32)
    train()
    assert percnn(*fit, "run").refused("--resume")
    status, _, err = percnn(*fit, "run", "--resume")
    assert status == 0 and not Path("run/checkpoint").exists()
    assert err.startswith("Warning: ") and err.endswith("trained again.\n") and err.count("\n") == 1


def test_saving_over_a_run_removes_its_report(run):
    result = pj.load(run)
    with pytest.raises(pj.InputError, match="holds a run already"):
        result.save(run)
    assert (run / "report.html").exists()
    result.save(run, overwrite=True)
    assert sorted(path.suffix for path in run.iterdir()) == [".json", ".npz"]


@pytest.mark.skipif(os.name == "nt", reason="needs links")
def test_a_linked_report_is_replaced_where_it_lies(percnn, fit, run, train):
    (run / "report.html").rename("public.html")
    (run / "report.html").symlink_to(Path("public.html").absolute())
    train()
    assert percnn(*fit, run, "--overwrite").status == 0
    assert (run / "report.html").is_symlink() and "\nnew\n" in Path("public.html").read_text()


def test_overwriting_spares_what_the_user_made_or_edited(percnn, fit, run, monkeypatch):
    result = pj.load(run)
    monkeypatch.setitem(vars(pj), "fit", lambda *_, **__: result)
    stale = run / "figures/u-profiles.svg"
    edited = [run / "report.html", run / "coefficients.csv", run / "figures/u-map.svg"]
    mine = {path: path.read_bytes() + b" mine" for path in edited}
    mine[run / "figures/sketch.svg"] = b"<svg/>"
    for path, content in mine.items():
        path.write_bytes(content)
    result.save(run, overwrite=True)
    assert not stale.exists()
    for _ in range(2):
        status, out, err = percnn(*fit, run, "--overwrite")
        assert status == 0 and out.endswith("report-2.html\n") and "left as it is" in err
    assert {path: path.read_bytes() for path in mine} == mine
    assert stale.exists() and "figures/u-map-2.svg" in (run / "report-2.html").read_text("utf-8")
    assert (run / "coefficients-2.csv").exists() and not [*run.rglob("*-3.*")]
    assert percnn("show", run).err == ""


def test_a_file_called_figures_is_spared(percnn, finished):
    pj.load(finished).save("run")
    Path("run/figures").write_text("mine")
    assert percnn("show", "run").status == 0
    assert Path("run/figures").read_text() == "mine" and Path("run/figures-2/u-map.svg").exists()


def test_the_report_of_an_earlier_version_is_known_by_its_frame(finished, tmp_path):
    page = (
        '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        "<title>A model</title>\n<footer>percnn fit, version 0.1.0</footer></body></html>\n"
    )
    for text, kept in ((page, False), (page.replace("percnn fit", "my lab"), True)):
        (tmp_path / "report.html").write_text(text)
        pj.load(finished).save(tmp_path, overwrite=True)
        assert (tmp_path / "report.html").exists() == kept


def test_the_list_of_written_files_reaches_nothing_outside_the_folder(run, tmp_path):
    (outside := tmp_path / "table.csv").write_text("mine")
    digest = hashlib.sha256(b"mine").hexdigest()
    names = "../table.csv", "figures/../../table.csv", outside
    (run / ".percnn.sha256").write_text("".join(f"{digest}  {name}\n" for name in names))
    pj.load(run).save(run, overwrite=True)
    assert outside.exists()
