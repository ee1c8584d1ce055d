from pathlib import Path

import numpy as np
import pytest

from percnn_jax._data.contradictions import boundary_warnings
from percnn_jax._data.describe import describe
from percnn_jax._data.measurements import Data
from percnn_jax._readers.load import load_data

SHARED = Path(__file__).parents[3] / "shared" / "data"
T = np.linspace(0, 1, 20)
X = (np.arange(32) + 0.5) / 32
DECAY = np.exp(-T)[:, None]


def warnings_for(u, boundary, noise=0.0):
    u = u + noise * u.std() * np.random.default_rng(0).standard_normal(u.shape)
    return boundary_warnings(Data({"u": u}, t=T, x=X, boundary=boundary))


def test_the_description_says_what_was_understood():
    u = 2e-5 * DECAY * np.cos(np.pi * X)
    u[3, :16] = np.nan
    text = "\n".join(describe(Data({"c": u}, t=T**2, x=X, boundary="neumann")))
    for part in ("c (-2e-05 to 2e-05)", "32 points", "apart", "x = 0 and 1", "16 of 640", "Noise"):
        assert part in text


@pytest.mark.parametrize("noise", [0, 0.03])
@pytest.mark.parametrize(
    "u, right, wrong, message",
    [
        (DECAY * np.cos(np.pi * X), "neumann", "periodic", "doesn't look periodic"),
        (1 + DECAY * np.sin(np.pi * X), "dirichlet(1)", "dirichlet", "dirichlet(1)"),
        (1 + DECAY * np.sin(np.pi * X), "dirichlet(1)", "neumann", "has a slope"),
        (DECAY * np.cos(np.pi * X), "neumann", "dirichlet", "= neumann'"),
    ],
)
def test_only_the_wrong_boundary_is_warned_of(u, right, wrong, message, noise):
    assert warnings_for(u, right, noise) == []
    assert message in warnings_for(u, wrong, noise)[0]


@pytest.mark.parametrize("boundary", ["neumann", "dirichlet", "periodic"])
def test_coarse_noisy_patterns_raise_no_alarm(boundary):
    rng = np.random.default_rng(1)
    for _ in range(150):
        count, offset = rng.choice([10, 16, 25]), rng.choice([0, 0.125, 0.5])
        x = (np.arange(count) + offset) / (count - (offset == 0 and boundary != "periodic"))
        modes = np.arange(1, rng.choice([3, 8, 30]))[:, None]
        basis = {
            "neumann": np.cos(np.pi * modes * x),
            "dirichlet": np.sin(np.pi * modes * x),
            "periodic": np.cos(2 * np.pi * modes * x + rng.uniform(0, 7, modes.shape)),
        }[boundary]
        u = np.tanh((rng.standard_normal(len(modes)) * DECAY ** (modes.T / 8)) @ basis)
        u += rng.choice([0, 0.1, 0.3]) * u.std() * rng.standard_normal(u.shape)
        assert boundary_warnings(Data({"u": u}, t=T, x=x, boundary=boundary)) == []


@pytest.mark.skipif(not SHARED.is_dir(), reason="../shared/data is absent")
@pytest.mark.parametrize("seeded", [10, 14, 16, 20])
@pytest.mark.parametrize("fields", ["AvgDens", "Dens=Dens1,Dens2,Dens3"])
def test_the_scratch_assay_has_zero_flux(seeded, fields):
    path = SHARED / "scratch_assay" / f"CellDensity_{seeded}.csv"
    assert boundary_warnings(load_data(path, boundary="neumann", fields=fields)) == []
    assert len(boundary_warnings(load_data(path, boundary="dirichlet", fields=fields))) == 2


def test_a_wild_value_does_not_pass_for_noise():
    values = np.random.default_rng(0).normal(10, 0.4, (9, 32))
    values[4, 7] = 900
    data = Data({"u": values}, t=np.arange(9), x=np.arange(32), boundary="periodic")
    (line,) = (line for line in describe(data) if line.startswith("Noise"))
    assert float(line.split()[3]) == pytest.approx(0.4, rel=0.15)
