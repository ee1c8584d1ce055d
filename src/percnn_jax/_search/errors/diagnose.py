"""From a signal to the errors that explain the readings best."""

from percnn_jax._posterior.errors.detector import Detector, Sizes
from percnn_jax._search.errors.noise import with_blur, with_counts, with_pixels
from percnn_jax._search.errors.outliers import without_outliers
from percnn_jax._search.errors.shared import Changes, with_shared
from percnn_jax._search.errors.significance import Wanted

_STILL = 0.02  # A change in the noise that ends the sweeps.


def diagnose(detector: Detector, changes: Changes | None, wanted: Wanted, sweeps: int) -> Detector:
    """Each part is estimated in turn, given the others. Without `changes`, none is shared."""
    if detector.sizes != Sizes():  # The signal has moved since.
        detector = detector.recalibrated(detector.used)
    for sweep in range(sweeps):
        before = detector
        detector = without_outliers(detector, wanted)
        if sweep or detector.sizes != Sizes():  # Else gains would pass for counting noise.
            detector = with_counts(detector, wanted)
        errors, effects = detector.errors, None
        if changes is not None:
            detector = with_shared(detector, changes, wanted)
            effects = detector.effects(detector.chain(detector.used))
            errors = detector.errors - detector.shared(effects)
        detector = with_blur(with_pixels(detector, errors, wanted), errors, wanted)
        detector = detector.calibrated(detector.used, effects)
        same = before.parts == detector.parts and (before.outliers == detector.outliers).all()
        repeated = sweep or before.sizes != Sizes()
        if same and repeated and abs(detector.noise / before.noise - 1) < _STILL:
            break
    return detector
