"""What the instrument adds to the readings, beside white noise."""

from functools import partial

import numpy as np

from percnn_jax._model.parts import UNIFORM, Part, longest_waves
from percnn_jax._posterior.waves import Lattice

IMAGE = 12  # Fewer sensors than this are probes, which share no lamp and no optics.
_LIGHTING_WAVES = 8
_BLUR = 40.0  # The steepness of a spectrum that optics or smoothing have left.


def lamp_parts(field: int) -> list[Part]:
    """Gains are relative, and offsets in units of the field's deviation."""
    part = partial(Part, finding="flicker", field=field, waves=UNIFORM)
    return [
        part("flicker", carrier="signal", plausible=0.04, memory="none"),
        part("fading", carrier="aged signal", plausible=0.1, memory="trajectory"),
        part("background", carrier="one", plausible=0.1, memory="none"),
    ]


def sensor_parts(field: int, sensors: int, pixels: Lattice | None, fixed: bool) -> list[Part]:
    """`pixels` are the sensors, if they form an image. Only `fixed` sensors are read again."""
    pattern = partial(Part, finding="pattern", field=field, memory="record")
    correlated = partial(Part, "correlated", "correlated", field, "one", 0.3, memory=1.0)
    parts = []
    if fixed:
        parts += [
            pattern("gain", carrier="signal", plausible=0.04, waves=np.eye(sensors)),
            pattern("offset", carrier="one", plausible=0.2, waves=np.eye(sensors)),
        ]
    if pixels:
        unwrapped = pixels._replace(periodic=(False,))
        waves = longest_waves(unwrapped, min(_LIGHTING_WAVES, sensors // 4), 1.0)["waves"][1:]
        shares = 1 / (1 + np.arange(1, len(waves) + 1) ** 2)
        waves = waves * (shares / np.linalg.norm(shares))[:, None]
        parts += [
            pattern("lighting", carrier="signal", plausible=0.1, waves=waves),
            correlated(**longest_waves(pixels, sensors, pixels.spacing[0]), steepness=_BLUR),
        ]
    elif fixed:
        parts.append(correlated(waves=np.eye(sensors)))
    return parts
