"""What `train` lowers, and the time step with which it does.

    loss(params) = mean(((rollout(params, snapshot[k])[j] - snapshot[k + j]) / deviation)²)

A network would learn to undo the error of a long time step, and a coefficient would absorb it.
So the step is shortened whenever that error comes near the misfit.
"""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from percnn_jax._errors import FitError
from percnn_jax._numerics.integrators import Chebyshev, chebyshev, rkc_stages
from percnn_jax._numerics.rhs import Opaque, RightHandSide, summands
from percnn_jax._numerics.rollout import Method
from percnn_jax._numerics.scheme import ACCURATE_STAGES, Scheme
from percnn_jax._posterior.dynamics import spectral_radius
from percnn_jax._posterior.tables import for_trajectory
from percnn_jax._symbolic.pde import PDE, is_fine_diffusion
from percnn_jax._training.loop import Loss
from percnn_jax._training.windows import Errors, Picks, Snapshots, Windows

Params = Mapping[str, Any]

_SAMPLED = 4  # Batches on which a misfit is measured.
_HEADROOM = 1.5  # By this much the model may stiffen before its scheme turns unstable.
_RK4_REACH = 2.6  # The radius of the half disc within which the classical method is stable.
_MOST_EVALUATIONS = 4096  # In one interval.
_GROWTH = 16  # A model that gets this much dearer to step at one go is running away.


class Objective:
    """A model on windows of data.

    Args:
        dt, method: The user's choice, or `None` where it is open.
    """

    def __init__(
        self,
        rhs: RightHandSide,
        windows: Windows,
        batch: int,
        dt: float | None,
        method: Method | None,
    ) -> None:
        self.rhs, self.windows, self.batch = rhs, windows, batch
        self._dt, self._method = dt, method
        self._errors = jax.jit(partial(_errors, rhs), static_argnums=3)
        batches = windows.sample(batch, _SAMPLED)
        surveys = [_survey(windows.snapshots, picks) for picks in batches]
        self._probe, (self._starts, _, size) = batches[0], surveys[0]
        self.change = math.sqrt(np.mean([float(change) ** 2 for _, change, _ in surveys]))
        """The misfit of a model in which nothing changes."""
        self._least_error = max(1e-3 * self.change, 100 * float(size) * jnp.finfo(size.dtype).eps)

    def loss(self, scheme: Scheme) -> Loss:
        """Its one figure is the misfit, which is its root."""
        stepping = (scheme.method, self._steps(scheme), chebyshev(scheme.stages))

        def loss(params: Params, snapshots: Snapshots, picks: Picks) -> tuple[Array, Array]:
            value = jnp.sum(_errors(self.rhs, params, snapshots, picks, *stepping) ** 2)
            return value, jnp.sqrt(value)[None]

        return loss

    def misfit(self, params: Params, scheme: Scheme, windows: Windows | None = None) -> float:
        """On a fixed sample of the training windows, or of these. It is infinite for a blow-up."""
        windows = windows or self.windows
        batches = windows.sample(self.batch, _SAMPLED)
        misfits = [_norm(self._run(params, scheme, windows, picks)) for picks in batches]
        return math.sqrt(np.mean(np.square(np.array(misfits, float))))

    def step_error(self, params: Params, scheme: Scheme) -> tuple[float, bool]:
        """What halving the time step changes, and whether that is too little to matter."""
        run = partial(self._run, params, windows=self.windows, picks=self._probe)
        coarse, fine = run(scheme), run(scheme.finer(2))
        error, misfit = float(_norm(coarse, fine)), float(_norm(fine))
        return error, bool(error <= max(0.2 * misfit, self._least_error) < math.inf)

    def plan(self, params: Params) -> Scheme:
        """The cheapest scheme that is stable and accurate."""
        longest = min(self._dt or math.inf, self.windows.longest)
        scheme = self._cheapest(params, longest, self._radius(params))
        if self._dt is None and self._cost(scheme) > _MOST_EVALUATIONS:
            raise FitError(
                f"The model is too stiff to train: it needs {self._cost(scheme):.3g} evaluations "
                "from one snapshot to the next. Check the sizes of its parameters."
            )
        return self.sharpened(params, scheme)

    def sharpened(self, params: Params, scheme: Scheme) -> Scheme:
        """With steps short enough to be accurate, as far as they can be afforded."""
        first = scheme
        while self._dt is None and not self.step_error(params, scheme)[1]:
            finer = self._cheapest(params, scheme.dt / 2, self._radius(params))
            if not self._affordable(finer, first):
                break
            scheme = finer
        return scheme

    def stabilised(self, params: Params, scheme: Scheme) -> Scheme:
        """This scheme, or one that can be afforded if the model has outgrown it."""
        if self._dt and self._method not in (None, "rkc"):
            return scheme
        radius = self._radius(params)
        if _is_stable(scheme, radius):
            return scheme
        stable = self._cheapest(params, scheme.dt, 2 * radius)  # It will stiffen further.
        return stable if self._affordable(stable, scheme) else scheme

    def check(self, params: Params) -> None:
        """Names the part that returns the wrong shape, or no number, at the snapshots."""
        snapshots = self.windows.snapshots

        def finite(params: Params, snapshots: Snapshots, starts: Array) -> list[Array]:
            def at(u: Array, pick: Array) -> list[Array]:
                known = for_trajectory({**params, **snapshots.inputs}, pick[1])
                now = tuple(u), snapshots.times[pick[0]]
                rates = (part._rates(known)(*now) for part in summands(self.rhs))
                return [jnp.isfinite(jnp.stack(rate)).all() for rate in rates]

            return [flags.all() for flags in jax.vmap(at)(starts, self._probe)]

        verdicts = jax.jit(finite)(params, snapshots, self._starts)
        for part, sound in zip(summands(self.rhs), verdicts):
            if not sound:
                name = part.name if isinstance(part, Opaque) else "The equation"
                raise FitError(
                    f"{name} returns NaN or infinity at the snapshots, before any training. Look "
                    "for a division, a root or a logarithm in it."
                )

    def _cheapest(self, params: Params, longest: float, radius: float) -> Scheme:
        """Of the schemes that are stable for this spectral radius, with no longer steps."""

        def within(limit: float) -> float:
            """The longest step that goes evenly into the longest interval."""
            limit = longest if self._dt and self._method else min(limit, longest)
            return self.windows.longest / math.ceil(self.windows.longest / limit - 1e-3)

        radius = max(_HEADROOM * radius, 1e-3 / longest)
        options = {
            "rk4": Scheme("rk4", within(_RK4_REACH / radius), 0.0),
            "rkc": Scheme("rkc", within(0.6 * ACCURATE_STAGES**2 / radius), radius),
        }
        grid, equation = self.rhs.grid, any(isinstance(p, PDE) for p in summands(self.rhs))
        exponential = equation and grid and all(grid.periodic) and grid.mask is None
        if self._method == "etdrk4" or (exponential and self._cost(options["rkc"]) > 12):
            rest = max(_HEADROOM * self._radius(params, remainder=True), 1e-3 / longest)
            options["etdrk4"] = Scheme("etdrk4", within(_RK4_REACH / rest), 0.0)
        if self._method == "implicit" or is_fine_diffusion(self.rhs):
            options["implicit"] = Scheme("implicit", within(longest), 0.0)
        if self._method:
            return options.get(self._method, Scheme(self._method, within(2 / radius), 0.0))
        # A step of second order must be far cheaper to be worth it.
        handicaps = {"rkc": 3, "implicit": 3}
        return min(options.values(), key=lambda s: self._cost(s) * handicaps.get(s.method, 1))

    def _radius(self, params: Params, remainder: bool = False) -> float:
        known, t = {**params, **self.windows.snapshots.inputs}, self.windows.times[0]
        return float(spectral_radius(self.rhs, known, self._starts, t, remainder))

    def _run(self, params: Params, scheme: Scheme, windows: Windows, picks: Picks) -> Errors:
        stepping = (scheme.method, self._steps(scheme, windows), chebyshev(scheme.stages))
        return self._errors(params, windows.snapshots, picks, *stepping)

    def _steps(self, scheme: Scheme, windows: Windows | None = None) -> int:
        return int(scheme.steps(np.array([(windows or self.windows).longest]))[0])

    def _affordable(self, scheme: Scheme, before: Scheme) -> bool:
        return self._cost(scheme) <= min(_GROWTH * self._cost(before), _MOST_EVALUATIONS)

    def _cost(self, scheme: Scheme) -> float:
        return scheme.evaluations(np.array([self.windows.longest]))


