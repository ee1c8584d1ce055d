"""The trained cells of Rao et al., against what their PyTorch code computes."""

import jax
import numpy as np
import pytest
import sympy
from flax import nnx

from percnn_jax import PDE, Grid, PiBlock, rollout, to_sympy

# The reaction terms of 3D Gray–Scott, as the paper prints them.
MONOMIALS = ["u**3", "u**2*v", "u*v**2", "v**3", "u**2", "u*v", "v**2", "u", "v", "1"]
PRINTED = {
    "u": "-0.0074 -0.0051 -0.2 -0.0386 -0.0018 -0.11 -0.055 -0.016 -0.022 0.025",
    "v": "0.0005 -0.013 0.54 -0.087 -0.0076 0.023 0.046 0.017 -0.036 -0.0097",
}


def published(folder, name):
    cell = dict(np.load(folder / "published_weights" / f"{name}.npz"))
    grid = Grid(cell["initial"].shape[1:], cell["dx"], "periodic")
    _, _, channels, *_, width = cell["kernel"].shape
    block = PiBlock(grid, ("u", "v"), channels=channels, kernel=width, rngs=nnx.Rngs(0))
    return cell, block, {name: cell[name] for name in block.params}


@pytest.mark.parametrize("name", ["gs2d", "gs3d", "burgers2d"])
def test_rollout_and_gradients(outside_data, name):
    cell, block, params = published(outside_data, name)
    rhs = PDE({"u": "Du*lap(u)", "v": "Dv*lap(v)"}, block.rhs.grid) + block.rhs
    params |= dict(zip(("Du", "Dv"), cell["diffusivity"]))
    steps = int(cell["steps"])

    def loss(params, u0):
        frames = rollout(
            rhs, params, u0, dt=cell["dt"], steps=steps, save_every=steps, method="euler"
        )
        return (frames[-1] ** 2).mean(), frames[-1]

    gradient = jax.jit(jax.grad(loss, (0, 1), has_aux=True))
    (by_params, by_initial), final = gradient(params, cell["initial"])
    found = {"final": final, "grad_initial": by_initial, "grad_kernel": by_params["kernel"]}
    for key, value in found.items():
        assert np.abs(value - cell[key]).max() < 1e-5 * np.abs(cell[key]).max(), key


def test_gs3d_multiplies_out_to_the_printed_reaction(outside_data):
    _, block, params = published(outside_data, "gs3d")
    for field, expression in to_sympy(block, params).items():
        terms = {str(k): v for k, v in sympy.expand(expression).as_coefficients_dict().items()}
        assert set(terms) == set(MONOMIALS)
        for monomial, printed in zip(MONOMIALS, PRINTED[field].split()):
            last_digit = 10.0 ** -len(printed.partition(".")[2])
            assert abs(terms[monomial] - float(printed)) <= last_digit, (field, monomial)
