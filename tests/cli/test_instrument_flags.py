import json

import numpy as np
import pandas as pd
import pytest

DECAY = "u_t = D*lap(u) - k*u"


@pytest.fixture
def table(exact, tmp_path):
    """Readings of 50 u, with error bars, flicker and a wild value."""
    random = np.random.default_rng(0)
    t, x = np.linspace(1, 3, 9), np.linspace(0, 2 * np.pi, 32, endpoint=False)
    bars = random.uniform(0.2, 0.6, (9, 32))
    values = 50 * exact(t, x) * random.normal(1, 0.04, (9, 1)) + random.normal(0, bars)
    values[4, 7] = 900
    columns = {"t": np.repeat(t, 32), "x": np.tile(x, 9), "I": values.ravel(), "sd": bars.ravel()}
    pd.DataFrame(columns).to_csv(tmp_path / "readings.csv", index=False)
    return ("identify", "readings.csv", "--boundary", "periodic", "--sigma", "sd")


def test_from_a_spoiled_table_to_a_band_and_a_ranking(percnn, table, exact, tmp_path):
    learn = (*table, "--observe", "I = 50*u", "--errors", "outliers", "flicker", "--equation")
    done = percnn(*learn, DECAY, "--out", "right")
    assert (done.status, "Warning" in done.out + done.err) == (0, False)
    assert "Left out 1 wild value" in done.out
    stored = json.loads((tmp_path / "right" / "result.json").read_text())
    assert set(stored["errors"]) == {"sigma", "outliers", "flicker"}
    assert stored["intervals"]["D"][0] < 0.1 < stored["intervals"]["D"][1] < 0.11
    report = (tmp_path / "right" / "report.html").read_text()
    assert all(words in report for words in ("s gain, for I", "Outliers at each", "its forecast"))

    assert percnn("predict", "right", "--until", 4, "--band", "--out", "band.npz").status == 0
    with np.load(tmp_path / "band.npz") as band:
        truth = exact(band["t"], band["x"])
        assert np.mean((band["u_low"] < truth) & (truth < band["u_high"])) > 0.8  # In one draw.
        assert np.mean(band["u_high"] - band["u_low"]) < 0.1

    assert percnn(*learn, "u_t = -k*u", "--out", "wrong").status == 0
    assert "The data favour right." in percnn("compare", "wrong", "right").out
    assert percnn("compare", "right").refused("two or more")
