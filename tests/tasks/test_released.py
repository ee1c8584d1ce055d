"""What version 0.1.0 offered and wrote. It made all of `runs/0.1.0`: never regenerate that."""

import inspect
import json
import shutil
from functools import reduce
from pathlib import Path

import numpy as np
import pytest

import percnn_jax as pj
from percnn_jax._cli.main import main

RELEASED = Path(__file__).parent / "runs" / "0.1.0"
INTERFACE = json.loads((RELEASED / "interface.json").read_text())


@pytest.mark.parametrize(("name", "arguments"), INTERFACE["calls"].items())
def test_each_call_takes_its_arguments(name, arguments):
    """A star marks an argument that had to be named."""
    function = reduce(getattr, name.split("."), pj)
    if arguments:
        signature, names = inspect.signature(function), arguments.split()
        signature.bind_partial(**{each.lstrip("*"): None for each in names})
        positional = [each for each in names if each[0] != "*"]
        assert [p for p in signature.parameters if p != "self"][: len(positional)] == positional


@pytest.mark.parametrize(("command", "flags"), INTERFACE["flags"].items())
def test_each_command_takes_its_flags(command, flags, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    assert set(flags.split()) <= set(capsys.readouterr().out.split())


@pytest.mark.parametrize("name", ["fit", "varying", "discover", "solve", "paper"])
def test_each_kind_of_run_opens_whole(name, tmp_path):
    folder = shutil.copytree(RELEASED / name, tmp_path / "run")
    pj.load(folder).save(tmp_path / "again")
    stored, again = (
        json.loads((tmp_path / f / "result.json").read_text()) for f in ("run", "again")
    )
    for key in ("task", "coefficients", "intervals", "term_intervals", "alternatives", "front"):
        assert again[key] == stored[key]
    assert (again["warnings"], again["metrics"]) == (stored["warnings"], stored["metrics"])
    assert again["terms"]["u"] == pytest.approx(stored["terms"]["u"])

    out = tmp_path / "later.npz"
    assert main(["show", str(folder)]) == 0 and (folder / "report.html").exists()
    assert main(["predict", str(folder), "--until", "3", "--every", "1", "--out", str(out)]) == 0
    then = np.load(folder / "predicted.npy")[:, 0]  # At t = 1 and 3.
    np.testing.assert_allclose(np.load(out)["u"][1::2], then, atol=1e-5)


@pytest.mark.parametrize(
    ("name", "command"),
    [
        ("fit", ["fit", "--degree", "1"]),
        ("discover", ["discover", "--degree", "2"]),
        ("varying", ["identify", "--equation", "u_t = D*lap(u) - r*u", "--vary", "r"]),
    ],
)
def test_resuming_knows_a_finished_run_from_another(name, command, tmp_path, capsys):
    folder, file = shutil.copytree(RELEASED / name, tmp_path / "run"), tmp_path / "data.npz"
    data, (task, *flags) = pj.load(folder).data, command
    np.savez(file, t=data.t, x=data.coordinates[0], u=data.values[0, :, 0])
    line = [task, str(file), *flags, "--boundary", "periodic", "--resume", "--out", str(folder)]
    assert main(line) == 0 and "finished already" in capsys.readouterr().out
    assert main([*line, "--refine", "2"]) == 2
