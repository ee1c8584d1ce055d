"""Fit a problem, then let each rule in turn propose changes to it."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

from percnn_jax._errors import FitError
from percnn_jax._numerics.scheme import Scheme
from percnn_jax._posterior.priors import Start
from percnn_jax._search.decide import decide
from percnn_jax._search.estimate import Estimate
from percnn_jax._search.rounds import Guess, completed, grow, screen
from percnn_jax._solver.monitor import Monitor


class Proposal(NamedTuple):
    text: str
    guess: Guess
    allowance: Callable[[Estimate], float]
    """The error that the changed problem's fit may have, as a multiple of the present one."""


Rule = Callable[[Estimate], Iterator[Proposal]]
"""Its proposals are tried until one is accepted."""


def search(
    guesses: Iterable[Guess],
    rules: Iterable[Rule],
    monitor: Monitor,
    horizon: int = 0,
    scheme: Scheme | None = None,
) -> Estimate:
    """A `horizon` and a `scheme` are given if the guesses are known to do well with them."""
    if (fit := screen(guesses, monitor, horizon, scheme)) is None:
        raise FitError(
            "The model blows up before the second snapshot from every start that was tried. Check "
            "the equation's signs and the boundary, or give guesses for the coefficients."
        )
    fit = grow(fit, monitor)
    if not fit.complete:
        raise FitError(
            f"The model blows up after {fit.horizon} of {fit.record.intervals} intervals, however "
            "it is trained. Check the boundary, refine the grid, or fit a shorter window."
        )
    return revise(fit, rules, monitor)


def revise(
    fit: Estimate,
    rules: Iterable[Rule],
    monitor: Monitor,
    finish: Callable[[Estimate], Estimate] = lambda fit: fit,
) -> Estimate:
    """`finish` brings a proposal's fit to the stage that this one has reached."""
    for rule in rules:
        for text, guess, allowance in rule(fit):
            other = completed(guess, monitor)
            if other:
                other = finish(other)
            ratio = allowance(other) if other else 1.0
            if decide(monitor, rule.__name__, text, _error(fit), _error(other), ratio) and other:
                fit = other
                break
    return fit


def whole(start: Start) -> Start:
    """The same belief without time windows, which a changed problem may not need."""
    if not start.setup.window:
        return start
    return replace(start, setup=replace(start.setup, window=None), ceilings={})


def _error(fit: Estimate | None) -> float:
    """The misfit of the held-out measurements, or of all where none are held out."""
    if fit is None:
        return math.inf
    return fit.validation if fit.validating and not math.isnan(fit.validation) else fit.misfit
