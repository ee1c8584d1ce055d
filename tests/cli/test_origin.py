"""What a run records of its command and its files."""

import hashlib
import shlex
from html import unescape
from pathlib import Path

import percnn_jax as pj
from percnn_jax._cli import origin
from percnn_jax._cli.arguments import parsed


def files_of(*words):
    found = origin.origin_of(parsed(["train", *words, "--out", "run"]))["files"]
    return {own["name"]: own["sha256"] for own in found}


def test_the_report_names_the_version_the_command_and_the_files(finished, fit, data_file):
    page = unescape((finished / "report.html").read_text("utf-8"))
    assert shlex.join(["percnn", *fit, "RUN"]) in page
    assert hashlib.sha256(data_file.read_bytes()).hexdigest() in page
    assert f"analysed with percnn_jax {pj.__version__}" in page


def test_an_old_run_does_not_pass_for_this_version(percnn):
    pj.load(Path(__file__).parents[1] / "tasks/runs/format-1").save("run")
    assert percnn("show", "run").out.startswith("u_t = D*lap(u) - r*u\nu_t = 0.2*lap(u) - 0.")
    assert "analysed with percnn_jax. " in Path("run/report.html").read_text("utf-8")


def test_every_file_that_a_flag_names_is_listed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = "frames/a1.csv frames/a2.csv b1.csv b2.csv book.xlsx log.csv rim.npy t.txt other.npz"
    for name in (*names.split(), "frames/readme.txt", "store/zarr.json", "store/u/0"):
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text(name)
    flags = "--inputs I=log.csv:lamp J=3 --mask rim.npy --times t.txt --validation other.npz"
    found = files_of("frames", "b?.csv", "book.xlsx/Sheet1", *flags.split())
    assert found == {name: hashlib.sha256(name.encode()).hexdigest() for name in names.split()}

    Path("study.csv").write_text("file,group\nb1.csv,a\n")
    assert [*files_of("--conditions", "study.csv", "--validation", "0.1")] == [
        "study.csv",
        "b1.csv",
    ]
    before = files_of("store")["store"]
    Path("store/u/0").write_text("changed")
    assert files_of("store")["store"] != before
    monkeypatch.setattr(origin, "_MOST_BYTES", 8)
    assert [digest is None for digest in files_of("b?.csv").values()] == [False, True]
