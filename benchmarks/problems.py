"""The problems that are timed: Gray–Scott and Π-blocks, periodic, with forward Euler."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import percnn_jax as pj
from benchmarks.timing import percnn

EQUATIONS = {"u": "Du*lap(u) - u*v**2 + F*(1 - u)", "v": "Dv*lap(v) + u*v**2 - (F + k)*v"}
COEFFICIENTS = {"Du": 0.2, "Dv": 0.1, "F": 0.04, "k": 0.06}
DT = 0.5  # At unit spacing.
STRIDES = {"gs2d": 4, "gs3d": 2}  # Between the points that the paper measures.


class Problem(NamedTuple):
    shape: tuple[int, ...]
    steps: int
    save_every: int
    block: tuple[int, int] | None = None
    """The channels and kernel width of a three-layer Π-block that replaces the reaction."""

    def __str__(self) -> str:
        return f"{'×'.join(map(str, self.shape))}, {self.steps} steps"

    def initial(self) -> np.ndarray:
        return np.random.default_rng(0).uniform(0.2, 0.6, (2, *self.shape)).astype(np.float32)

    def params(self) -> dict[str, Any]:
        if self.block is None:
            return COEFFICIENTS
        (channels, width), rng = self.block, np.random.default_rng(1)
        shapes = {
            "kernel": (2, 3, channels, 2, *[width] * len(self.shape)),
            "bias": (2, 3, channels),
            "out_weight": (2, channels),
        }
        weights = {name: rng.uniform(-0.1, 0.1, shape) for name, shape in shapes.items()}
        others = {"out_bias": np.zeros(2), "Du": COEFFICIENTS["Du"], "Dv": COEFFICIENTS["Dv"]}
        return {name: np.asarray(v, np.float32) for name, v in (weights | others).items()}

    def rhs(self, order: int = 4) -> Any:
        grid = pj.Grid(self.shape, 1.0, "periodic", order=order)
        if self.block is None:
            return pj.PDE(EQUATIONS, grid)
        from flax import nnx

        channels, width = self.block
        block = pj.PiBlock(grid, ("u", "v"), channels=channels, kernel=width, rngs=nnx.Rngs(0))
        return pj.PDE({"u": "Du*lap(u)", "v": "Dv*lap(v)"}, grid) + block.rhs

    def forward(self, order: int = 4) -> Callable[..., Any]:
        """`(params, u0) -> frames`."""
        rhs = self.rhs(order)
        return lambda params, u0: pj.rollout(
            rhs, params, u0, dt=DT, steps=self.steps, save_every=self.save_every, method="euler"
        )

    def gradient(self) -> Callable[..., Any]:
        """`(params, u0) ->` the gradients of the frames' mean square with respect to both."""
        import jax

        forward = self.forward()
        return jax.grad(lambda params, u0: (forward(params, u0) ** 2).mean(), (0, 1))


def measured(system: str, folder: Path) -> str:
    """Write the paper's measurements of a system at 10% noise, and return the file's name."""
    name = f"{system}.npz"
    percnn(folder, "simulate", system, f"--stride={STRIDES[system]}", "--noise=0.1", "--out", name)
    return name


def paper_sizes(quick: bool) -> list[Problem]:
    if quick:
        return [Problem((16, 16), 20, 2)]
    return [Problem((100, 100), 800, 20), Problem((48, 48, 48), 300, 15)]
