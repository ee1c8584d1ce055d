"""The paper's systems, for `percnn simulate` and the experiments. No task imports this."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from percnn_jax._cache import cache_folder
from percnn_jax._data.measurements import Data
from percnn_jax._errors import InputError
from percnn_jax._files.atomic import atomic_write
from percnn_jax._numerics.boundaries import AXES
from percnn_jax._numerics.grid import Grid
from percnn_jax._numerics.rollout import rollout
from percnn_jax._symbolic.pde import PDE


@dataclass(frozen=True)
class System:
    """One of the paper's test problems. `dataclasses.replace` makes variants of it.

    >>> system = System.named("lo2d")
    >>> system.measure(noise=0.1, steps=20).values.shape
    (1, 3, 2, 50, 50)

    Args:
        equations: Each field's rate of change, as text.
        params: The true coefficients.
        grid: The grid of the reference solution.
        dt: Its time step.
        steps: The length of the paper's whole run.
        measured_steps: The length of the part that is measured.
        save_every: The steps between snapshots.
        stride: Every `stride`-th point is measured.
        seed_state: Makes a state from the grid, and whether the unseen one is wanted.
        warm_up: The steps from that state to frame 0.
    """

    equations: Mapping[str, str]
    params: Mapping[str, float]
    grid: Grid
    dt: float
    steps: int
    measured_steps: int
    save_every: int
    stride: int
    seed_state: Callable[[Grid, bool], np.ndarray]
    warm_up: int = 0

    @staticmethod
    def named(name: str) -> "System":
        """The system `gs2d`, `gs3d`, `lo2d`, `fn2d`, `fn3d` or `burgers2d`."""
        if name not in SYSTEMS:
            raise InputError(f"Expected one of {', '.join(SYSTEMS)}; got {name!r}.")
        return SYSTEMS[name]

    @property
    def pde(self) -> PDE:
        """The right-hand side, which takes `params`."""
        return PDE(self.equations, self.grid)

    def initial(self, unseen: bool = False) -> Float[np.ndarray, "field *space"]:
        """Frame 0, or with `unseen` that of a second run, which is never measured."""
        state = self.seed_state(self.grid, unseen)
        return self._solve(state, self.warm_up, self.warm_up)[-1] if self.warm_up else state

    def reference(
        self, steps: int | None = None, save_every: int | None = None, *, unseen: bool = False
    ) -> tuple[Float[np.ndarray, " time"], Float[np.ndarray, "time field *space"]]:
        """The times and frames of the solution by RK4 in float64, which is cached on disk.

        `steps` and `save_every` replace the system's own, and `unseen` is as for `initial`.
        """
        every = save_every or self.save_every
        frames = self._solve(self.initial(unseen), (steps or self.steps) // every * every, every)
        return self.dt * every * np.arange(len(frames)), frames

    def measure(self, noise: float = 0.0, seed: int = 0, *, steps: int | None = None) -> Data:
        """Coarse snapshots of the first `steps`, by default the `measured_steps`.

        The `noise` is Gaussian, a share of each field's deviation, and drawn from `seed`.
        """
        times, frames = self.reference(steps or self.measured_steps)
        fields = tuple(self.equations)
        return measure(times, frames, self.grid, fields, stride=self.stride, noise=noise, seed=seed)

    def _solve(self, state: np.ndarray, steps: int, every: int) -> np.ndarray:
        key = repr((self.pde, self.dt, steps, every)).encode() + state.tobytes()
        key += b"".join(n.encode() + np.asarray(v, float).tobytes() for n, v in self.params.items())
        path = cache_folder() / "references" / f"{hashlib.sha256(key).hexdigest()[:24]}.npy"
        with suppress(OSError, ValueError, EOFError):  # Absent or damaged, it is solved again.
            return np.load(path)
        with jax.enable_x64(True):
            run = partial(rollout, self.pde, dt=self.dt, steps=steps, save_every=every)
            frames = np.asarray(jax.jit(run)(dict(self.params), state))
        # A cache that cannot be written only costs time.
        with suppress(InputError), atomic_write(path) as file:
            np.save(file, frames)
        return frames


def measure(
    times: np.ndarray,
    frames: np.ndarray,
    grid: Grid,
    fields: Sequence[str],
    *,
    stride: int = 1,
    noise: float = 0.0,
    seed: int = 0,
) -> Data:
    """Every `stride`-th point, with Gaussian noise of `noise` × each field's deviation."""
    coarse = frames[np.s_[:, :] + np.s_[::stride,] * grid.ndim]
    deviation = coarse.std(axis=(0, *range(2, coarse.ndim)), keepdims=True)
    values = coarse + noise * deviation * np.random.default_rng(seed).standard_normal(coarse.shape)
    extent = [
        (x[0], x[-1] + h) if wraps else (x[0] - gap, x[-1] + gap)
        for x, h, wraps in zip(grid.coordinates, grid.spacing, grid.periodic)
        for gap in [h / 2 if grid.wall == "face" else 0.0]
    ]
    axes: dict[str, Any] = {name: x[::stride] for name, x in zip(AXES, grid.coordinates)}
    return Data(
        values,
        t=times,
        **axes,
        fields=fields,
        boundary=grid.boundary,
        wall=grid.wall,
        extent=extent,
        geometry=grid.geometry,
    )


