"""The filters against the dense Gaussian likelihood that they stand for."""

import numpy as np
import pytest
from scipy import linalg

from percnn_jax._posterior.errors.detector import Detector, Sizes

FRAMES, PIXELS, NOISE = 6, 9, 0.1
SHAPE = (FRAMES, 1, 1, PIXELS)


def test_the_quick_gram_matrix_equals_the_plain_one():
    random, shape = np.random.default_rng(0), (5, 2, 1, 8, 12)
    signal, dropped = 1 + random.random(shape), random.random(shape) < 0.2
    sizes = Sizes((0.1, 0.5, 1.0), pixel_gain=0.3, pixel_offset=0.2)
    detector = Detector(signal, signal, NOISE, dropped, np.zeros(shape, int), sizes=sizes)
    chain, shared = detector.chain(detector.used), detector.shared
    columns = np.array([chain(shared(np.tile(unit, (2, 1)))) for unit in np.eye(shared.count)])
    plain = np.einsum("itsfxy,jtsfxy->sij", columns, columns)
    np.testing.assert_allclose(shared.gram(chain), plain, atol=1e-9)


@pytest.mark.parametrize("seed", range(6))
def test_whitening_gives_the_likelihood_of_all_parts_together(seed):
    random = np.random.default_rng(seed)
    signal, errors = 1 + random.random(SHAPE), 0.2 * random.standard_normal(SHAPE)
    gain, offset, flicker, background, decay = random.uniform(0.02, 0.7, 5)
    # With gaps, the filter in time is only an approximation.
    memory, gaps = ((decay, 1.0, 1.0), 0.0) if seed % 2 else ((), 0.2)
    dropped = random.random(SHAPE) < gaps
    sizes = Sizes((), memory, gain, offset, flicker, background=background)
    detector = Detector(signal + errors, signal, NOISE, dropped, np.zeros(SHAPE, int), sizes=sizes)
    whitening = detector.whitening(np.ones(SHAPE, bool))

    in_time = linalg.toeplitz(decay ** np.arange(FRAMES)) if memory else np.eye(FRAMES)
    lit, kept = np.outer(signal, signal), ~dropped.ravel()
    covariance = NOISE**2 * np.kron(in_time, np.eye(PIXELS))
    covariance += np.kron(np.ones((FRAMES, FRAMES)), np.eye(PIXELS)) * (gain**2 * lit + offset**2)
    by_frame = flicker**2 * lit + background**2
    covariance += np.kron(np.eye(FRAMES), np.ones((PIXELS, PIXELS))) * by_frame
    covariance, e = covariance[np.ix_(kept, kept)] / NOISE**2, errors.ravel()[kept]
    assert np.sum(whitening(signal) ** 2) == pytest.approx(e @ np.linalg.solve(covariance, e))
    assert whitening.log_determinant == pytest.approx(-np.linalg.slogdet(covariance)[1] / 2)
