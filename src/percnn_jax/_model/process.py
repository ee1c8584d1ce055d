"""What the sample does that its equation does not say."""

from percnn_jax._model.parts import GAUSSIAN, Part


def process_parts(
    field: int, intervals: int, *, image: bool = False, lumped: bool = False
) -> list[Part]:
    """Sources are in units of the field's deviation for each step, and rates are relative."""
    season, sources = intervals**0.5, Part("sources", "process", field, "chance", 0.1, "none", 0.05)
    parts = [
        # An image shows its spectrum's tail, so a blur would fit smooth sources better otherwise.
        sources._replace(steepness=GAUSSIAN) if image else sources,
        Part("births", "process", field, "population", 0.1, "none", "cell"),
        # The random flux of particles that diffuse (Dean, 1996).
        Part("motion", "process", field, "population", 0.1, "none", "cell", conserves=True),
        Part("forcing", "process", field, "span", 0.05, season, 0.1),
        Part("patches", "process", field, "reaction", 0.15, "trajectory", 0.1),
        Part("seasons", "process", field, "reaction", 0.15, season, "uniform"),
        Part("stirring", "process", field, "transport", 0.15, season, "uniform"),
    ]
    if lumped:
        local = "births", "motion", "patches"
        return [part._replace(extent="uniform") for part in parts if part.kind not in local]
    return parts


def grain(field: int) -> Part:
    """The fine detail of `patches`, for an image, which takes only their longest waves as such."""
    return Part("grain", "process", field, "reaction", 0.15, "trajectory", "cell")
