"""Learn from coarse, noisy snapshots, then extrapolate and start from an unseen state."""

import math
import time
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.interpolate import CubicSpline

import percnn_jax as pj
from experiments.baselines import dhpm, recurrent
from experiments.baselines.conv_lstm import ConvLSTM
from experiments.baselines.pde_net import PDENet
from experiments.baselines.resnet import ResNet
from experiments.baselines.training import Cost
from experiments.comparisons.case import Case, Entry, costs, timed
from experiments.paper import paper_recipe
from experiments.support import common, scoring
from experiments.support.metrics import accumulative_rmse, physics_residual

SYSTEMS = ("gs2d", "gs3d")

prepare = common.prediction_setup


def note(case: Case) -> str:
    setup = case.setup
    (times, reference), (_, unseen) = setup.reference(), setup.reference(unseen=True)
    splines = (_refined(_sampled(frames, setup), setup) for frames in (reference, unseen))
    floors = ", ".join(f"{k} {v:.3g}" for k, v in scoring.errors(setup, *splines).items())
    return (
        "ConvLSTM, ResNet and PDE-Net run on the measurements' grid, and splines refine their "
        f"output. Exact values on that grid would score: {floors}. The reference's own physics "
        f"residual, from differences in time, is {physics_residual(setup, times, reference):.3g}."
    )


def percnn(case: Case) -> Entry:
    result, cost = timed(lambda: pj.fit(case.data, refine=case.setup.stride))
    return _entry(case.setup, *scoring.predictions(case.setup, result), cost)


def percnn_paper(case: Case) -> Entry:
    recipe = _shortened(replace(paper_recipe.RECIPES[case.name], seed=case.seed), case)
    result, cost = timed(lambda: paper_recipe.fit(case.data, case.setup.stride, recipe))
    size = sum(map(np.size, result.params.values())) + len(result.fields)
    frames, transfer = scoring.predictions(case.setup, result)
    return _entry(case.setup, frames, transfer, cost._replace(parameters=size))


def stepper(architecture: recurrent.Architecture, case: Case) -> Entry:
    network, cost = recurrent.fit(architecture, case.data, case.budget, case.seed)
    times, unseen = case.setup.reference(unseen=True)

    def predict(initial: np.ndarray) -> np.ndarray:
        coarse = network.predict(initial, len(times) - 1)
        finite = np.isfinite(coarse).reshape(len(times), -1).all(axis=1)
        frames = np.full(unseen.shape, math.nan)
        if finite.any():
            frames[finite] = _refined(coarse[finite], case.setup)
        return frames

    starts = (case.data.values[0, 0], _sampled(unseen[0], case.setup))
    return _entry(case.setup, *map(predict, starts), cost)


def hidden_physics(case: Case) -> Entry:
    """It represents one solution, so it cannot start from another state."""
    times, _ = case.setup.reference()
    network, cost = dhpm.fit(case.data, times[-1], case.budget, case.seed)
    return _entry(case.setup, network.predict(times, case.setup.grid), None, cost)


def _sampled(frames: np.ndarray, setup: pj.System) -> np.ndarray:
    return frames[(..., *np.s_[:: setup.stride,] * setup.grid.ndim)]


def _refined(frames: np.ndarray, setup: pj.System) -> np.ndarray:
    """Periodic cubic splines, from the measured points to all."""
    for axis, size in enumerate(setup.grid.shape, -setup.grid.ndim):
        knots = np.arange(0, size + 1, setup.stride)
        closed = frames.take(np.arange(len(knots)), axis, mode="wrap")
        frames = CubicSpline(knots, closed, axis, "periodic")(np.arange(size))
    return frames


def _shortened(recipe: pj.PaperRecipe, case: Case) -> pj.PaperRecipe:
    """The recipe cut down to the budget, by the pace of a trial of three steps at each horizon."""
    if math.isinf(case.budget.seconds):
        return replace(recipe, iterations=(case.budget.steps,), pretraining=case.budget.steps)
    clock: list[float] = []
    trial = replace(recipe, iterations=(3,) * len(recipe.iterations), pretraining=1)
    paper_recipe.fit(
        case.data, case.setup.stride, trial, progress=lambda _: clock.append(time.process_time())
    )
    paces = np.diff(np.reshape(clock, (len(recipe.iterations), -1))).min(axis=1)
    # A step of pretraining costs no more than one at the first horizon.
    pretraining = min(recipe.pretraining, int(0.2 * case.budget.seconds / paces[0]))
    share = min(1.0, (case.budget.seconds - pretraining * paces[0]) / (paces @ recipe.iterations))
    iterations = tuple(math.ceil(share * count) for count in recipe.iterations)
    return replace(recipe, iterations=iterations, pretraining=pretraining)


def _entry(setup: pj.System, frames: np.ndarray, transfer: np.ndarray | None, cost: Cost) -> Entry:
    (times, reference), (_, unseen) = setup.reference(), setup.reference(unseen=True)
    frames = scoring.bounded(frames, reference)
    curves = {"extrapolation": accumulative_rmse(frames, reference)}
    if transfer is not None:
        curves["unseen"] = accumulative_rmse(scoring.bounded(transfer, unseen), unseen)
    residual = {"physics residual": physics_residual(setup, times, frames)}
    return Entry(costs(cost) | scoring.errors(setup, frames, transfer) | residual, curves)


METHODS = {
    "percnn": percnn,
    "percnn_paper": percnn_paper,
    "conv_lstm": partial(stepper, ConvLSTM),
    "resnet": partial(stepper, ResNet),
    "pde_net": partial(stepper, PDENet),
    "dhpm": hidden_physics,
}
