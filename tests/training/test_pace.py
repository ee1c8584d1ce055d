"""The time left, against a task whose steps take known times."""

import io
import math
import sys
import warnings

import numpy as np
import pytest

import percnn_jax as pj
from percnn_jax._solver.monitor import Monitor
from percnn_jax._solver.pace import OVERHEAD, Pace, duration


def test_the_time_left_allows_for_short_horizons_and_ignores_compiling():
    pace, shares = Pace(usual=50), [0.25] * 10 + [0.5] * 10 + [1.0] * 60
    clocks = 100 + np.cumsum(2 * np.array(shares))  # After compiling, 2 s for the whole record.
    left, fractions = np.transpose(
        [(pace.step(n, *step), pace.fraction) for n, step in enumerate(zip(clocks, shares), 1)]
    )
    assert math.isnan(left[0]) and left[[9, 29]] == pytest.approx(OVERHEAD * 2 * np.array([40, 20]))
    # It runs late, and never claims to be done.
    assert (np.diff(fractions) >= 0).all() and 0.8 < fractions[-1] < 1 and left[-1] > 0


def test_slow_steps_give_the_advice_once():
    pace = Pace(usual=105, advice="Use less.")
    with pytest.warns(UserWarning) as said:
        for step in range(1, 20):
            pace.step(step, step * 12 / OVERHEAD, 1.0)
    assert [str(each.message) for each in said] == ["This may take about 20 min. Use less."]


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_long_job_says_so_before_it_starts():
    recipe = pj.PaperRecipe(iterations=[10**8])
    values = np.random.default_rng(0).random((9, 32))
    data = pj.Data({"u": values}, t=np.arange(9), x=np.arange(32), boundary="periodic")
    with pytest.raises(UserWarning, match=r"about \d+ h.*--recipe default.*--refine.*--window"):
        pj.fit(data, refine=16, recipe=recipe)


@pytest.mark.parametrize("terminal", [False, True])
def test_the_bar_shows_the_stage_the_share_and_the_time_left(monkeypatch, terminal):
    monkeypatch.setattr(stream := io.StringIO(), "isatty", lambda: terminal)
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setenv("TERM", "xterm")
    step = pj.Progress("forecasting", 7, 0.5)
    step.fraction, step.seconds_left = 0.25, 170
    with pj.ProgressBar() as bar:
        bar(step)
    assert "forecasting" in stream.getvalue() and "25%, about 3 min left" in stream.getvalue()


def test_a_callback_gets_three_values_and_the_estimates():
    monitor = Monitor((steps := []).append)
    for _ in range(6):
        monitor.step(0.5)
    assert steps[-1] == ("training", 6, 0.5) and math.isnan(steps[0].seconds_left)
    assert 0 < steps[-1].fraction < 1 and steps[-1].seconds_left > 0


def test_durations():
    assert [duration(s) for s in (0.2, 119, 7300)] == ["about 1 s", "about 119 s", "about 2 h"]


def test_a_round_that_compiles_foretells_no_long_run(monkeypatch):
    clock, seen = iter(10 + 0.02 * np.arange(6)), []
    monkeypatch.setattr(Monitor, "seconds", property(lambda _: next(clock)))
    monitor = Monitor(seen.append, pace=Pace(10_000, "Shorten it.", exact=True))
    with warnings.catch_warnings(action="error"):
        for _ in range(6):
            monitor.steps(np.ones((20, 2)))
    assert [progress.gradients for progress in seen] == [*range(1, 121)]
    assert seen[-1].seconds_left == pytest.approx(9.88)
