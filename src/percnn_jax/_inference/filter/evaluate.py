"""The marginal likelihood of a linearised experiment, and what is needed to raise it.

The coefficients enter linearly here, so they are integrated out too. That is the restricted
likelihood of Patterson and Thompson (1971), which does not let them shrink the sizes.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from jaxtyping import Bool, Float

from percnn_jax._inference.filter import kalman
from percnn_jax._inference.filter.blocks import block_program, blocks, joined
from percnn_jax._inference.filter.chain import Chain, Diagonals
from percnn_jax._inference.filter.kalman import Seam
from percnn_jax._inference.filter.linearised import Linearised
from percnn_jax._inference.sizing import Logs
from percnn_jax._model.noise import Values
from percnn_jax._model.sizes import Sizes
from percnn_jax._posterior.programs import brief_program

Coefficients = Float[Any, " coefficient"]
System = Float[Any, "coefficient+1 coefficient+1"]
"""A triangle for which the squared innovations are `|system @ (*step, 1)|²`."""


class Limits(NamedTuple):
    """On the coefficients' latents."""

    lower: Coefficients
    upper: Coefficients
    stride: Coefficients
    """Where the data say little, a step is no longer than about this."""

    def holding(self, held: Bool[Any, " coefficient"], z: Coefficients | float) -> "Limits":
        lower, upper = np.where(held, z, [self.lower, self.upper])
        return self._replace(lower=lower, upper=upper)


class Evaluation(NamedTuple):
    loss: Float[Any, ""]
    """-log p(readings), but for constants and the priors of the sizes."""
    occam: Float[Any, ""]
    """The coefficients' part in that."""
    step: Coefficients
    root: Float[Any, "coefficient coefficient"]
    """Of the coefficients' precision."""
    traces: Logs
    squares: Logs
    """The loss has the gradient `traces - squares`. For a scale, they are the degrees of freedom
    that its part takes, and the sum of its squared amplitudes."""
    information: Float[Any, "size size"]
    """The average information (Gilmour, Thompson and Cullis, 1995)."""
    coupling: Float[Any, "coefficient size"]
    """The loss's mixed derivative."""
    shares: Float[Any, "coefficient size"]
    """The derivative of the logarithm of each coefficient's standard error."""
    starts: Float[Any, "step field point"]
    fields: Float[Any, "step field point"]
    edges: Float[Any, "step edge 3"]
    """These three are most probable after the step, as distances from the path."""
    filtered: Float[Any, "step field point"]
    gain: Values
    freedom: Values
    patterns: dict[str, Values]
    innovations: Values
    residuals: Values
    """The readings less their most probable value without noise."""
    predicted: Values
    spreads: Values
    """The mean and variance of each reading, given all others."""
    systems: Float[Any, "block coefficient+1 coefficient+1"] | None = None
    """Of a long record: the `System` of each block, given those before it."""


_SUMMED = "traces", "squares", "information", "coupling", "shares"
_BY_STEP = Evaluation._fields[Evaluation._fields.index("starts") : -1]


def named(model: Linearised, logs: Logs) -> Sizes:
    return dict(zip((size.name for size in model.sizes), jnp.exp(logs)))


def chain_of(model: Linearised, logs: Logs) -> Chain:
    return Chain(model.matrices(model.steps.jacobians), model.diagonals(named(model, logs)))


def evaluated(model: Linearised, logs: Logs, z: Coefficients, limits: Limits) -> Evaluation:
    """`evaluate`, for a record of any length.

    The filter runs through a long one, and keeps only its state between the blocks. Each block is
    then filtered again and smoothed, from the last to the first.
    """
    count = len(model.steps.span)
    if len(cut := blocks(count)) == 1:
        return jax.device_get(evaluate(model, logs, z, limits))
    seams, systems, loss = [Seam.empty(1 + len(z), model.states)], [], 0.0
    for block in cut:
        seam, rows, determinant = _filtered(model.block(block), logs, seams[-1])
        seams.append(seam)
        systems.append(np.asarray(rows, float))
        loss += float(determinant)
    prior = np.column_stack([np.eye(len(z)), z])
    system: Any = np.linalg.qr(np.vstack([*systems, prior]), mode="r")

    after, results = Seam.empty(1 + 2 * len(z), model.states), list[Any]()
    for block, before in zip(cut[::-1], seams[-2::-1]):
        *result, after = _smoothed(model.block(block), logs, z, limits, before, after, system)
        results.insert(0, jax.device_get(result))
    pieces, forces, moves = zip(*results)
    found: Any = {name: sum(getattr(piece, name) for piece in pieces) for name in _SUMMED}
    found |= {name: joined((getattr(own, name) for own in pieces), count) for name in _BY_STEP}
    step, occam, squares, information = jax.device_get(
        _concluded(system, sum(forces), z, limits, found["information"], found["coupling"])
    )
    further = system[:-1, :-1] @ step
    for name, rows in joined(moves, count).items():
        found[name] += np.tensordot(further, rows, (0, 1))
    found |= {"information": information, "systems": np.array(systems)}
    loss += occam + squares / 2 + sum(forces) @ step
    return Evaluation(loss, occam, step, system[:-1, :-1], **found)


