import numpy as np
import pytest

from percnn_jax._data.faults import spikes


@pytest.mark.parametrize("seed", range(3))
def test_among_gaps_a_spike_is_found_and_a_sharp_edge_is_none(seed):
    random, (t, x, y) = np.random.default_rng(seed), np.ogrid[:30, -12:13, -12:13]
    values = (np.hypot(x, y) < 4 + t / 8)[None] + random.normal(0, 0.02, (1, 30, 25, 25))
    values[random.random(values.shape) < 0.2] = np.nan
    values[0, 5, 1, 1] = 3.0
    assert np.argwhere(spikes(values)).tolist() == [[0, 5, 1, 1]]