def _boxes(*layouts: Mapping[tuple[int, ...], int]) -> Callable[[Grid, bool], np.ndarray]:
    """Gray–Scott at rest but for some boxes, given as `{centre: width}` in points."""

    def state(grid: Grid, unseen: bool) -> np.ndarray:
        u, v = np.ones(grid.shape), np.zeros(grid.shape)
        for centre, width in layouts[unseen].items():
            box = np.ix_(
                *((c - width // 2 + np.arange(width)) % n for c, n in zip(centre, grid.shape))
            )
            u[box], v[box] = 0.5, 0.25
        return np.stack([u, v])

    return state


def _spiral(grid: Grid, unseen: bool) -> np.ndarray:
    x, y = grid.meshgrid()
    position = (x - 2) - 1j * (y + 1) if unseen else x + 1j * y
    radius, angle = np.abs(position), np.angle(position)
    return np.tanh(radius) * np.stack([np.cos(angle - radius), np.sin(angle - radius)])


def _smooth_noise(deviation: float, waves: float) -> Callable[[Grid, bool], np.ndarray]:
    """Two random fields, whose spectrum falls off beyond `waves` wavelengths in the domain."""

    def state(grid: Grid, unseen: bool) -> np.ndarray:
        white = np.random.default_rng(int(unseen)).standard_normal((2, *grid.shape))
        k = np.meshgrid(*(np.fft.fftfreq(n, 1 / n) for n in grid.shape), indexing="ij")
        axes = tuple(range(1, white.ndim))
        envelope = np.exp(-sum(wave**2 for wave in k) / (2 * waves**2))
        smooth = np.fft.ifftn(np.fft.fftn(white, axes=axes) * envelope, axes=axes).real
        smooth -= smooth.mean(axes, keepdims=True)
        return deviation * smooth / smooth.std(axes, keepdims=True)

    return state


_GRAY_SCOTT = {"u": "Du*lap(u) - u*v**2 + F*(1 - u)", "v": "Dv*lap(v) + u*v**2 - (F + k)*v"}
_FITZHUGH_NAGUMO = {"u": "Du*lap(u) + u - u**3 - v + alpha", "v": "Dv*lap(v) + beta*(u - v)"}
_FITZHUGH_NAGUMO_PARAMS = {"Du": 1.0, "Dv": 10.0, "alpha": 0.01, "beta": 0.25}

SYSTEMS = {
    "gs2d": System(
        _GRAY_SCOTT,
        {"Du": 2e-5, "Dv": 5e-6, "F": 0.04, "k": 0.06},
        Grid((100, 100), 0.01, "periodic"),
        dt=0.5,
        steps=2500,
        measured_steps=800,
        save_every=20,
        stride=4,
        warm_up=200,
        seed_state=_boxes({(50, 50): 20}, {(25, 30): 14, (70, 62): 24, (20, 78): 10}),
    ),
    "gs3d": System(
        _GRAY_SCOTT,
        {"Du": 0.2, "Dv": 0.1, "F": 0.025, "k": 0.055},
        Grid((48, 48, 48), 25 / 12, "periodic"),
        dt=0.5,
        steps=1500,
        measured_steps=300,
        save_every=15,
        stride=2,
        warm_up=1000,
        seed_state=_boxes(
            {(16, 18, 20): 8, (32, 30, 30): 6, (30, 12, 36): 7}, {(24, 24, 24): 10, (6, 38, 10): 6}
        ),
    ),
    "lo2d": System(
        {
            "u": "Du*lap(u) + (1 - u**2 - v**2)*u + beta*(u**2 + v**2)*v",
            "v": "Dv*lap(v) - beta*(u**2 + v**2)*u + (1 - u**2 - v**2)*v",
        },
        {"Du": 0.1, "Dv": 0.1, "beta": 1.0},
        Grid((100, 100), 0.2, "periodic", origin=-10.0),
        dt=0.0125,
        steps=800,
        measured_steps=400,
        save_every=10,
        stride=2,
        warm_up=100,
        seed_state=_spiral,
    ),
    "fn2d": System(
        _FITZHUGH_NAGUMO,
        _FITZHUGH_NAGUMO_PARAMS,
        Grid((100, 100), 1.0, "periodic"),
        dt=0.002,
        steps=6000,
        measured_steps=3000,
        save_every=75,
        stride=2,
        seed_state=_smooth_noise(0.3, 5.0),
    ),
    "fn3d": System(
        _FITZHUGH_NAGUMO,
        _FITZHUGH_NAGUMO_PARAMS,
        Grid((50, 50, 50), 1.0, "periodic"),
        dt=0.004,
        steps=1000,
        measured_steps=500,
        save_every=25,
        stride=2,
        seed_state=_smooth_noise(0.3, 2.5),
    ),
    "burgers2d": System(
        {"u": "nu*lap(u) - u*u_x - v*u_y", "v": "nu*lap(v) - u*v_x - v*v_y"},
        {"nu": 0.005},
        Grid((100, 100), 0.01, "periodic"),
        dt=2.5e-4,
        steps=400,
        measured_steps=200,
        save_every=5,
        stride=2,
        seed_state=_smooth_noise(0.2, 3.0),
    ),
}
