"""Terms that join the equation with a coefficient of zero, so that their effect can be measured."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import sympy
from jaxtyping import Float

from percnn_jax._numerics.grid import conditions
from percnn_jax._symbolic import library
from percnn_jax._symbolic.calculus import derivative_order
from percnn_jax._symbolic.names import lap
from percnn_jax._symbolic.pde import PDE

REACTION, TRANSPORT = "θreaction", "θtransport"


class Amendment(NamedTuple):
    """A change to the equation: the effect of one coefficient, times a shape in time and space."""

    column: int
    """Among the weights, and then the amendments."""
    shape: Float[np.ndarray, "*moment_field_space"] | float
    less: Float[np.ndarray, " weight"] = np.zeros(0)
    """What the weights can do in its place, which is taken off."""


class Term(NamedTuple):
    name: str
    """Of its coefficient."""
    field: str
    expression: sympy.Expr


def simple_terms(pde: PDE) -> list[Term]:
    """What an equation most often lacks."""
    lumped, found = conditions(pde.grid).is_lumped, []
    fields = [f for f in pde.time_orders if pde.equations[f] != 0 or not lumped(f)]
    spread = [field for field in fields if not lumped(field)]
    for field in fields:
        u, slopes = sympy.Symbol(field), library.slopes([field], pde.grid.ndim)
        terms = [*library.monomials(fields, 2), u**3, *library.laplacians(spread), lap(u**2)]
        terms += [*slopes, *library.products([u], slopes)]
        if lumped(field):
            terms = library.monomials([field], 2)
        if pde.time_orders[field] == 2:
            field = f"{field}_t"
            terms.append(sympy.Symbol(field))
        found += [(field, term) for term in terms]
    return [Term(f"θterm{index}", *pair) for index, pair in enumerate(found)]


@lru_cache(maxsize=32)
def amended(pde: PDE) -> tuple[PDE, tuple[str, ...]]:
    """With a factor on all reactions, one on all transport, and the simple terms. Also names."""
    equations, terms = dict(pde.equations), simple_terms(pde)
    for field, order in pde.time_orders.items():
        changing = field + "_t" * (order - 1)
        summands = sympy.Add.make_args(equations[changing])
        for name, moves in ((REACTION, False), (TRANSPORT, True)):
            own = [term for term in summands if bool(derivative_order(term, pde.fields)) == moves]
            equations[changing] += sympy.Symbol(name) * sympy.Add(*own)
    for term in terms:
        equations[term.field] += sympy.Symbol(term.name) * term.expression
    return pde._rewritten(equations), (REACTION, TRANSPORT, *(term.name for term in terms))


def absent_paces(pde: PDE) -> set[str]:
    """Of "reaction" and "transport", those that the equation lacks, and so cannot stray in."""
    factors = {"reaction": REACTION, "transport": TRANSPORT}
    return {pace for pace, name in factors.items() if name not in amended(pde)[0].coefficients}
