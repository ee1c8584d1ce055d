"""The best minimum of a stated equation, and the others that the data cannot exclude."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from percnn_jax._checks.findings import LIKELY
from percnn_jax._errors import FitError
from percnn_jax._guess.scales import Scales
from percnn_jax._numerics.scheme import Scheme
from percnn_jax._posterior.unknowns import Latent, Vector
from percnn_jax._search.decide import decide_by_evidence
from percnn_jax._search.estimate import Estimate
from percnn_jax._search.problem import Problem
from percnn_jax._search.race import Finalist, Race
from percnn_jax._search.rounds import Guess, polish, refit, surviving
from percnn_jax._search.rules.ripples import ON_THE_START
from percnn_jax._search.search import search
from percnn_jax._solver.monitor import Monitor

_SEEDS = 4
_FINALISTS = 4
_CLOSE = 1.25  # A misfit in the race, over the best one, that a free initial state could make up.


class Rival(NamedTuple):
    values: dict[str, float]
    deficit: float
    """By how much its log evidence falls short of the answer's."""


@dataclass(frozen=True, eq=False)
class Beginning:
    """What is known before any rollout."""

    first: Guess
    others: Iterator[Guess]
    """Both are from regression, the most promising first."""
    scales: Scales
    unseen: list[str]
    """The coefficients of which regression knows nothing."""
    easy: bool
    """Whether the rates are linear in all the others, and damp any waves."""
    specified: Callable[[Guess], Guess] = lambda guess: guess
    """Adds what the race leaves out: priors, and weights that differ between trajectories."""
    _seen: list[Guess] = field(default_factory=list)

    def guesses(self) -> Iterator[Guess]:
        yield from (self.first, *self._seen)
        for guess in self.others:
            self._seen.append(guess)
            yield guess

    @property
    def blind(self) -> bool:
        """Whether regression cannot be trusted even for a start."""
        setup = self.first[0].setup
        return (
            bool(self.unseen)
            or setup.lattice is not setup.data
            or len(setup.data.t) < 3
            or setup.steady
        )

    @cached_property
    def race(self) -> Race:
        # Where regression can be trusted, a large problem is spared the race.
        return Race(*self.first, self.scales, coarsens=self.blind or not self.easy)

    def finalists(self, monitor: Monitor, *fits: Estimate) -> list[Finalist]:
        """Of a race that the fits and the regressions enter too."""
        rows = [_values(*guess) for guess in itertools.islice(self.guesses(), _SEEDS)]
        seeds = np.where(np.isin(self.scales.names, self.unseen), np.nan, rows)
        fitted = [_values(fit.problem, fit.z) for fit in fits]
        return self.race.run(np.array([*fitted, *seeds]), monitor)[:_FINALISTS]

    def challengers(self, monitor: Monitor, earlier: list[Finalist]) -> list[Finalist]:
        """Those that clearly win a second, wider race. Its seeds are halves of the earlier ones."""
        rows = np.repeat([finalist.values for finalist in earlier], _SEEDS, axis=0)
        seeds = np.where(np.random.default_rng(0).random(rows.shape) < 0.5, np.nan, rows)
        finalists = self.race.run(seeds, monitor, attempt=1)[:_FINALISTS]
        return [finalist for finalist in finalists if _CLOSE * finalist.misfit < earlier[0].misfit]

    def starts(self, monitor: Monitor) -> list[Guess]:
        """The most promising first, for those who fit one."""
        finalists = self.finalists(monitor) if self.blind else []
        return [*map(self.specified, [*map(self.race.guess, finalists)] or self.guesses())]

    def contenders(self, monitor: Monitor) -> list[Estimate]:
        """A start in each minimum that may be the best, for those who fit them another way."""
        finalists = self.finalists(monitor) if self.blind or not self.easy else []
        close = (own for own in finalists if own.misfit < _CLOSE * finalists[0].misfit)
        raced = filter(None, (surviving(self.specified(self.race.guess(own)), 1) for own in close))
        regressed = filter(None, (surviving(self.specified(guess), 1) for guess in self.guesses()))
        return [*raced] or [*itertools.islice(regressed, 1)]

    def chosen(self, minima: Sequence[Rival]) -> tuple[int, list[Rival]]:
        """Of equals, the nearest to the user's guesses, or else that with the signs as written."""
        scales, least = self.scales, min(deficit for _, deficit in minima)
        close = [k for k, (_, deficit) in enumerate(minima) if deficit < least + LIKELY]
        rows = np.array([[values[name] for name in scales.names] for values, _ in minima])

        def oddness(k: int) -> tuple[float, int, bool]:
            values, deficit = minima[k]
            missed = [(values[name], x) for name, x in scales.guess.items() if values[name] != x]
            gaps = [abs(value - x) / (abs(value) + abs(x)) for value, x in missed]
            negative = sum(value < 0 for name, value in values.items() if name not in self.unseen)
            return round(sum(gaps), 1), negative, deficit > least + 0.5

        kept = [answer := min(close, key=oddness)]
        for k in close:
            if not any(scales.same(rows[k], rows[other]) for other in kept):
                kept.append(k)
        own = minima[answer].deficit
        return answer, [Rival(minima[k].values, float(minima[k].deficit - own)) for k in kept[1:]]


