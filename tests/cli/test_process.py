"""The command as a process of its own, with a few lines in place of a subcommand's work."""

import io
import os
import signal
import subprocess
import sys
from textwrap import indent

import pytest

import percnn_jax as pj

posix = pytest.mark.skipif(os.name == "nt", reason="needs signals and a shell")

PROGRAM = """
import os, signal, sys, threading, types
import percnn_jax as pj
from percnn_jax._cli.console import say, warn
from percnn_jax._cli.main import main

def run(args):
{work}

signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job would ignore it.
sys.modules["percnn_jax._cli.look"] = types.SimpleNamespace(run=run)
sys.exit(main())
"""

SWALLOWED = """
class Garbage:
    def __del__(self):
        signal.raise_signal(signal.SIGINT)
Garbage()
"""
DISGUISED = """
try:
    signal.raise_signal(signal.SIGINT)
except KeyboardInterrupt:
    raise ImportError("initialization failed")
"""
ENDLESS = """
import jax
def start():
    print("running", flush=True)
def endless(x):
    jax.debug.callback(start)
    return jax.lax.while_loop(lambda x: x < 2, jax.numpy.cos, x)
float(jax.jit(endless)(0.0))
"""
NOISY = """
with pj.ProgressBar() as bar, open(args.data[0], "w") as file:
    bar(types.SimpleNamespace(stage="training", gradients=1, misfit=0.5))
    warn("careful")
    os.write(2, b"a line from XLA")
    file.write("result")
say("done")
"""


def program(work, run="run"):
    return [sys.executable, "-c", PROGRAM.format(work=indent(work, "    ")), "show", str(run)]


@pytest.mark.parametrize("work", [SWALLOWED, DISGUISED], ids=["swallowed", "disguised"])
def test_ctrl_c_is_not_lost_in_a_library(work):
    done = subprocess.run(program(work), capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (130, "percnn: interrupted.\n")


@posix
def test_ctrl_c_ends_a_compiled_loop():
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(program(ENDLESS), **pipes) as process:
        try:
            assert process.stdout.readline() == "running\n"
            with pytest.raises(subprocess.TimeoutExpired):
                process.wait(0.2)  # By now the callback has returned to the loop.
            process.send_signal(signal.SIGINT)
            assert (process.wait(60), process.stderr.read()) == (130, "percnn: interrupted.\n")
        finally:
            process.kill()


@posix
@pytest.mark.parametrize("redirection", ["2>&-", ""], ids=["closed", "without a reader"])
def test_the_work_outlives_standard_error(tmp_path, redirection):
    reader, writer = os.pipe()
    os.close(reader)
    command = ["sh", "-c", f'exec "$@" {redirection}', "sh", *program(NOISY, tmp_path / "out")]
    done = subprocess.run(command, stdout=subprocess.PIPE, stderr=writer, text=True)
    os.close(writer)
    assert (done.returncode, done.stdout) == (0, "done\n")
    assert (tmp_path / "out").read_text() == "result"


def test_a_progress_bar_in_python_outlives_standard_error(capsys, monkeypatch):
    (closed := io.StringIO()).close()
    for stream in (None, closed, working := io.StringIO()):
        monkeypatch.setattr(sys, "stderr", stream)
        with pj.ProgressBar() as bar:
            bar(pj.Progress("training", 1, 0.5))
    assert working.getvalue() == "training: 1 gradients, misfit 0.5\n"
    assert capsys.readouterr().out == ""


def test_a_mistyped_flag_loads_no_heavy_library():
    command = [sys.executable, "-X", "importtime", "-m", "percnn_jax", "show", "run", "--refin"]
    done = subprocess.run(command, capture_output=True, text=True)
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert done.returncode == 2 and "argparse" in loaded and not loaded & {"jax", "numpy"}