@brief_program
def evaluate(model: Linearised, logs: Logs, z: Coefficients, limits: Limits) -> Evaluation:
    seams = (Seam.empty(1 + rows, model.states) for rows in (len(z), 2 * len(z)))
    found = _evaluate(model, logs, z, limits, *seams)[0]
    return found._replace(information=_restricted(found.information, found.coupling, found.root))


@block_program
def _filtered(model: Linearised, logs: Logs, before: Seam) -> tuple[Seam, System, Array]:
    """Where one block ends, its system, and the rest of its loss."""
    chain = chain_of(model, logs)
    factors = kalman.factorise(chain, before.square)
    innovations, states = kalman.whiten(chain, factors, model.forcing(), before.rows)
    seam = Seam(factors.covariances[-1], states[-1])
    return seam, _system(kalman.flat(innovations)), factors.half_log_determinant - model.constant


@brief_program
def _concluded(
    system: System, force: Array, z: Array, limits: Limits, information: Array, coupling: Array
) -> tuple[Array, Array, Array, Array]:
    """From all blocks: the step, `occam`, the squared innovations and the information."""
    step, root = _bounded_step(system, force, z, limits), system[:-1, :-1]
    squares = jnp.sum((system @ jnp.append(step, 1)) ** 2) - jnp.sum((z + step) ** 2)
    return step, _occam(root, z + step), squares, _restricted(information, coupling, root)