def minima(beginning: Beginning, monitor: Monitor) -> tuple[Estimate, list[Rival]]:
    """Regression and the race each get their turn, until one of them leaves only noise."""
    fits: list[Estimate] = []
    failures: list[FitError] = []

    def fit_from(guesses: Iterable[Guess], horizon: int = 0, scheme: Scheme | None = None) -> None:
        monitor.stage = "training"
        try:
            fit = search(map(beginning.specified, guesses), ON_THE_START, monitor, horizon, scheme)
            fits.append(polish(fit, monitor, tolerance=0.25, rounds=3))
        except FitError as error:
            failures.append(error)

    def fit_finalists(finalists: list[Finalist]) -> None:
        for finalist in finalists:
            close = not fits or finalist.misfit < _CLOSE * finalists[0].misfit
            if close and not any(_has_reached(fit, finalist, beginning.scales) for fit in fits):
                fit_from([race.guess(finalist)], finalist.horizon, finalist.scheme)

    race = beginning.race
    regression_first = not beginning.blind and (beginning.easy or not race.is_affordable)
    if regression_first:
        fit_from(beginning.guesses())
    if fits and (fits[0].white or not race.is_affordable):
        return fits[0], []
    fit_finalists(finalists := beginning.finalists(monitor, *fits))
    if finalists and race.is_affordable and not any(fit.white for fit in fits):
        fit_finalists(beginning.challengers(monitor, finalists))
    if not (regression_first or any(fit.white or beginning.blind for fit in fits)):
        fit_from(beginning.guesses())
    if not fits:
        raise failures[0]
    if len(fits) > 1 and race.problem.setup.readings.observed:
        fits = [_under_own_prior(fit, race, monitor) for fit in fits]
    best = fits[0]
    for number, fit in enumerate(fits[1:], 2):
        text, gain = f"Move to minimum {number}", _gain(fit, best)
        best = fit if decide_by_evidence(monitor, "minimum", text, best, gain, 0.5) else best
    answer, rivals = beginning.chosen(
        [Rival(_pooled(fit.problem, fit.z), _gain(best, fit)) for fit in fits]
    )
    return fits[answer], rivals


def _under_own_prior(fit: Estimate, race: Race, monitor: Monitor) -> Estimate:
    """About the start that its observation implies, or the evidence would say where it began."""
    start = replace(fit.problem.start, ladder=race.ladder(_values(fit.problem, fit.z)))
    problem = replace(fit.problem, start=start)
    other = refit(replace(fit, problem=problem, z=problem.carried(fit.z, fit.problem)), monitor, 2)
    return other if math.isfinite(other.evidence) else fit


def _has_reached(fit: Estimate, finalist: Finalist, scales: Scales) -> bool:
    as_good = fit.misfit < _CLOSE * finalist.misfit
    return as_good and scales.same(finalist.values, _values(fit.problem, fit.z))


def _gain(fit: Estimate, other: Estimate) -> float:
    """In the log evidence, for as many measurements as are independent."""
    if fit.dense and other.dense and math.isfinite(fit.evidence - other.evidence):
        return (fit.evidence - other.evidence) / min(fit.inflation, other.inflation)
    return max(fit.independent, other.independent) * math.log(other.misfit / fit.misfit)


def _values(problem: Problem, z: Latent) -> Vector:
    return np.array([*_pooled(problem, z).values()])


def _pooled(problem: Problem, z: Latent) -> dict[str, float]:
    return problem.ansatz.weights.pooled(problem.setup.devices.get(z.weights))