def _is_stable(scheme: Scheme, radius: float) -> bool:
    """With a margin, since a step near its limit holds a coefficient back."""
    stiffness = 1.2 * radius * scheme.dt
    if scheme.method == "rkc":
        return rkc_stages(stiffness) <= scheme.stages
    reaches = {"rk4": _RK4_REACH, "etdrk4": math.inf, "implicit": math.inf}
    return stiffness <= reaches.get(scheme.method, 2.0)


def _errors(
    rhs: RightHandSide,
    params: Params,
    snapshots: Snapshots,
    picks: Picks,
    method: Method,
    steps: int | Array,
    table: Chebyshev,
) -> Errors:
    return snapshots.errors(snapshots.rollouts(rhs, params, picks, method, steps, table), picks)


@jax.jit
def _survey(snapshots: Snapshots, picks: Picks) -> tuple[Array, Array, Array]:
    """The starts, the misfit of standing still, and the fields' size in units of the misfit."""
    starts = snapshots.starts(picks)
    change = _norm(snapshots.errors(starts[None], picks))
    return starts, change, jnp.sqrt(jnp.mean((starts / snapshots.scale) ** 2))


@jax.jit
def _norm(errors: Errors, others: Errors | float = 0.0) -> Array:
    norm = jnp.sqrt(jnp.sum((errors - others) ** 2))
    return jnp.where(jnp.isnan(norm), jnp.inf, norm)