def _evaluate(
    model: Linearised,
    logs: Logs,
    z: Coefficients,
    limits: Limits,
    entry: Seam,
    after: Seam,
    system: System | None = None,
) -> tuple[Evaluation, Coefficients, dict[str, Array], Seam]:
    """Of one block. Also the determinant's pull on the coefficients; how the path moves with
    `root @ step`, on axis 1; and the seam before the block.

    A `system` is that of a whole long record. That is smoothed before any step, which lets the pull
    make up for the path's distance from the mode. Each reading adds to that error of the gradient.
    """

    def diagonals(logs: Logs) -> tuple[Diagonals, Diagonals]:
        return (model.diagonals(named(model, logs)),) * 2

    # The derivatives of the diagonals have the axes (step, entry, size).
    slopes, own = jax.jacfwd(diagonals, has_aux=True)(logs)
    matrices, pull_back = jax.vjp(model.matrices, model.steps.jacobians)
    chain = Chain(matrices, own)
    factors = kalman.factorise(chain, entry.square)
    determinant, precision = kalman.determinant_gradient(chain, factors, entry.square, after.square)
    traces = sum(map(partial(jnp.einsum, "ke,kes->s"), determinant.diagonals, slopes))
    (on_jacobians,) = pull_back(determinant.matrices)
    bent = jax.tree.leaves(jax.tree.map(_contracted, on_jacobians, model.bends))
    unbent = len(z) - len(bent[0])
    force = jnp.pad(jnp.stack(bent).sum(axis=0), (0, unbent))

    # The first row is the misfit, and each other is the effect of one coefficient.
    whitened = kalman.whiten(chain, factors, model.forcing(), entry.rows)
    rows, identity = kalman.flat(whitened[0]), jnp.eye(len(z), dtype=z.dtype)
    if alone := system is None:
        system = _system(jnp.hstack([rows, jnp.vstack([z, identity])]))
    assert system is not None
    root, step = system[:-1, :-1], _bounded_step(system, force, z, limits) if alone else 0 * z
    inverse = solve_triangular(root, identity)

    # Beside the misfit after that step, the directions in which the coefficients are uncertain.
    errors = inverse @ inverse.T / jnp.linalg.norm(inverse, axis=1, keepdims=True)
    mixtures = jnp.pad(jnp.vstack([step, inverse.T, errors]), [(0, 0), (1, 0)]).at[0, 0].set(1)
    innovations, filtered = (mixtures @ array for array in whitened)
    states, pulls, first = kalman.smooth(chain, factors, innovations, filtered, after.rows)
    origin = mixtures @ entry.rows - first @ entry.square
    kicks, renewals, noise, before = kalman.pulls_on_sources(chain, states, pulls, origin)
    falls = Diagonals(kicks**2 / 2, renewals**2 / 2, noise**2 / 2, -renewals * before)
    by_size = jnp.stack([*map(partial(jnp.einsum, "kre,kes->rs"), falls, slopes)]).sum(axis=0)
    squares, restricted, shares = jnp.split(by_size, [1, 1 + len(z)])

    # What each size does to the readings, if the standardised amplitudes stay as they are.
    # That only guides the search and widens the intervals, so it is not carried across blocks.
    moves = [-pull[:, :1] * slope.mT / 2 for pull, slope in zip((kicks, renewals, noise), slopes)]
    moves[1] += before[:, :1] * slopes.persistence.mT
    columns = kalman.flat(kalman.whiten(chain, factors, kalman.forced(chain, *moves))[0])

    weights, precisions = model.values(noise[:, 0]), 2 * model.values(determinant.diagonals.noise)
    occam = _occam(root, z + step)
    fields, edges = model.sample(states[:, : 1 + len(z)])
    starts = jax.vmap(model.starts, 1, 1)(-own.kicks[:, None] * kicks[:, : 1 + len(z)])
    found = Evaluation(
        loss=factors.half_log_determinant
        + occam
        + jnp.sum(innovations[:, 0] ** 2) / 2
        - model.constant,
        occam=occam,
        step=step,
        root=root,
        traces=traces - restricted.sum(axis=0),
        squares=squares[0],
        information=2 * columns @ columns.T,
        coupling=2 * rows[1:] @ columns.T,
        shares=shares,
        starts=model.steps.mean + starts[:, 0],
        fields=fields[:, 0],
        edges=edges[:, 0],
        filtered=model.sample(filtered[:, 0])[0],
        gain=model.gain(states[:, 0]),
        freedom=(on_jacobians.reading * model.steps.jacobians.reading).sum(axis=(1, 2)),
        patterns=model.patterns(states[:, 0]),
        innovations=-model.values(innovations[:, 0]),
        residuals=-model.values(own.noise) * weights,
        predicted=model.noise.targets + weights / precisions,
        spreads=1 / precisions - model.noise.doubts,
    )
    if not alone:
        earlier = jnp.vstack([origin[0], states[:-1, 0]])
        changes = model.bent(found.starts, earlier, states[:, 0])
        force += jnp.pad(sum(map(_contracted, (own[:, 0] for own in pulls), changes)), (0, unbent))
    follows = {"starts": starts[:, 1:], "fields": fields[:, 1:], "edges": edges[:, 1:]}
    return found, force, follows, Seam(precision, first)


_smoothed = block_program(_evaluate)


def _system(rows: Float[Array, "row entry"]) -> System:
    return jnp.linalg.qr(jnp.roll(rows, -1, axis=0).T, mode="r")


def _occam(root: Array, z: Array) -> Array:
    return jnp.log(jnp.abs(jnp.diag(root))).sum() + jnp.sum(z**2) / 2


def _restricted(information: Array, coupling: Array, root: Array) -> Array:
    """Less what the coefficients can undo."""
    undone = solve_triangular(root, coupling, trans=1)
    return information - undone.T @ undone / 2


def _contracted(gradient: Array, bends: Array) -> Array:
    return jnp.tensordot(jnp.moveaxis(bends, 1, 0), gradient, gradient.ndim)


def _bounded_step(system: System, force: Array, z: Array, limits: Limits) -> Coefficients:
    """The least loss within the limits. What would cross one is held on it."""
    root = system[:-1, :-1]
    target = system[:-1, -1] + solve_triangular(root, force, trans=1)

    def solved(_: int, carry: tuple[Array, Bool[Array, " coefficient"]]) -> tuple[Array, Array]:
        step, held = carry
        fixed = jnp.where(held, step, 0)
        brake = jnp.eye(len(z), len(z) + 1, dtype=z.dtype) / limits.stride[:, None]
        rows = jnp.column_stack([jnp.where(held, 0, root), target + root @ fixed])
        factor = jnp.linalg.qr(jnp.vstack([rows, brake]), mode="r")[:-1]
        free = fixed - solve_triangular(factor[:, :-1], factor[:, -1])
        step = jnp.clip(free, limits.lower - z, limits.upper - z)
        return step, held | (step != free)

    return jax.lax.fori_loop(0, 3, solved, (jnp.zeros_like(z), jnp.zeros(len(z), bool)))[0]
