"""The terms that discovery may use, and the price of each."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, compress, groupby

import numpy as np
import sympy
from scipy import ndimage

from percnn_jax._discovery.origins import about, origins_of
from percnn_jax._errors import InputError
from percnn_jax._guess.ansatz import Terms, system
from percnn_jax._numerics.grid import has_stencils
from percnn_jax._posterior.setup import Setup
from percnn_jax._symbolic.calculus import derivative_order
from percnn_jax._symbolic.families import STANDARD, Context, Range, Term, damping, grown
from percnn_jax._symbolic.names import POSITION, lap
from percnn_jax._symbolic.subsets import Criterion, Menu

_PROBES = 3


@dataclass(frozen=True, eq=False)
class Library:
    terms: tuple[Term, ...]
    """All that can be evaluated, family by family."""
    allowed: frozenset[Term]
    required: frozenset[Term]
    ranges: Mapping[str, Range]
    barred: frozenset[Term] = frozenset()
    exclusive: frozenset[Term] = frozenset()
    """Of these, an equation holds one at most."""

    @classmethod
    def of(
        cls,
        setup: Setup,
        standard: Terms,
        known: Terms,
        drivers: Sequence[str],
        admits: Callable[[Term], bool],
    ) -> "Library":
        """From the terms of each ordinary field. It grows by those that it `admits`."""
        ranges, rates = _ranges(setup), setup.record.rates
        spans, origins = {sympy.Symbol(f): span for f, span in ranges.items()}, origins_of(setup)
        spans |= {u: Range(*(end - float(zero) for end in spans[u])) for u, zero in origins.items()}
        spatial = {
            sympy.Symbol(name): bool({*"xyz"} & {*setup.inputs[name].arguments}) for name in drivers
        }
        grid = setup.grid
        lengths = zip(POSITION, np.multiply(grid.shape, grid.spacing).tolist())
        given = spans, grid.ndim, spatial, dict(compress(lengths, grid.periodic))
        contexts = {f: Context(u, *given) for f, u in zip(changing(setup), spans)}
        base = [Term(f, each) for f, own in zip(contexts, standard) for each in own]
        base += [Term(f, each) for f in rates for each in damping(contexts[f].u)]
        moved = (
            replace(
                term,
                expression=about(term.expression, origins),
                excludes=frozenset(about(other, origins) for other in term.excludes),
            )
            for term in grown(contexts)
        )
        wide = [term for term in moved if term not in base and _can_evaluate(setup, term)]
        required = (Term(f, each) for f, own in zip(contexts, known) for each in own)
        allowed = frozenset([*base, *filter(admits, wide)])
        return cls(tuple(dict.fromkeys([*base, *wide])), allowed, frozenset(required), ranges)

    def with_terms(self, terms: Iterable[Term], *, allowed: bool = True) -> "Library":
        fresh = [term for term in dict.fromkeys(terms) if term not in self._places]
        more = self.allowed.union(fresh if allowed else ())
        return replace(self, terms=(*self.terms, *fresh), allowed=more)

    def without(self, terms: Iterable[Term]) -> "Library":
        """These are not even tested."""
        barred = self.barred.union(terms)
        return replace(self, allowed=self.allowed - barred, barred=barred)

    def own(self, term: Term) -> Term:
        """The equal one here, which knows its family."""
        return self.terms[self._places[term]]

    def ordered(self, terms: Iterable[Term]) -> list[Term]:
        return [self.terms[i] for i in sorted({self._places[term] for term in terms})]

    @cached_property
    def standard(self) -> frozenset[Term]:
        return frozenset(term for term in self.terms if term.family == STANDARD) & self.allowed

    @cached_property
    def probes(self) -> frozenset[Term]:
        """The first few plain terms of each family, which stand for it where tangents are dear."""
        families = groupby(self.terms, lambda term: (term.family, term.field))
        plain = ([term for term in own if term.settings == ((),)] for _, own in families)
        return frozenset(term for own in plain for term in own[:_PROBES])

    @cached_property
    def beyond(self) -> frozenset[Term]:
        """Those that only test whether the library is too narrow."""
        return frozenset(t for t in self.terms if not t.function) - self.allowed - self.barred

    def price(self, term: Term, criterion: Criterion) -> float:
        """It grows with the terms and constants that are tried, up to the end of its family."""
        term = self.own(term)
        return criterion.price(self._tried[term.family], 1 + len(term.settings[0]))

    def menu(self, owners: Sequence[Term], criterion: Criterion) -> Menu:
        """For columns of these terms, of which those that are equal stand together."""
        places = {term: i for i, term in enumerate(dict.fromkeys(owners))}
        exclusive = np.array([term in self.exclusive for term in places], bool)
        clashes = np.eye(len(places), dtype=bool) | np.outer(exclusive, exclusive)
        for term, i in places.items():
            for other in term.excludes:
                if (j := places.get(Term(term.field, other))) is not None:
                    clashes[i, j] = clashes[j, i] = True
        return Menu(
            np.array([places[term] for term in owners], int),
            np.array([self.price(term, criterion) for term in places]),
            clashes,
            np.array([term in self.required for term in places], bool),
        )

    @cached_property
    def _places(self) -> dict[Term, int]:
        return {term: index for index, term in enumerate(self.terms)}

    @cached_property
    def _tried(self) -> dict[str, int]:
        counts = Counter(term.family for term in self.terms for _ in term.settings)
        return dict(zip(counts, accumulate(counts.values())))


def changing(setup: Setup) -> list[int]:
    """For each ordinary field, the index of the one whose rate its equation gives: u, or u_t."""
    rates = {field: rate for rate, field in setup.record.rates.items()}
    return [rates.get(f, f) for f in range(len(setup.ordinary))]


def diffusion_terms(setup: Setup) -> set[Term]:
    """Each ordinary field's own Laplacian."""
    return {Term(f, lap(u)) for f, u in enumerate(sympy.symbols(setup.ordinary))}


def _ranges(setup: Setup) -> dict[str, Range]:
    record, ranges = setup.record, {}
    for f, field in enumerate(setup.ordinary):
        values = record.filled[:, :, f]
        smooth = ndimage.gaussian_filter(values, 0.8, axes=range(2, values.ndim), mode="nearest")
        low, high = float(smooth.min()), float(smooth.max())
        ranges[field] = Range(low, max(high, low + record.scale[f]))
    return ranges


def _can_evaluate(setup: Setup, term: Term) -> bool:
    """Many walls supply too few conditions for a term of higher order."""
    grid = setup.grid
    line = grid.ndim == 1 and grid.mask is None and grid.geometry == "cartesian"
    plain = line or all(has_stencils(grid, field) for field in setup.ordinary)
    if not plain and derivative_order(term.expression, setup.fields) > 2:
        return False
    try:
        system(setup.fields, setup.grid, [term.expression] * len(setup.fields))
    except InputError:
        return False
    return True
