"""A physics-informed network (Raissi, Perdikaris and Karniadakis, 2019)."""

from collections.abc import Mapping

import jax.numpy as jnp
import sympy
from flax import nnx
from jax import Array

import percnn_jax as pj
from experiments.baselines.coordinate_net import LEARNING_RATE, Batch, CoordinateNet, Jet, Snapshots
from experiments.baselines.training import Budget, Cost, train


class PINN(nnx.Module):
    def __init__(self, solution: CoordinateNet, start: Mapping[str, float], identify: bool) -> None:
        self.solution, self.start = solution, tuple(start.items())
        # Coefficients differ by orders of magnitude, so their logarithms are learned.
        self.log_factors = nnx.Param(jnp.zeros(len(start))) if identify else None

    @property
    def coefficients(self) -> dict[str, Array | float]:
        if self.log_factors is None:
            return dict(self.start)
        factors = jnp.exp(self.log_factors[...])
        return {name: value * factor for (name, value), factor in zip(self.start, factors)}


def fit(
    pde: pj.PDE,
    params: Mapping[str, float],
    snapshots: Snapshots,
    end: float,
    budget: Budget,
    *,
    identify: bool = False,
    seed: int = 0,
) -> tuple[PINN, Cost]:
    """Match the `snapshots`, and obey the equation up to `end`. `identify` frees its `params`."""
    network = PINN(CoordinateNet(snapshots, end, nnx.Rngs(seed)), params, identify)

    def loss(network: PINN, batch: Batch) -> Array:
        solution = network.solution
        jet = solution.collocate(batch)
        residuals = (jet.rate - _rates(pde, network.coefficients, jet)) / solution.rate_scale
        return solution.misfit(batch) + jnp.mean(residuals**2)

    return network, train(network, loss, snapshots.draw, budget, LEARNING_RATE, seed)


def _rates(pde: pj.PDE, params: Mapping[str, Array | float], jet: Jet) -> Array:
    """The right-hand side, with the network's derivatives in place of stencils."""
    known = {**params, **dict(zip(pde.fields, jet.value.T))}
    for axis, slope in zip("xyz", jet.slopes):
        known |= {f"{field}_{axis}": column for field, column in zip(pde.fields, slope.T)}
    known |= {f"lap({field})": column for field, column in zip(pde.fields, sum(jet.curvatures).T)}

    def value(rate: sympy.Expr) -> Array:
        leaves = [*rate.atoms(sympy.Function), *rate.free_symbols]
        function = sympy.lambdify(leaves, rate, "jax", dummify=True)
        return function(*(known[str(leaf)] for leaf in leaves))

    return jnp.stack([*map(value, pde.equations.values())], axis=1)
