import numpy as np
import pytest

import percnn_jax as pj
from percnn_jax._data.pooling import pooled


def movie(waves, boundary, size=250):
    x, t = np.arange(size) / (size - (boundary != "periodic")), np.arange(40.0)
    frame = np.cos(2 * np.pi * waves * x)[:, None] + np.cos(2 * np.pi * x)
    values = frame + np.random.default_rng(0).normal(0, 0.1, (len(t), size, size))
    return values, {"t": t, "x": x, "y": x, "boundary": boundary}


@pytest.mark.parametrize("boundary", ["periodic", "neumann"])
def test_cells_hold_the_means_of_a_smooth_signal(boundary):
    values, axes = movie(3, boundary)
    data = pooled(pj.Data({"u": values}, **axes))
    (x, y), step = data.coordinates, data.spacing[0]
    assert data.fills_domain and len(x) < 100
    np.testing.assert_allclose(np.ptp(data.extent, axis=1), 1)
    exact = np.sinc(3 * step) * np.cos(6 * np.pi * x)[:, None] + np.sinc(step) * np.cos(
        2 * np.pi * y
    )
    np.testing.assert_allclose(data.values[0, :, 0].mean(axis=0), exact, atol=0.03)


def test_fine_detail_keeps_its_pixels():
    values, axes = movie(50, "periodic")
    assert pooled(pj.Data({"u": values}, **axes)).shape[0] >= 200


def test_gaps_and_clipped_pixels_spoil_no_mean():
    values, axes = movie(1, "periodic")
    values[:, 100:140, 100:140] = np.nan
    means = pooled(pj.Data({"u": np.minimum(values, 1.5)}, **axes)).values[0, :, 0]
    middle = means.shape[1] // 2
    assert np.isnan(means[:, [0, middle], [0, middle]]).all()
    assert 0.8 < np.isfinite(means).mean() < 0.95


def test_a_clean_image_keeps_its_pixels():
    x, t = np.arange(250) / 250, np.arange(2.0)
    frame = np.tanh(3 * np.sin(2 * np.pi * x + 1)[:, None] + np.cos(2 * np.pi * x))
    data = pj.Data({"u": np.stack([frame, frame])}, t=t, x=x, y=x, boundary="periodic")
    assert pooled(data) is data


@pytest.mark.parametrize("size", [162, 163, 211])
@pytest.mark.parametrize("boundary", ["periodic", "neumann"])
def test_neighbouring_cells_share_next_to_no_noise(size, boundary):
    values, axes = movie(0, boundary, size)
    noise = np.diff(pooled(pj.Data({"u": values}, **axes)).values[0, :, 0], axis=0)
    assert noise.shape[1] < size / 2
    assert abs(np.mean(noise[:, 1:] * noise[:, :-1])) < 0.06 * noise.var()


def test_split_pixels_leave_no_moire():
    x, t = (np.arange(163) + 0.5) / 163, np.arange(2.0)
    noise = np.random.default_rng(0).normal(0, 1.0, (163, 163))
    values = np.stack([noise, -noise]) + 100 * x[:, None]
    data = pooled(pj.Data({"u": values}, t=t, x=x, y=x, boundary="neumann", wall="face"))
    assert 163 % data.shape[0]
    means = data.values[0, :, 0].mean(axis=(0, 2))
    np.testing.assert_allclose(means, 100 * data.coordinates[0], atol=1e-4)
