"""Searching for the subset of terms that an information criterion prefers.

A term with a constant inside it has a column for each value of that constant, of which a subset
holds at most one. The search keeps a beam of subsets of each size. One inverse gives the squares of
every subset that is an addition, a removal or a swap away (Miller, Subset Selection in Regression).
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.linalg import cho_solve

Subset = tuple[int, ...]
"""Columns, in ascending order."""

TIE = 6.0  # A difference in the criterion below which the evidence is not strong.
_RIDGE = 1e-12  # Relative to a column's squares.
_LEAST_NOVELTY = 1e-10  # Below this share, what is new in a column is rounding.
_BEYOND = 3  # Subsets with more terms than the best and these are only pruned.


@dataclass(frozen=True, eq=False)
class Quadratic:
    """The squares `rest + |target - c @ columns|² + |c / widths|²`, in the coefficients c."""

    columns: Float[np.ndarray, "column entry"]
    target: Float[np.ndarray, " entry"]
    rest: float = 0.0
    widths: Float[np.ndarray, " column"] | float = math.inf
    """Of a prior on each, which keeps huge terms from cancelling each other."""

    def solve(self, subset: Subset) -> tuple[float, Float[np.ndarray, " chosen"]]:
        """The least sum, and its coefficients."""
        norms, unit = self.norms[[*subset]], self.unit[[*subset]]
        ridge = self.ridge[[*subset]]
        solution = np.linalg.solve(unit @ unit.T + np.diag(ridge), unit @ self.target)
        left = np.sum((self.target - solution @ unit) ** 2) + ridge @ solution**2
        return self.rest + float(left), solution / norms

    def of(self, subset: Subset) -> "Quadratic":
        widths = np.broadcast_to(self.widths, len(self.columns))
        return replace(self, columns=self.columns[[*subset]], widths=widths[[*subset]])

    def novelty(self, subset: Subset) -> Float[np.ndarray, " column"]:
        """The part of each column's squares that the subset can't mimic."""
        basis = np.linalg.qr(self.unit[[*subset]].T)[0]
        return np.maximum(np.sum((self.columns - self.columns @ basis @ basis.T) ** 2, 1), 1e-300)

    def beside(self, free: Float[np.ndarray, "free entry"]) -> tuple["Quadratic", float]:
        """With further columns, whose coefficients are N(0, 1), integrated out.

        Those coefficients are then the last entries of the residual. Also their price:
        twice the logarithm of Occam's factor (MacKay, 1992).
        """
        products = free @ free.T
        root = np.linalg.cholesky(products + np.diag(1 + _RIDGE * np.diag(products)))
        rows = np.vstack([self.columns, self.target])
        # What is left of each row, beside the coefficients that it takes to remove the rest.
        taken = cho_solve((root, True), free @ rows.T, check_finite=False).T
        rows, price = np.hstack([rows - taken @ free, taken]), 2 * np.log(np.diag(root)).sum()
        return replace(self, columns=rows[:-1], target=rows[-1]), float(price)

    @cached_property
    def norms(self) -> Float[np.ndarray, " column"]:
        norms = np.linalg.norm(self.columns, axis=1)
        return np.where(norms > 0, norms, 1.0)

    @cached_property
    def ridge(self) -> Float[np.ndarray, " column"]:
        return _RIDGE + (self.norms * self.widths) ** -2.0

    @cached_property
    def unit(self) -> Float[np.ndarray, "column entry"]:
        return self.columns / self.norms[:, None]


@dataclass(frozen=True)
class Criterion:
    """The extended Bayesian information criterion (Chen and Chen, 2008). Lower is better."""

    measurements: float
    """How many are independent."""
    floor: float = 0.0
    """Added to each sum of squares, so that gains too small to matter buy no term."""

    def price(self, tried: int, numbers: int = 1) -> float:
        """Of a term that holds these many numbers, and was one of these many that were tried."""
        return numbers * math.log(self.measurements) + 2 * math.log(max(tried, 1))

    def __call__(self, squares: Any) -> Any:
        """Without the prices of the terms."""
        return self.measurements * np.log(np.maximum(squares, 1e-300) + self.floor)


class Menu(NamedTuple):
    owners: Int[np.ndarray, " column"]
    """The term of each column, in ascending order and with none left out."""
    prices: Float[np.ndarray, " term"]
    clashes: Bool[np.ndarray, "term term"]
    """The pairs that no subset may hold. Each term clashes with itself."""
    required: Bool[np.ndarray, " term"]


def search(
    quadratic: Quadratic,
    criterion: Criterion,
    menu: Menu,
    starts: Sequence[Subset] = (),
    width: int = 8,
    groups: Int[np.ndarray, " column"] | None = None,
) -> list[tuple[float, Subset]]:
    """Subsets with their scores, best first. No two have the same terms.

    One term may do the work of many, which no single move shows. So each of the `groups` is also
    built up from nothing, while the others keep their columns.
    """
    if groups is not None and len({*groups}) > 1:
        best = _beams(quadratic, criterion, menu, starts, 2)[0][1]
        for group in np.unique(groups):
            kept = tuple(column for column in best if groups[column] != group)
            columns = np.union1d(kept, np.flatnonzero(groups == group)).astype(int)
            terms, owners = np.unique(menu.owners[columns], return_inverse=True)
            required = menu.required[terms] | np.isin(terms, menu.owners[[*kept]])
            submenu = Menu(owners, menu.prices[terms], menu.clashes[np.ix_(terms, terms)], required)
            start = tuple(np.flatnonzero(np.isin(columns, best)).tolist())
            found = _beams(quadratic.of(tuple(columns)), criterion, submenu, [start], width)[0][1]
            best = tuple(columns[[*found]].tolist())
        starts, width = [best], (width + 1) // 2
    return _beams(quadratic, criterion, menu, starts, width)


def _beams(
    quadratic: Quadratic, criterion: Criterion, menu: Menu, starts: Sequence[Subset], width: int
) -> list[tuple[float, Subset]]:
    owners, unit = menu.owners, quadratic.unit
    firsts = np.flatnonzero(np.diff(owners, prepend=-1))
    ends, moments = np.append(firsts[1:], len(owners)), unit @ quadratic.target
    products = cache(lambda column: unit @ unit[column])
    total = quadratic.rest + quadratic.target @ quadratic.target
    by_size: dict[int, dict[frozenset[int], tuple[float, Subset]]] = {}
    expanded: set[Subset] = set()

    def note(score: float, columns: Iterable[int]) -> None:
        subset = tuple(sorted(columns))
        table, terms = by_size.setdefault(len(subset), {}), frozenset(owners[[*subset]].tolist())
        if subset not in expanded and (terms not in table or score < table[terms][0]):
            table[terms] = float(score), subset

    def neighbours(subset: Subset) -> Iterator[tuple[float, Iterable[int]]]:
        chosen, held = [*subset], owners[[*subset]]
        cross = np.reshape([products(column) for column in subset], (len(subset), len(owners)))
        inverse = np.linalg.inv(cross[:, chosen] + np.diag(quadratic.ridge[chosen]))
        solution, mimic = inverse @ moments[chosen], inverse @ cross
        # The first row keeps every column of the subset, and each further one leaves one out.
        alone = 1 / np.maximum(np.diag(inverse), 1e-300)
        squares = total - solution @ moments[chosen] + np.append(0, solution**2 * alone)
        mimic, lost = np.vstack([0 * moments, mimic]), np.append(0, alone)[:, None]
        slopes = moments - solution @ cross + mimic * np.append(0, solution)[:, None] * lost
        novelty = 1 + quadratic.ridge - np.sum(cross * mimic[1:], axis=0) + mimic**2 * lost
        slopes[:, chosen] = 0
        gains = np.where(novelty > _LEAST_NOVELTY, slopes**2 / np.abs(novelty + 1e-300), 0)
        prices = menu.prices[held].sum() - np.append(0, menu.prices[held])
        best = np.maximum.reduceat(gains, firsts, axis=1) if len(owners) else gains
        scores = criterion(squares[:, None] - best) + prices[:, None] + menu.prices
        clashes = menu.clashes[held].sum(axis=0) - np.vstack([0 * menu.prices, menu.clashes[held]])
        kept = np.append(False, menu.required[held])
        drops_required = kept[:, None] & (np.append(-1, held)[:, None] != owners[firsts])
        scores[(clashes > 0) | drops_required] = np.inf
        rests = [subset, *(subset[:i] + subset[i + 1 :] for i in range(len(subset)))]
        for row in np.flatnonzero(~kept):
            yield criterion(squares[row]) + prices[row], rests[row]
        additions = np.argsort(scores[0])[:width]
        swaps = len(firsts) + np.argsort(scores[1:], axis=None)[: 2 * width]
        for row, term in zip(*np.divmod([*additions, *swaps], max(len(firsts), 1))):
            if np.isfinite(scores[row, term]):
                column = firsts[term] + gains[row, firsts[term] : ends[term]].argmax()
                yield scores[row, term], (*rests[row], int(column))

    def score(subset: Subset) -> float:
        return criterion(quadratic.solve(subset)[0]) + menu.prices[owners[[*subset]]].sum()

    for start in ((), *starts):
        missing = np.setdiff1d(np.flatnonzero(menu.required), owners[[*start]])
        subset = (*start, *firsts[missing].tolist())
        note(score(subset), subset)
    for _ in range(60):
        longest = len(min(min(table.values()) for table in by_size.values())[1]) + _BEYOND
        beams = (sorted(t.values())[: width if n <= longest else 1] for n, t in by_size.items())
        if not (fresh := [s for beam in beams for _, s in beam if s not in expanded]):
            break
        for subset in fresh:
            expanded.add(subset)
            # Where columns nearly depend on each other, the updates lose their digits.
            by_size[len(subset)][frozenset(owners[[*subset]].tolist())] = score(subset), subset
            for found, columns in neighbours(subset):
                if len(columns := tuple(columns)) < max(longest + 1, len(subset)):
                    note(found, columns)
    return sorted(entry for table in by_size.values() for entry in table.values())
