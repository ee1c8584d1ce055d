"""The paper's own Gray–Scott cases at full size, which are too slow for the quick set."""

from collections.abc import Callable

import percnn_jax as pj
from experiments.paper import inverse
from experiments.scoreboard.row import Row, Trial, coefficients, forecast
from experiments.support import common


def prediction(seed: int) -> Trial:
    system = common.system("gs2d")
    data, (times, frames) = common.measurements(system, 0.1, seed), system.reference()
    return Trial(lambda: pj.fit(data, refine=system.stride), forecast(times, frames))


def identification(scenario: str, noise: float) -> Callable[[int], Trial]:
    def trial(seed: int) -> Trial:
        data, stride = inverse.measurements(scenario, noise, seed)
        score = coefficients(inverse.TRUTH)
        return Trial(lambda: pj.identify(data, inverse.EQUATIONS, refine=stride), score)

    return trial


ROWS = {
    "paper/gs2d": Row(prediction, quick=False),
    "paper/S2": Row(identification("S2", 0.1), quick=False),
    "paper/S2-clean": Row(identification("S2", 0.0), quick=False, seeded=False),
}
