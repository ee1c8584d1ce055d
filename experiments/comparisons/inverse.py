"""Find the six coefficients of Gray–Scott from 26 coarse snapshots: the paper's first scenario."""

from dataclasses import replace

import numpy as np

import percnn_jax as pj
from experiments.baselines import pinn
from experiments.baselines.coordinate_net import Snapshots
from experiments.baselines.training import Cost
from experiments.comparisons.case import Case, Entry, costs, timed
from experiments.paper.inverse import EQUATIONS, TRUTH
from experiments.support import common
from experiments.support.metrics import mare

SYSTEMS = ("gs2d",)


def prepare(name: str, quick: bool) -> pj.System:
    setup = common.system(name, quick)
    return replace(setup, measured_steps=min(setup.measured_steps, 500))


def note(case: Case) -> str:
    return f"Both start from the same guess, whose MARE is {mare(_guess(case), TRUTH):.3g}."


def percnn(case: Case) -> Entry:
    result, cost = timed(
        lambda: pj.identify(case.data, EQUATIONS, guess=_guess(case), refine=case.setup.stride)
    )
    return _entry(result.coefficients, cost)


def physics_informed(case: Case) -> Entry:
    pde, snapshots = pj.PDE(EQUATIONS, case.setup.grid), Snapshots.of(case.data)
    network, cost = pinn.fit(
        pde, _guess(case), snapshots, case.data.t[-1], case.budget, identify=True, seed=case.seed
    )
    return _entry(network.coefficients, cost)


def _guess(case: Case) -> dict[str, float]:
    """The task's start: each coefficient within a factor of 1.5 of the truth."""
    random = np.random.default_rng([case.seed, 2])
    return {name: value * 1.5 ** random.uniform(-1, 1) for name, value in TRUTH.items()}


def _entry(coefficients: dict[str, float], cost: Cost) -> Entry:
    found = {name: float(coefficients[name]) for name in TRUTH}
    return Entry(costs(cost) | found | {"MARE": mare(found, TRUTH)})


METHODS = {"percnn": percnn, "pinn": physics_informed}
