"""The gallery's commands run as printed, find the truth, and give what the page shows."""

import re
import runpy
import shlex
import sys
from pathlib import Path

import pytest

import percnn_jax as pj
from percnn_jax._cli.main import main

ROOT = Path(__file__).parents[1]


def transcripts(page):
    """Each `console` block's commands and output, by the run folder that it writes."""
    blocks = re.findall(r"```console\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)
    return {re.search(r"--out (\w+)", block)[1]: block.replace("\\\n", "") for block in blocks}


GALLERY = transcripts("docs/gallery.md")


@pytest.fixture
def example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(name):
        for program, *arguments in map(shlex.split, re.findall(r"^\$ (.*)", GALLERY[name], re.M)):
            if program == "percnn":
                assert main(arguments) == 0
            else:
                monkeypatch.setattr(sys, "argv", arguments)
                runpy.run_path(str(ROOT / "examples" / arguments[0]), run_name="__main__")
        result = pj.load(name)
        assert not result.warnings
        assert Path(f"{name}.png").exists() and Path(name, "report.html").exists()
        assert set(re.findall(r"^  ([a-z]+)  +[A-Z]", GALLERY[name], re.M)) <= set(result.errors)
        return result

    return run


@pytest.mark.parametrize(
    ("name", "truth"),
    [
        ("bleaching", {"D": 1.5}),
        ("scratch", {"D": 600, "r": 0.05, "K": 1700}),
        ("rod", {"D": 14}),
        ("couple", {"x0": 520}),
        ("release", {"D": 0.004}),
    ],
)
def test_the_intervals_hold_the_truth_and_the_values_shown(example, name, truth):
    result = example(name)
    for coefficient, value in truth.items():
        low, high = result.intervals[coefficient]
        shown = float(re.search(rf"^  {coefficient} +(\S+)", GALLERY[name], re.M)[1])
        assert 0.6 * value < low < value < high < 1.5 * value
        assert low < shown < high
    if name == "couple":
        assert result.functions["D"]([0.3, 0.5, 0.7]) == pytest.approx([84, 66, 52], rel=0.04)


def test_the_study_finds_the_ratio_and_the_scatter_shown(example):
    result = example("study")
    assert f"```toml\n{Path('study.toml').read_text()}```" in (ROOT / "docs/gallery.md").read_text()
    ratio, scatter = result.groups["D"]["ratios"]["stiff/control"], result.scatter["D"]
    for label, found, truth in (("stiff/control.", ratio, 0.6), ("scatter of D", scatter, 0.12)):
        low, high = found["interval"]
        shown = float(re.search(rf"{label} +(\S+)", GALLERY["study"])[1])
        assert 0.4 * truth < low < truth < high < 2.5 * truth
        assert found["value"] == pytest.approx(shown, rel=0.02)


def test_discovery_finds_the_plankton_equations(example):
    terms = example("plankton").terms
    assert terms["u"] == pytest.approx({"lap(u)": 0.3, "u": 1, "u**2": -0.4, "u*v": -1}, rel=0.06)
    assert terms["v"] == pytest.approx({"lap(v)": 0.6, "u*v": 0.8, "v": -0.6}, rel=0.06)


def test_the_readme_shows_an_example_of_the_gallery():
    ((name, transcript),) = transcripts("README.md").items()
    assert set(transcript.splitlines()) <= set(GALLERY[name].splitlines())
