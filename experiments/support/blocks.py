"""Π-blocks for `fit(block=...)`, and the authors' published ones."""

from pathlib import Path
from typing import Any

import numpy as np
import sympy
from flax import nnx

import percnn_jax as pj
from experiments.support.common import periodic_grid

PUBLISHED = Path(__file__).parents[3] / "shared" / "data" / "published_weights"


def raw(data: pj.Data, seed: int, **architecture: Any) -> pj.PiBlock:
    """A block in the data's own units, as the authors have it."""
    return pj.PiBlock(periodic_grid(data), data.fields, rngs=nnx.Rngs(seed), **architecture)


def scaled(data: pj.Data, seed: int, **architecture: Any) -> pj.PiBlock:
    """A block whose weights are of order one, judging by the data's size and speed."""
    frames = data.values[0].swapaxes(0, 1).reshape(len(data.fields), len(data.t), -1)
    rates = np.diff(frames, axis=1) / np.diff(data.t)[:, None]
    rate = np.mean(rates.std(axis=(1, 2)) / frames.std(axis=(1, 2)))
    scale = np.abs(frames).max(axis=(1, 2))
    return raw(data, seed, scale=scale.tolist(), rate=20 * float(rate), **architecture)


def published(name: str, grid: pj.Grid) -> dict[str, sympy.Expr] | None:
    """The equations of the authors' trained network, if their weights are at hand."""
    if not (path := PUBLISHED / f"{name}.npz").exists():
        return None
    weights, fields = dict(np.load(path)), ("u", "v")
    _, layers, channels = weights["bias"].shape
    block = pj.PiBlock(grid, fields, layers=layers, channels=channels, rngs=nnx.Rngs(0))
    reaction = pj.to_sympy(block, weights)
    rates = {
        field: f"{float(d)!r}*lap({field})" for field, d in zip(fields, weights["diffusivity"])
    }
    diffusion = pj.PDE(rates, grid).equations
    return {field: sympy.expand(reaction[field] + diffusion[field]) for field in fields}
