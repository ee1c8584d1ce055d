import io
import subprocess
import sys

import pytest

from percnn_jax._cli.arguments import TASKS
from percnn_jax._cli.console import say
from percnn_jax._results.findings import DENSE_CAVEAT


def test_help_loads_no_heavy_library():
    command = [sys.executable, "-X", "importtime", "-m", "percnn_jax", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "discover" in done.stdout and "argparse" in loaded
    assert not loaded & {"jax", "numpy", "sympy"}


@pytest.mark.parametrize("name", [*TASKS, "simulate", "run", "predict", "compare", "show"])
def test_each_command_has_help_in_ascii(percnn, capsys, name):
    with pytest.raises(SystemExit, match="0"):
        percnn(name, "--help")
    assert capsys.readouterr().out.encode("ascii").startswith(f"usage: percnn {name}".encode())


@pytest.mark.parametrize(
    ("encoding", "expected"),
    [
        ("ascii", r"2 x 3 \u03c1\x1b[2J\n"),
        ("cp437", r"2 x 3 \u03c1\x1b[2J\n"),
        ("utf-8", r"2 × 3 ρ\x1b[2J\n"),
    ],
)
def test_any_name_prints_on_any_terminal(encoding, expected):
    stream = io.TextIOWrapper(io.BytesIO(), encoding)
    say("2 × 3 ρ\x1b[2J\n", file=stream)
    assert stream.buffer.getvalue().decode(encoding).splitlines() == [expected]


def test_show(percnn, run):
    status, out, _ = percnn("show", run)
    assert status == 0 and out.startswith("u_t = ") and DENSE_CAVEAT in out
    assert "Residual (RMS)" in out and out.endswith(f"Report: {run / 'report.html'}\n")
    (run / "result.json").write_text("{")
    assert percnn("show", run).refused("damaged")
