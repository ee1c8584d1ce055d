import json
from types import SimpleNamespace

import numpy as np
import pytest

from experiments.scoreboard import __main__ as board
from experiments.scoreboard import records, samples
from experiments.scoreboard.row import Row, coefficients
from experiments.scoreboard.verdict import faults, worse


def judged(interval, errors=(), warnings=(), **row):
    found = {"coefficients": {"D": np.mean(interval)}, "intervals": {"D": interval}}
    result = SimpleNamespace(**found, errors=errors, warnings=warnings)
    return faults(Row(None, **row), result, coefficients({"D": 1.0})(result))


def test_what_counts_against_a_run():
    assert judged((0.9, 1.1), ["grid", "flicker"], parts={"flicker"}) == []
    assert judged((0.9, 1.1), ["flicker"]) == ["false flicker"]
    assert judged((0.9, 1.1), ["flicker"], parts=None) == []
    assert judged((0.9, 1.1), warnings=["..."]) == ["false alarm"]
    assert judged((0.9, 1.1), wrong=True) == judged((1.2, 1.3)) == ["silent"]
    assert judged((1.01, 1.2)) == judged((1.2, 1.3), warnings=["..."]) == []


def test_a_row_is_worse_by_a_fault_or_by_its_error():
    def runs(*errors, faults=()):
        return [{"error": error, "faults": faults} for error in errors]

    assert not worse(runs(0.02, 0.03), runs(0.01, 0.03))
    assert worse(runs(0.05, 0.05), runs(0.01, 0.03))
    assert not worse(runs(0.05, 0.05), runs(0.01, 0.03), wrong=True)
    assert worse(runs(0.01, faults=["silent"]), runs(0.01, 0.03))


@pytest.mark.parametrize(("error", "status"), [(1e-9, 1), (1.0, 0)])
def test_the_board_fails_on_a_row_that_is_worse(tmp_path, error, status):
    before = json.loads(board.RELEASE.read_text())["identify/fisher"][0] | {"error": error}
    (release := tmp_path / "before.json").write_text(json.dumps({"identify/fisher": [before]}))
    files = ["--release", str(release), "--out", str(tmp_path / "now.json")]
    assert board.main(["identify/fisher", *files]) == status


def test_the_rod_and_the_exact_sample_obey_their_equations():
    t, x = 50 + 1e-2 * np.arange(3), 7 + 1e-2 * np.arange(3)
    u = records.rod(t, x, 0)
    curvature = np.diff(u[1], 2)[0] / 1e-4
    assert (u[2, 1] - u[0, 1]) / 2e-2 == pytest.approx(records.DIFFUSIVITY * curvature, rel=1e-3)
    u = samples.sample("exact", 0)
    growth = (0.3 * u * (1 - u)).mean(axis=1)
    assert np.ptp(u.mean(axis=1)) == pytest.approx(np.trapezoid(growth, samples.TIMES), rel=2e-3)
    # The mean is blind to diffusion, so one cosine's balance shows that.
    wave = np.cos(3 * np.pi * samples.X / 30)
    reaction = np.trapezoid((0.3 * u * (1 - u)) @ wave, samples.TIMES)
    diffusion = -np.trapezoid(u @ wave, samples.TIMES) * (3 * np.pi / 30) ** 2
    assert ((u[-1] - u[0]) @ wave - reaction) / diffusion == pytest.approx(0.5, rel=0.02)
