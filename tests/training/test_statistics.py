import numpy as np
import pytest

from percnn_jax._data.noise import estimate_noise, resolution
from percnn_jax._posterior.measurements import Measurements
from percnn_jax._search.residuals import summarise
from percnn_jax._symbolic.stridge import knee, pareto_front
from percnn_jax._tasks.findings.walls import plain_at_the_edges


def test_noise_is_estimated_where_only_time_is_smooth():
    random = np.random.default_rng(0)
    signal = np.sin(np.linspace(0, 3, 30)[:, None] + random.uniform(0, 6, 200))
    noisy = (signal + 0.05 * random.standard_normal(signal.shape))[None, :, None]
    assert estimate_noise(noisy) == pytest.approx([0.05], rel=0.05)


def test_the_summary_finds_the_correlation_of_an_autoregression_and_where_it_ran_away():
    residuals = np.random.default_rng(0).standard_normal((40, 1, 1, 500))
    for frame in range(1, 40):
        residuals[frame] = 0.6 * residuals[frame - 1] + 0.8 * residuals[frame]
    present = np.ones(residuals.shape, bool)
    measurements = Measurements(0 * residuals, present, ~present, np.ones((1, 1)), 29, False)
    residuals[30:] = np.inf  # Beyond the horizon.
    summary, _ = summarise(measurements, residuals, residuals + 0.25)
    np.testing.assert_allclose(summary.correlations, [[0.6, 0.0]], atol=0.03)
    assert (summary.finite, summary.sane, summary.defect) == (29, 29, pytest.approx(0.25))
    residuals[10:], residuals[20:] = 5.0, np.nan
    summary, _ = summarise(measurements, residuals, residuals)
    assert (summary.finite, summary.sane) == (19, 9)


@pytest.mark.parametrize("seed", range(3))
def test_stridge_recovers_a_sparse_model(seed):
    random = np.random.default_rng(seed)
    columns = random.standard_normal((12, 600)) + random.standard_normal(600)
    target = columns[1] - 2 * columns[4] + 0.7 * columns[7] + 0.05 * random.standard_normal(600)
    assert knee(pareto_front(columns, target)).support == (1, 4, 7)
    assert knee(pareto_front(columns, target, known=[0])).support == (0, 1, 4, 7)


@pytest.mark.parametrize("seed", range(3))
def test_an_offset_or_a_wider_scatter_at_one_edge_is_not_plain(seed):
    residuals = np.random.default_rng(seed).standard_normal((20, 1, 2, 24, 16))
    assert plain_at_the_edges(residuals)
    offset, wider, unmeasured = residuals.copy(), residuals.copy(), residuals.copy()
    offset[:, :, 1, -1] += 0.4
    wider[:, :, 0, :, 0] *= 1.4
    unmeasured[..., -1] = np.nan
    assert not any(map(plain_at_the_edges, (offset, wider, unmeasured)))


@pytest.mark.parametrize("seed", range(5))
def test_counts_show_their_resolution_and_other_readings_none(seed):
    random = np.random.default_rng(seed)
    counts = random.poisson(np.linspace(0, 80, 60), (3, 60))
    assert resolution(counts[0] / 7.15e4) == pytest.approx(1 / 7.15e4)
    assert resolution(np.append((counts / 7).mean(axis=0), np.nan)) == pytest.approx(1 / 21)
    assert resolution(np.append(random.random(30), np.zeros(30))) == 0
