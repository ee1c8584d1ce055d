"""Solve a known equation from a known initial state, with no data."""

from dataclasses import replace
from functools import partial

import numpy as np

import percnn_jax as pj
from experiments.baselines import pinn, recurrent
from experiments.baselines.conv_lstm import ConvLSTM
from experiments.baselines.coordinate_net import Snapshots
from experiments.baselines.training import Cost
from experiments.comparisons.case import Case, Entry, costs, timed
from experiments.support import common, scoring
from experiments.support.metrics import accumulative_rmse, physics_residual

SYSTEMS = ("lo2d", "fn2d", "fn3d", "gs2d", "gs3d")


def prepare(name: str, quick: bool) -> pj.System:
    setup = common.system(name, quick)
    return replace(setup, steps=setup.measured_steps)


def note(case: Case) -> str:
    residual = physics_residual(case.setup, *case.setup.reference())
    return f"The reference's own physics residual, from differences in time, is {residual:.3g}."


def percnn(case: Case) -> Entry:
    setup = case.setup
    result, cost = timed(
        lambda: pj.solve(setup.pde, setup.params, setup.initial(), dt=setup.dt, steps=setup.steps)
    )
    return _entry(setup, scoring.forecast(result, case.data.t), cost)


def conv_lstm(case: Case) -> Entry:
    setup, times = case.setup, case.data.t
    rhs, initial = partial(setup.pde, setup.params), setup.initial()
    network, cost = recurrent.solve(ConvLSTM, rhs, initial, times, case.budget, case.seed)
    return _entry(setup, network.predict(initial, len(times) - 1), cost)


def physics_informed(case: Case) -> Entry:
    setup, times = case.setup, case.data.t
    start = Snapshots(times[:1], setup.grid.coordinates, setup.initial()[None])
    network, cost = pinn.fit(setup.pde, setup.params, start, times[-1], case.budget, seed=case.seed)
    return _entry(setup, network.solution.predict(times, setup.grid), cost)


def _entry(setup: pj.System, frames: np.ndarray, cost: Cost) -> Entry:
    times, reference = setup.reference()
    frames = scoring.bounded(frames, reference)
    curve = accumulative_rmse(frames, reference)
    scores = {"RMSE": curve[-1], "physics residual": physics_residual(setup, times, frames)}
    return Entry(costs(cost) | scores, {"error": curve})


METHODS = {"percnn": percnn, "conv_lstm": conv_lstm, "pinn": physics_informed}
