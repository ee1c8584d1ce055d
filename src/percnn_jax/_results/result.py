"""What a task returns."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from percnn_jax._data.arrays import as_real
from percnn_jax._data.labelled import to_dataset
from percnn_jax._data.measurements import Data
from percnn_jax._errors import InputError
from percnn_jax._files.run_folder import write_run
from percnn_jax._posterior.sensor_list import sampled
from percnn_jax._posterior.sensors import Sensors, extended
from percnn_jax._results import storage
from percnn_jax._results.findings import Findings
from percnn_jax._results.model import Model
from percnn_jax._results.score import score

if TYPE_CHECKING:
    import xarray


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result(Findings):
    """A learned equation, with its evidence. Tasks and `load` make it; `print` summarises it."""

    def predict(
        self,
        times: ArrayLike,
        *,
        initial: ArrayLike | Mapping[str, ArrayLike] | None = None,
        trajectory: int = 0,
        inputs: Mapping[str, Any] | None = None,
    ) -> Float[np.ndarray, "time field *space"]:
        """The state on the model's grid, at any `times` from the first measured one on.

        Args:
            times: On the data's clock, in any order.
            initial: A state to start from at the first measured time, in place of the fitted one:
                an array `(field, *space)` or `{field: array}`, on the model's or the data's grid.
                A batch `(start, field, *space)` gives `(start, time, field, *space)`.
            trajectory: Which of several measured trajectories to continue.
            inputs: Values for measured inputs, open edges and functions of time. Samples, as in
                `({"t": t}, values)`, hold from their first time on, and a number from the end of
                the record. One that ends too early keeps its last value, with a warning.
        """
        return self._ordinary(self._predict(self._model, times, initial, trajectory, inputs))

    def band(
        self,
        times: ArrayLike,
        *,
        initial: ArrayLike | Mapping[str, ArrayLike] | None = None,
        trajectory: int = 0,
        inputs: Mapping[str, Any] | None = None,
    ) -> tuple[Float[np.ndarray, "time field *space"], Float[np.ndarray, "time field *space"]]:
        """The lower and upper end of a 95% band about `predict`.

        `times`, `initial`, `trajectory` and `inputs` are as for that.
        It holds the state itself, point by point, if the equation is right. Noise comes on top.
        """
        if self._ensemble is None:
            raise InputError(
                "This result has no band: it is from an earlier release, from train, solve or the "
                "paper's recipe, or from a very large block. Fit it again with the defaults."
            )
        frames = self.predict(times, initial=initial, trajectory=trajectory, inputs=inputs)
        with warnings.catch_warnings(action="ignore"):  # The prediction has given them.
            reach = self._ensemble.reach(
                lambda m: self._predict(m, times, initial, trajectory, inputs)
            )
        return frames - self._ordinary(reach), frames + self._ordinary(reach)

    def quantities(
        self,
        times: ArrayLike,
        *,
        initial: ArrayLike | Mapping[str, ArrayLike] | None = None,
        trajectory: int = 0,
        inputs: Mapping[str, Any] | None = None,
    ) -> dict[str, Float[np.ndarray, " time"]]:
        """What has no position: each lumped field, and each total or flux that was observed.

        `times`, `initial`, `trajectory` and `inputs` are as for `predict`, with one start.
        """
        return self._quantities(self._model, times, initial, trajectory, inputs)

    def score(self, data: Data) -> Float[np.ndarray, " time"]:
        """The normalised RMSE at each of the times of other `data`, from their first snapshots.

        It is `‖prediction - data‖ / ‖data‖` over space, averaged over trajectories and fields. It
        is infinite once a prediction has blown up.
        """
        return score(self._model, self.fields, self.data, data)

    def fitted(self) -> Float[np.ndarray, "trajectory time field *sensor"]:
        """What the instrument would read, but for its noise, shaped like `data.values`."""
        if self.data is None:
            raise InputError("This result comes from solve, so it has no measurements.")
        data, model = self.data, self._model
        fitted = np.zeros(data.values.shape)
        for index, frames in enumerate(fitted):
            times = np.maximum(data.t, model.start_of(index))
            shown = self._shown(times, index)
            fields = np.stack([shown[name] for name in data.fields], axis=1)
            frames[:] = sampled(fields, self.grid, data, index)
        for name, corrections in self._corrections.items():
            of_field = fitted[:, :, data.fields.index(name)]
            of_field[:] = corrections(of_field)
        return fitted

    def to_xarray(self, times: ArrayLike | None = None, *, trajectory: int = 0) -> "xarray.Dataset":
        """The prediction on the model's grid, at `times` or else at the measured ones.

        `trajectory` is as for `predict`. The attributes hold the equations and the coefficients.
        """
        if times is None:
            if self.data is None:
                raise InputError("This result has no measured times to go by. Give the times.")
            starts = self._model.times[self._model.trajectories == trajectory]
            times = self.data.t[self.data.t >= starts.min(initial=self.data.t[-1])]
        frames = self.predict(times, trajectory=trajectory)
        t = np.atleast_1d(as_real(times, "the times"))
        dataset = to_dataset(frames[None], t, self.grid.coordinates, self.fields, self.units)
        totals = self.quantities(t, trajectory=trajectory) if self._placeless else {}
        dataset = dataset.assign({name: ("t", values) for name, values in totals.items()})
        return dataset.assign_attrs(self.coefficients, equations=self.text(None))

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a run folder that `load` reads back. One that exists needs `overwrite`."""
        write_run(folder, *storage.pack_result(self), overwrite=overwrite)

    def _predict(
        self, model: Model, times: ArrayLike, initial: Any, trajectory: int, inputs: Any
    ) -> np.ndarray:
        if trajectory not in model.trajectories:
            raise InputError(
                f"Expected a trajectory from 0 to {model.trajectories[-1]}, got {trajectory!r}."
            )
        start = model.start_of(trajectory)
        wanted = np.atleast_1d(as_real(times, "the times"))
        slack = 1e-6 * max(abs(start), model.scheme.dt)  # Times may come in single precision.
        usable = np.isfinite(wanted) & (wanted >= start - slack)
        if wanted.ndim != 1 or not wanted.size or not usable.all():
            raise InputError(
                f"Expected a list of finite times, none before the start at t = {start:.6g}."
            )
        ascending, order = np.unique(np.maximum(wanted, start), return_inverse=True)
        model = model.driven_by(inputs or {}, int(trajectory), ascending[-1])
        if initial is None:
            frames = model.trajectory(ascending, trajectory)
        else:
            frames = model.run(self._state(initial), start, ascending)
        frames, region = frames.take(order, axis=-2 - self.grid.ndim), self.grid.region
        return frames if region is None else np.where(region, frames, np.nan)

    def _shown(
        self,
        times: ArrayLike,
        trajectory: int,
        model: Model | None = None,
        initial: Any = None,
        inputs: Any = None,
    ) -> dict[str, np.ndarray]:
        """What is observed, and each field, on the model's grid."""
        model = model or self._model
        frames = self._predict(model, times, initial, trajectory, inputs)
        if frames.ndim > 2 + self.grid.ndim:
            raise InputError("Expected one initial state, got a batch. Give one at a time.")
        shown = dict(zip(self.fields, frames.swapaxes(0, 1)))
        if model.observed:
            times = np.atleast_1d(as_real(times, "the times"))
            model = model.driven_by(inputs, trajectory, -np.inf) if inputs else model
            observed = model.observe(extended(frames, self.grid.region), times, trajectory)
            shown |= zip(model.observed, observed.swapaxes(0, 1))
        return shown

    def _quantity_band(
        self, times: ArrayLike, *, initial: Any, trajectory: int, inputs: Any = None
    ) -> list[dict[str, Float[np.ndarray, " time"]]]:
        """The lower and the upper end."""

        def of(model: Model) -> np.ndarray:
            return np.array([*self._quantities(model, times, initial, trajectory, inputs).values()])

        assert self._ensemble is not None
        with warnings.catch_warnings(action="ignore"):
            centre, reach = of(self._model), self._ensemble.reach(of)
        return [dict(zip(self._placeless, end)) for end in (centre - reach, centre + reach)]

    def _quantities(
        self, model: Model, times: ArrayLike, initial: Any, trajectory: int, inputs: Any
    ) -> dict[str, Float[np.ndarray, " time"]]:
        shown, first = self._shown(times, trajectory, model, initial, inputs), model.points[0]
        return {
            name: shown[name].reshape(len(shown[name]), -1)[:, first] for name in self._placeless
        }

    def _ordinary(self, frames: np.ndarray) -> np.ndarray:
        """Without the fields that are others' rates."""
        return frames.take(np.arange(len(self.fields)), axis=-1 - self.grid.ndim)

    def _state(self, initial: ArrayLike | Mapping[str, ArrayLike]) -> np.ndarray:
        """One state or a batch, on the model's grid and with any rates at rest."""
        axis = -1 - self.grid.ndim
        if isinstance(initial, Mapping):
            if missing := [name for name in self.fields if name not in initial]:
                raise InputError(f"The initial state lacks {', '.join(missing)}. Give every field.")
            state = as_real([initial[name] for name in self.fields], "the initial state")
            state = state.swapaxes(0, 1) if state.ndim == 1 - axis else state
        else:
            state = as_real(initial, "the initial state")
        expected, data = (len(self.fields), *self.grid.shape), self.data
        shape = state.shape[1:] if state.ndim == 1 - axis and len(state) else state.shape
        if data and data.fills_domain and shape == (len(self.fields), *data.shape) != expected:
            state = Sensors.of(data, self.grid).refine(_finite(state, data.mask), self.grid)
        elif shape != expected:
            raise InputError(
                f"Expected an initial state of shape {expected}, or on the data's grid, with the "
                f"fields ({', '.join(self.fields)}) first, or a batch of such; got {state.shape}."
            )
        rates = len(self._model.rhs.fields) - len(self.fields)
        at_rest = np.zeros((*state.shape[:axis], rates, *self.grid.shape))
        return np.concatenate([_finite(state, self.grid.region), at_rest], axis)


def _finite(state: np.ndarray, region: np.ndarray | None) -> np.ndarray:
    state = extended(state, region)
    if not np.isfinite(state).all():
        raise InputError("The initial state has missing or infinite values. Fill them in.")
    return state
