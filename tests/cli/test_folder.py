"""The run folder when things go wrong. A stand-in for `fit` keeps these tests quick."""

import errno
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
        monkeypatch.setattr("percnn_jax._report.page._sections", lambda result: ["new"])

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
    assert sorted(path.suffix for path in Path("run").iterdir()) == [
        ".html",
        ".json",
        ".npz",
        ".toml",
    ]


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
    Path("public.html").write_text("old")
    (run / "report.html").unlink()
    (run / "report.html").symlink_to(Path("public.html").absolute())
    train()
    assert percnn(*fit, run, "--overwrite").status == 0
    assert (run / "report.html").is_symlink() and "\nnew\n" in Path("public.html").read_text()
