"""The inverse problem as a pure function, for your own optimiser or sampler."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Float

from percnn_jax._data.measurements import Data
from percnn_jax._errors import FitError, InputError
from percnn_jax._guess.function import from_function
from percnn_jax._guess.polynomial import diffusivity
from percnn_jax._model.wanted import WHITE
from percnn_jax._numerics.grid import Grid
from percnn_jax._numerics.promotion import standard_promotion
from percnn_jax._numerics.weights import is_linen, is_module
from percnn_jax._posterior.devices import in_double, precision
from percnn_jax._posterior.posterior import squares
from percnn_jax._posterior.record import PerField
from percnn_jax._posterior.unknowns import Latent, Params, States, Vector
from percnn_jax._results.result import Result
from percnn_jax._search.estimate import Estimate
from percnn_jax._search.rounds import Guess, polish, refit, surviving
from percnn_jax._search.search import search
from percnn_jax._search.stepping import laplacian_radius, plan_steps
from percnn_jax._search.weighing import with_stated_errors
from percnn_jax._solver.laplace import MOST_INTEGRATED, marginal_loss
from percnn_jax._solver.minimise import minimise
from percnn_jax._solver.monitor import Monitor
from percnn_jax._solver.preconditioner import precondition
from percnn_jax._symbolic.pde import PDE
from percnn_jax._tasks.findings.intervals import Intervals
from percnn_jax._tasks.findings.outcome import outcome
from percnn_jax._tasks.settle import examined
from percnn_jax._tasks.starts import is_pi_block
from percnn_jax._tasks.stated.apparatus import Apparatus
from percnn_jax._tasks.stated.problems import posed
from percnn_jax._tasks.stated.run import Settings
from percnn_jax._tasks.stated.statement import Statement


def posterior(
    data: Data,
    rhs: Any,
    *,
    params: Any = None,
    refine: int = 1,
    order: int = 4,
    mesh: Mesh | None = None,
    **known: Any,
) -> "InverseProblem":
    """State `identify`'s least-squares problem, in JAX's current precision, and leave it unsolved.

    Args:
        data: The measurements.
        rhs: Equation text or a `PDE`; any pure function `rhs(params, u, t)`; a `PiBlock`; a
            Flax module that maps a state `(field, *space)` to its rate; or a sum of these.
        params: The first guess of the parameters, as any pytree of arrays. Equation text needs
            none, and a module brings its own.
        refine, order, mesh: As for `fit`.
        **known: `points`, `varying`, `initial`, `start_time`, `sigma`, `sampling` and `observe`,
            and with equation text `guess`, `bounds` and `fixed`, as for `identify`.

    With the `data` of `Data`'s example:

    >>> problem = pj.posterior(data, "u_t = D*lap(u)")
    >>> params, _ = problem.unknowns(problem.minimise())
    >>> round(float(params["D"]), 2)
    0.2
    """
    text = rhs.equations if isinstance(rhs, PDE) else rhs
    if known.setdefault("errors", "white") != "white":
        raise InputError("A posterior has white noise. For other errors, use identify.")
    known |= {"refine": refine, "order": order}
    if callable(text) and (named := known.keys() & {"guess", "bounds", "fixed"}):
        raise InputError(f"{', '.join(named)} needs equation text. Build it into your function.")
    if named := known.keys() & {"prior", "random", "derive"}:
        raise InputError(
            f"A posterior takes no {', '.join(named)}. Use identify, or your own loss."
        )
    known |= {"steady": True} if isinstance(rhs, PDE) and rhs._steady else {}
    statement = None if callable(text) else Statement(text, **{"guess": params} | known)
    apparatus = statement.apparatus if statement else Apparatus(**known)
    if apparatus.refine == "auto":
        raise InputError("A posterior has one grid. Give refine a number.")
    setup = statement.set_up(data, mesh) if statement else apparatus.set_up("identify", data, mesh)
    if setup.spare:
        raise InputError("A posterior takes one measured quantity for each field. Use identify.")
    # z must keep its shape, so the record is never cut into time windows.
    setup = replace(setup, window=len(data.t) + 1)
    with precision(in_double()):
        if statement:
            return InverseProblem(statement.beginning(setup).starts(Monitor()), statement.settings)
        if params is None and is_module(rhs) and not (is_linen(rhs) or is_pi_block(rhs)):
            from flax import nnx

            params = nnx.state(rhs, nnx.Param)  # So that its names end in `.value`.
        guesses = posed(apparatus, setup, [(from_function(setup, rhs, params), None)])
        return InverseProblem(list(guesses), apparatus.settings)


class InverseProblem:
    """What `posterior` returns.

    Attributes:
        initial: The first guess z: a pytree of arrays, which holds every unknown. Its coordinates
            are centred there, and scaled so that the loss has a curvature of about one.
        grid: The model's grid.
    """

    def __init__(self, guesses: Sequence[Guess], settings: Settings) -> None:
        record = guesses[0][0].setup.record
        fits = [fit for guess in guesses if (fit := surviving(guess, record.intervals, whole=True))]
        if not fits:
            raise FitError("The first guess blows up within the record. Give weaker params.")
        first = min(fits, key=lambda fit: fit.misfit)
        first = with_stated_errors(first)
        problem, setup = first.problem, first.problem.setup

        # The time step is fixed from here on, so it allows for a far stiffer solution.
        accuracy = max(np.min(record.noise / record.scale) / np.sqrt(record.counts.sum()), 1e-5)
        plan = plan_steps(problem, first.z, first.horizon, first.plan.cheap, accuracy) or first.plan
        typical = 4 * diffusivity(setup) * laplacian_radius(setup.grid)
        self._scheme = replace(plan.fine, radius=max(2 * plan.fine.radius, typical))
        self._posterior = setup.devices.put(
            replace(
                replace(first, validating=False).posterior,
                dynamics=problem.dynamics(self._scheme, first.horizon, reversible=True),
                noise=record.per_field(record.noise),
                defect=np.zeros(record.values.shape),
            )
        )
        unknowns = problem.unknowns
        inf = np.full(first.z.weights.shape, np.inf)
        free = replace(unknowns, weights=replace(unknowns.weights, lower=-inf, upper=inf))
        self._scale = precondition(
            replace(self._posterior, unknowns=setup.devices.put(free)), first.z
        )[0]
        self._first, self._guesses, self._settings = first, guesses, settings
        self._double, self._monitor = in_double(), Monitor()
        self.initial: Latent = optax.tree.zeros_like(first.z)
        self.grid: Grid = setup.grid

    @standard_promotion()
    def loss(self, z: Latent) -> Float[Array, ""]:
        """The negative log posterior, up to a constant. It is infinite where the model blows up.

        Each field's noise level is integrated out, under Jeffreys' prior.
        """
        posterior, record = self._posterior, self._first.record
        raw = optax.tree.add(self._first.z, self._scale(z))
        latent = posterior.unknowns.project(raw)
        residuals = jnp.moveaxis(posterior.residuals(posterior.signal(latent)), 2, 0)
        variance = jax.vmap(squares)(residuals) / np.maximum(record.counts, 1)
        floor = (record.finest * record.scale / record.noise) ** 2
        beyond = self._scale.inverse(optax.tree.sub(raw, latent))  # Leads back into the bounds.
        loss = (jnp.sum(record.counts * jnp.log(variance + floor)) + squares((latent, beyond))) / 2
        return jnp.where(jnp.isnan(loss), jnp.inf, loss)

    @standard_promotion()
    def unknowns(self, z: Latent) -> tuple[Params, States]:
        """The parameters by name, and each trajectory's initial state. It is pure too."""
        return self._posterior.unknowns(self._latent(z))

    def minimise(self) -> Latent:
        """The z of least loss, by the solver that `identify` uses."""
        first, monitor = self._first, self._monitor
        with precision(self._double):
            fit = polish(search(self._guesses, [], monitor), monitor, tolerance=0.25, rounds=3)
            if (weighed := with_stated_errors(fit)) is not fit:
                fit = refit(weighed, monitor, rounds=2)
            # Another first guess may have won, with other typical sizes.
            own, other = first.problem.unknowns, fit.problem.unknowns
            ratios = {n: other.fields[n].amplitude / own.fields[n].amplitude for n in own.links}
            fields = {name: ratios.get(name, 1) * z for name, z in fit.z.fields.items()}
            z = Latent(other.weights.basis / own.weights.basis * fit.z.weights, fields)
            return self._scale.inverse(optax.tree.sub(z, first.z))

    def marginal(self) -> Callable[[Vector], Float[Array, ""]]:
        """The loss of `z.weights` alone, with the initial state and any functions integrated out.

        It is pure too. Unlike `loss`, it does not favour slow dynamics. It runs `minimise` once,
        for the noise levels and for a state from which to find the most probable one.
        """
        if (count := optax.tree.size(self.initial.fields)) > MOST_INTEGRATED:
            raise InputError(
                f"The marginal loss integrates out at most {MOST_INTEGRATED:,} unknowns, and this "
                f"problem has {count:,}. Use loss, fewer points, or identify."
            )
        best = self.minimise()
        noise = self._first.record.per_field(self._noise(best))
        posterior = replace(self._posterior, noise=self._posterior.devices.put(noise))

        @standard_promotion()
        def loss(weights: Vector) -> Float[Array, ""]:
            raw = optax.tree.add(self._first.z, self._scale(best._replace(weights=weights)))
            latent = posterior.unknowns.project(raw)
            beyond = self._scale.inverse(optax.tree.sub(raw, latent))
            total = marginal_loss(posterior, latent) + squares(beyond) / 2
            return jnp.where(jnp.isnan(total), jnp.inf, total)

        return loss

    def result(self, z: Latent) -> Result:
        """The model at z, with warnings, and with intervals if all parameters are numbers."""
        problem, horizon = self._first.problem, self._first.horizon
        with precision(self._double):
            z = self._latent(z)
            plan = plan_steps(problem, z, horizon, self._first.plan.cheap, 1e-5)
            if not plan or plan.summary.finite < horizon:
                raise FitError("The model blows up at this z. Pass one whose loss is finite.")
            fit = Estimate(problem, z, horizon, plan, validating=False)
            nearby = minimise(fit.solver, fit.posterior, z, Monitor(), 20, 0.25)
            fit = replace(fit, freedom=nearby.freedom)
            better, spans, doubts = replace(fit, z=nearby.z).values, {}, []
            if len(fit.values) == z.weights.size:
                intervals = Intervals(fit)
                spans = intervals.around(fit)
                doubts = intervals.determinacy.doubts(stated=self._settings.get("bounds", ()))
            outside = any(not low <= better[name] <= high for name, (low, high) in spans.items())
            # A draw from the posterior lies above its minimum by about half the count of unknowns.
            if outside or nearby.gain > optax.tree.size(z):
                doubts.append(
                    f"This z is not the minimum: a few more steps lower the loss by "
                    f"{nearby.gain:.3g}. Optimise further, or use minimise()."
                )
            findings: Any = {"coefficients": fit.values | self._settings.get("fixed", {})}
            findings |= {"intervals": spans, "warnings": doubts}
            settled = examined(fit, WHITE, Monitor())
            return outcome("identify", settled, self._settings, self._monitor, **findings)

    def _noise(self, z: Latent) -> PerField:
        with precision(self._double):
            fit = replace(self._first, z=self._latent(z), validating=False)
            return refit(fit, Monitor()).noise

    def _latent(self, z: Latent) -> Latent:
        return self._posterior.unknowns.project(optax.tree.add(self._first.z, self._scale(z)))
