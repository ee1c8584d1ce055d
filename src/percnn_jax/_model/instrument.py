"""What the instrument adds to the readings, beside white noise."""

from percnn_jax._model.parts import GAUSSIAN, Part
from percnn_jax._model.readings import Readings

_IMAGE = 12  # Fewer sensors than this are probes, which share no lamp and no optics.


def instrument_parts(field: int, readings: Readings, *, lamp: bool) -> list[Part]:
    """Gains are relative, and offsets in units of the field's deviation.

    The user may say that there is a `lamp`. Only sensors that stay in place are read again.
    """
    many, parts = readings.sensors.shape[2] >= _IMAGE, []
    if many or lamp:
        parts += [
            Part("flicker", "flicker", field, "signal", 0.04, "none", "uniform"),
            Part("fading", "flicker", field, "aged signal", 0.1, "trajectory", "uniform"),
            Part("background", "flicker", field, "one", 0.1, "none", "uniform"),
        ]
    if not readings.fixed:
        return parts
    parts += [
        Part("gain", "pattern", field, "signal", 0.04, "record", "sensor"),
        Part("offset", "pattern", field, "one", 0.2, "record", "sensor"),
    ]
    correlated = Part("correlated", "correlated", field, "noise", 0.3, 1.0, "sensor")
    if not many or readings.setup.data._listed:
        return [*parts, correlated]
    if readings.setup.data.ndim > 1:  # Dust and the optics' own blemishes.
        parts.append(Part("shading", "pattern", field, "one", 0.2, "record", "cell"))
    lighting = Part("lighting", "pattern", field, "signal", 0.1, "record", "lighting")
    return [*parts, lighting, correlated._replace(extent="cell", steepness=GAUSSIAN)]
