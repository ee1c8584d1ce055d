"""What it does to a fit's signal if its reaction or its transport strays in time or space."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Float
from scipy.interpolate import make_interp_spline

from percnn_jax._inference.images.scene import Pace
from percnn_jax._model.amendments import REACTION
from percnn_jax._model.noise import Values
from percnn_jax._model.parts import Part
from percnn_jax._model.process import process_parts
from percnn_jax._numerics.boundaries import AXES
from percnn_jax._posterior.dynamics import simulate
from percnn_jax._posterior.tables import TRAJECTORY, Table
from percnn_jax._search.responses import Responses

Amplitudes = Mapping[str, Float[np.ndarray, "step field wave"]]
"""By the kind of part."""

_COSINES = {"reaction": 16, "transport": 6}  # In time, that a wandering pace is made of.
_WAVES = 12, 45, 57  # In 1D, 2D and 3D, that a patchy one is made of.
_SMALL = 0.1  # A share of a pace that acts linearly.


@dataclass(frozen=True, eq=False)
class Paces:
    responses: Responses

    @cached_property
    def linear(self) -> dict[str, Pace]:
        """For each kind of part, if the equation has such terms."""
        if self.responses.pde is None:
            return {}
        found = {}
        for part in self._parts:
            waves, numbers = self._waves(part)
            column = self.responses.count + [*_COSINES].index(part.carrier)
            if (effects := np.array(self.responses.to(column, [*waves]))).any():
                found[part.kind] = self._mimicked(part, Pace(effects, numbers, effects[0].copy()))
        return found

    def remainder(self, amplitudes: Amplitudes) -> Values | float:
        """What a reaction that strays by so much does, beyond its linear effect.

        Where that is much, a lamp would otherwise be blamed for it.
        """
        parts = [p for p in self._parts if p.carrier == "reaction" and p.kind in amplitudes]
        if not parts:
            return 0.0
        fit, (rhs, names) = self.responses.fit, self.responses.amended
        setup, table = fit.problem.setup, self._table(parts, amplitudes)
        dynamics = replace(fit.problem.dynamics(fit.plan.fine, fit.horizon), rhs=rhs)
        params, states = fit.problem.quantities(fit.z)

        def signal(share: float) -> Values:
            own = dict.fromkeys(names, 0.0) | {
                REACTION: replace(table, values=share * table.values)
            }
            found = simulate(dynamics, params | setup.devices.put(own), states, setup.sensors)[0]
            return self.responses.frames.of_signal(setup.devices.get(found))

        whole, none, more, less = map(signal, (1.0, 0.0, _SMALL, -_SMALL))
        remainder = whole - none - (more - less) / (2 * _SMALL)
        return remainder if np.isfinite(remainder).all() else 0.0

    @property
    def _parts(self) -> list[Part]:
        parts = process_parts(0, self.responses.fit.record.intervals)
        return [part for part in parts if part.is_pace]

    def _waves(
        self, part: Part
    ) -> tuple[Float[np.ndarray, "wave knot 1 *space"], Float[np.ndarray, " wave"]]:
        """Each broadcasts against the fitted states. Also their wavenumbers."""
        fit = self.responses.fit
        if part.has_spectrum:
            lattice = fit.problem.setup.fine
            waves, numbers = part.waves(lattice, _WAVES[len(lattice.shape) - 1])
            return waves[:, None, None], numbers
        orders = range(min(fit.record.intervals + 1, _COSINES[part.carrier]))
        cosines = [np.sqrt(1 + (j > 0)) * np.cos(np.pi * j * self.responses.ages) for j in orders]
        return np.array(cosines), np.zeros(len(orders))

    def _mimicked(self, part: Part, pace: Pace) -> Pace:
        """Where the weights can change the pace as a whole, one record cannot tell the two apart.

        Its fit would move both far, to gain by their second-order difference. So it is left with
        the weights alone, which are then the sample's own averages.
        """
        fit, uniform = self.responses.fit, pace.uniform
        rows = self.responses.changes[: fit.z.weights.size]
        norms = np.linalg.norm(rows.reshape(-1, uniform.size), axis=1) + 1e-300
        columns = rows.reshape(-1, uniform.size).T / norms

        def mimic_of(effect: Values) -> Float[np.ndarray, " weight"] | None:
            moves = np.linalg.lstsq(columns, effect.ravel())[0] / norms
            left = np.linalg.norm(np.tensordot(moves, rows, 1) - effect)
            return moves if left <= 0.1 * np.linalg.norm(effect) else None

        if (mimic := mimic_of(uniform)) is None:
            return pace
        same, first = np.tensordot(mimic, rows, 1), self.responses.frames.trajectories == 0
        # Replicates tell them apart, unless each has its own weights.
        if mimic_of(first[:, None, None] * uniform) is None:  # All else in it is rounding.
            return pace._replace(effects=np.concatenate([[same], pace.effects[1:]]))
        shares = np.eye(len(pace.effects))[0]
        if part.carrier == "transport":
            # It shows only until the features have spread, and till then a slow wave looks uniform.
            shares[1:] = pace.effects[1:].reshape(-1, same.size) @ same.ravel() / np.sum(same**2)
        others = pace.effects[1:] - np.multiply.outer(shares[1:], same)
        effects = np.concatenate([[0 * same], others])
        return pace._replace(effects=effects, mimic=np.outer(shares, mimic))

    def _table(self, parts: list[Part], amplitudes: Amplitudes) -> Table:
        """Their sum. Each field has its own amplitudes, and counts as much as it responds."""
        states, frames = self.responses.states, self.responses.frames
        times, owners, rows = np.unique(states.times), np.unique(states.trajectories), []
        for owner in owners:
            total = np.zeros(states.states[:, :1].shape)
            for part in parts:
                weights = np.sum(self.linear[part.kind].uniform ** 2, axis=(0, 2))
                own = amplitudes[part.kind][frames.trajectories == owner].mean(axis=0)
                total += np.tensordot(np.average(own, 0, weights), self._waves(part)[0], 1)
            knots = np.flatnonzero(states.trajectories == owner)
            known, firsts = np.unique(states.times[knots], return_index=True)
            line = make_interp_spline(known, total[knots[firsts], 0], k=1)
            rows.append(line(times.clip(known[0], known[-1])))
        space = dict(zip(AXES, frames.setup.grid.coordinates))
        return Table.of({TRAJECTORY: owners, "t": times, **space}, np.array(rows))
