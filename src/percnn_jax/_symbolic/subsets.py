"""Searching for the subset of terms that an information criterion prefers."""

import heapq
import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

Support = frozenset[int]

TIE = 6.0  # A difference in the criterion below which the evidence is not strong.
_EXPANSIONS = 60


@dataclass(frozen=True, eq=False)
class Quadratic:
    """A sum of squares, `constant - 2 moments @ c + c @ gram @ c`, in the coefficients c."""

    gram: np.ndarray
    moments: np.ndarray
    constant: float

    def solve(self, supports: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least sums and their coefficients, for rows of indices."""
        gram = self.gram[supports[:, :, None], supports[:, None, :]]
        moments = self.moments[supports]
        ridge = np.eye(supports.shape[1]) * (1e-11 * gram + 1e-300)
        coefficients = np.linalg.solve(gram + ridge, moments[..., None])[..., 0]
        return self.constant - (moments * coefficients).sum(axis=1), coefficients

    def minimiser(self, support: Support) -> np.ndarray:
        """The coefficients of one subset, in ascending order of its terms."""
        return self.solve(np.array([sorted(support)], int))[1][0]

    def novelty(self, present: list[int], absent: list[int]) -> np.ndarray:
        """For each absent term, the part of its squares that the present ones can't mimic."""
        inner, cross = self.gram[np.ix_(present, present)], self.gram[np.ix_(present, absent)]
        ridge = 1e-11 * np.diag(np.diag(inner) + 1e-280)
        mimicked = (cross * np.linalg.solve(inner + ridge, cross)).sum(axis=0)
        return np.maximum(self.gram[absent, absent] - mimicked, 1e-300)


@dataclass(frozen=True)
class Criterion:
    """The extended Bayesian information criterion (Chen and Chen, 2008). Lower is better."""

    measurements: float
    """How many are independent."""
    candidates: int
    floor: float
    """Added to each sum of squares, so that gains too small to matter buy no term."""

    @property
    def price(self) -> float:
        """Of one term."""
        return math.log(self.measurements * max(self.candidates, 1) ** 2)

    def __call__(self, squares: float, terms: int) -> float:
        return self.measurements * math.log(max(squares, 0.0) + self.floor) + self.price * terms


def search(
    quadratic: Quadratic,
    criterion: Criterion,
    starts: Iterable[Support],
    allowed: Support,
    required: Support,
    *,
    eliminate: bool = True,
) -> dict[Support, float]:
    """Subsets with their scores, best first: by dropping, adding and swapping terms."""
    scores: dict[Support, float] = {}

    def score(supports: Iterable[Support]) -> list[Support]:
        fresh = sorted(set(supports) - scores.keys(), key=lambda s: (len(s), sorted(s)))
        for size, group in itertools.groupby(fresh, len):
            members = list(group)
            indices = np.array([sorted(s) for s in members], int).reshape(len(members), size)
            scores.update(zip(members, (criterion(v, size) for v in quadratic.solve(indices)[0])))
        return fresh

    def drops(support: Support) -> list[Support]:
        return [support - {term} for term in support - required]

    def moves(support: Support) -> Iterator[Support]:
        for base in (support, *drops(support)):
            yield base
            yield from (base | {term} for term in allowed - support)

    seeds = [required, *(start | required for start in starts)]
    # Backward elimination gives a seed of every size.
    for support in [allowed, *seeds] if eliminate else []:
        while smaller := drops(support):
            score(smaller)
            support = min(smaller, key=scores.__getitem__)
            seeds.append(support)
    score(seeds)
    queue = [(scores[seed], sorted(seed)) for seed in set(seeds)]
    heapq.heapify(queue)
    for _ in range(_EXPANSIONS):
        if queue:
            for found in score(moves(frozenset(heapq.heappop(queue)[1]))):
                heapq.heappush(queue, (scores[found], sorted(found)))
    return dict(sorted(scores.items(), key=lambda item: item[1]))
