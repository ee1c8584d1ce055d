import numpy as np
import pytest

from percnn_jax._data.faults import bad_frames, clipping, spikes


@pytest.mark.parametrize("seed", range(3))
def test_among_gaps_a_spike_is_found_and_a_sharp_edge_is_none(seed):
    random, (t, x, y) = np.random.default_rng(seed), np.ogrid[:30, -12:13, -12:13]
    values = (np.hypot(x, y) < 4 + t / 8)[None] + random.normal(0, 0.02, (1, 30, 25, 25))
    values[random.random(values.shape) < 0.2] = np.nan
    values[0, 5, 1, 1] = 3.0
    assert np.argwhere(spikes(values)).tolist() == [[0, 5, 1, 1]]


@pytest.mark.parametrize(
    ("levels", "bad"),
    [
        ([0.85, 1, 1.4, 1.95, 2.7], False),  # Growth that starts late.
        ([0.71, 1, 0.7, 0.52, 0.4], False),  # A start that flares up, and burns out.
        ([0.25, 1, 1.1, 1.2, 1.3], True),
        ([1.9, 1, 1.4, 1.95, 2.7], True),
    ],
)
def test_only_a_first_frame_that_belies_any_trend_is_misexposed(levels, bad):
    t, values = np.arange(5.0), np.outer(levels, 1 + np.sin(np.linspace(0, 6, 30)))
    values += np.random.default_rng(0).normal(0, 0.01, values.shape)
    assert bad_frames(values[None], t)[0].tolist() == [bad, False, False, False, False]


def test_a_logger_that_rounds_is_not_clipped_where_it_comes_to_rest():
    t, random = np.linspace(0, 8, 400)[:, None], np.random.default_rng(0)
    warming = 20 + np.array([15, 9, 4]) * (1 - np.exp(-t))
    coarse = np.round(4 * (warming + random.normal(0, 0.02, warming.shape))) / 4
    assert not clipping(coarse[None]).any()
    fine = np.round(warming + random.normal(0, 0.1, warming.shape), 2).clip(max=33)
    np.testing.assert_array_equal(clipping(fine[None])[0], fine == 33)
