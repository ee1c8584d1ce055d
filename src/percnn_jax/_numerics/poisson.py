"""Poisson's equation on a box, by diagonalising along each axis (Lynch, Rice and Thomas, 1964)."""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from percnn_jax._errors import InputError
from percnn_jax._numerics import operators
from percnn_jax._numerics.boundaries import Sides, Wall, Walls
from percnn_jax._numerics.faces import Axis, Points
from percnn_jax._numerics.grid import Grid, axes_of, set_wall
from percnn_jax._numerics.stencils import difference


class Modes(NamedTuple):
    """Of the Laplacian's part along one walled axis, without the points that a wall holds."""

    eigenvalues: Float[np.ndarray, " mode"]
    analysis: Float[np.ndarray, "mode point"]
    synthesis: Float[np.ndarray, "point mode"]


def inverse_laplacian(grid: Grid, source: Points, walls: Walls) -> Points:
    """Where no wall fixes its level, it has a mean of zero, and the source's mean is left out."""
    sides = [wall for pair in walls.sides for wall in pair or ()]
    plain = all(isinstance(w.a, float) and isinstance(w.b, float) and not w.clamps for w in sides)
    if grid.mask is not None or not plain:
        raise InputError(
            "invlap needs a grid with no mask, and one condition on each wall. In robin(a, b, "
            "value), only the value may be an expression."
        )
    axes, lift = axes_of(grid), jnp.zeros_like(source)
    for index, pair in enumerate(walls.sides if grid.wall == "point" else ()):
        for side, wall in enumerate(pair or ()):
            if wall.fixes_value:
                value = jnp.asarray(wall.value / wall.a, source.dtype)
                lift = set_wall(grid, lift, index, side, value)
    waves = source - operators.laplacian(axes, lift, walls) if sides else source

    pairs = zip(axes, map(operators.homogeneous, walls.sides))
    walled = {axis.index: _modes(axis, pair) for axis, pair in pairs if pair}
    wrapped = [axis.index for axis in axes if axis.periodic]
    eigenvalues = np.zeros(())
    for axis in axes:
        part = walled[axis.index].eigenvalues if axis.index in walled else _symbol(axis, wrapped)
        eigenvalues = eigenvalues + axis.along(part)
    if not any(wall.a for wall in sides):
        eigenvalues.flat[np.abs(eigenvalues).argmin()] = np.inf

    for index, modes in walled.items():
        waves = _along(modes.analysis, waves, index)
    inverse = (1 / eigenvalues).astype(source.dtype)
    if wrapped:
        shape = [grid.shape[index] for index in wrapped]
        waves = jnp.fft.irfftn(inverse * jnp.fft.rfftn(waves, axes=wrapped), shape, wrapped)
    else:
        waves = inverse * waves
    for index, modes in walled.items():
        waves = _along(modes.synthesis, waves, index)
    return lift + waves


def _symbol(axis: Axis, wrapped: list[int]) -> Float[np.ndarray, " mode"]:
    """Laid out as `rfftn` does over the `wrapped` axes."""
    stencil = difference(2, axis.order, -1, axis.size, axis.spacing, None, axis.wall)
    half = stencil.symbol((axis.size,)).real
    index = np.arange(axis.size)
    return half if axis.index == wrapped[-1] else half[np.minimum(index, axis.size - index)]


@cache
def _modes(axis: Axis, sides: tuple[Wall, Wall]) -> Modes:
    everywhere: tuple[Sides, ...] = (sides,) * -axis.index
    units = np.eye(axis.size).reshape(axis.size, axis.size, *[1] * (-1 - axis.index))
    with jax.ensure_compile_time_eval():
        images = operators.laplacian([axis], jnp.asarray(units), Walls(everywhere))
    free = np.ones(axis.size, bool)
    free[[0, -1]] = [not (axis.wall == "point" and wall.fixes_value) for wall in sides]
    matrix = np.asarray(images, float).reshape(axis.size, axis.size).T
    eigenvalues, vectors = np.linalg.eig(matrix[np.ix_(free, free)])
    spread = np.eye(axis.size)[:, free]
    return Modes(eigenvalues.real, np.linalg.solve(vectors.real, spread.T), spread @ vectors.real)


def _along(matrix: np.ndarray, u: Array, axis: int) -> Array:
    product = jnp.tensordot(u, matrix.astype(u.dtype), (axis, 1), precision="highest")
    return jnp.moveaxis(product, -1, axis)
