"""Π-blocks against SciPy's correlation, and their SymPy form against what they compute."""

import re

import jax
import numpy as np
import pytest
import sympy
from flax import nnx
from scipy.ndimage import correlate

from percnn_jax import PDE, Grid, InitialStateGenerator, InputError, PiBlock, rollout, to_sympy
from percnn_jax._networks.polynomial import exponents, horner

PLANE = Grid((9, 8), (0.2, 0.3), "periodic")


def random_block(grid=PLANE, fields=("u", "v"), **options):
    """A block with weights of order one. Abstract, since drawing its own would compile."""
    block = nnx.eval_shape(lambda: PiBlock(grid, fields, **options, rngs=nnx.Rngs(0)))
    rng = np.random.default_rng(0)
    return block, {name: rng.uniform(-0.4, 0.4, shape) for name, shape in block.rhs.shapes.items()}


@pytest.mark.parametrize(
    ("shape", "boundary", "kernel"),
    [
        ((7,), "neumann", 5),
        ((5, 6), "periodic", 1),
        ((5, 6), "neumann", (3, 1, 5)),
        ((4, 5, 6), "periodic", 3),
    ],
)
def test_block_equals_its_definition(shape, boundary, kernel):
    block, p = random_block(Grid(shape, 1.0, boundary), channels=2, kernel=kernel)
    u = np.random.default_rng(1).normal(size=(2, *shape))
    mode = {"periodic": "wrap", "neumann": "reflect"}[boundary]
    widths, maps = np.broadcast_to(kernel, 3), np.zeros((2, 3, 2, *shape))
    for f, layer, c in np.ndindex(2, 3, 2):
        margin = (widths.max() - widths[layer]) // 2
        filters = p["kernel"][f, layer, c][:, *[slice(margin, margin + widths[layer])] * len(shape)]
        inputs = (correlate(v, w, mode=mode) for v, w in zip(u, filters))
        maps[f, layer, c] = sum(inputs) + p["bias"][f, layer, c]
    by_point = np.einsum("fc,fc...->...f", p["out_weight"], maps.prod(1)) + p["out_bias"]
    expected = np.moveaxis(by_point, -1, 0)
    np.testing.assert_allclose(jax.jit(block.rhs)(p, u), expected, atol=1e-12)
    assert jax.eval_shape(block.rhs, p, u.astype(np.float32)).dtype == np.float32


@pytest.mark.parametrize(
    "options",
    [
        {"channels": 2},
        {"channels": 2, "layers": 2, "scale": (2.0, 0.5), "rate": 3.0},
        {"channels": 1, "activations": ("sin", "cos", "exp")},
        {"channels": 1, "activations": ("tanh", "reciprocal", "identity")},
        {"channels": 1, "kernel": (3, 1)},
        {"channels": 3, "kernel": (5, 1), "derivatives": ("x", "yy"), "scale": (2.0, 0.5)},
        {"channels": 2, "kernel": (5, 1), "derivatives": ("x", "xy"), "frozen": False},
        {"channels": 1, "kernel": 5, "layers": 2},
    ],
    ids=str,
)
def test_expression_evaluates_to_the_network(options):
    # A filter's Taylor series ends where the polynomial's derivatives do, so they agree exactly.
    block, params = random_block(**options)
    rng, powers = (
        np.random.default_rng(1),
        np.array(exponents(2, 2 if 3 in block.rhs.kernels else 4)),
    )
    polynomials = np.zeros((2, 5, 5))
    polynomials[:, *powers.T] = rng.normal(size=(2, len(powers))) / 20

    def exact(name):
        field, _, axes = name.partition("_")
        series = polynomials["uv".index(field)]
        for axis in axes:
            series = np.polynomial.polynomial.polyder(series, axis="xy".index(axis))
        return np.polynomial.polynomial.polygrid2d(*PLANE.coordinates, series)

    found = jax.jit(block.rhs)(params, np.stack([exact("u"), exact("v")]))
    for rate, expression in zip(np.asarray(found), to_sympy(block, params).values()):
        symbols = list(expression.free_symbols)
        expected = sympy.lambdify(symbols, expression, "numpy")(*(exact(s.name) for s in symbols))
        np.testing.assert_allclose(rate[2:-2, 2:-2], expected[2:-2, 2:-2], atol=1e-10)


def test_frozen_filters_are_the_stencils_of_a_pde():
    block, params = random_block(channels=2, kernel=(5, 1), derivatives=("x", "y"))
    equations = to_sympy(block, params)
    assert {s.name for s in equations["u"].free_symbols} == {"u", "v", "u_x", "u_y"}
    u = np.random.default_rng(1).normal(size=(2, *PLANE.shape))
    found, expected = jax.jit(lambda: (PDE(equations, PLANE)({}, u), block.rhs(params, u)))()
    np.testing.assert_allclose(found, expected, atol=1e-12)


def test_constrained_filters_keep_their_low_moments():
    options = {"channels": 1, "kernel": (5,), "derivatives": ("x",), "frozen": False}
    block, params = random_block(fields=("u",), **options)
    terms = sympy.expand(to_sympy(block, params)["u"]).as_coefficients_dict()
    assert {str(term) for term in terms if len(str(term)) < len("u_xxx")} == {"1", "u_x"}
    assert float(terms[sympy.Symbol("u_x")]) == pytest.approx(0.2 * params["out_weight"].item())
    assert sympy.Symbol("u_xxy") in terms


def test_module_differentiates_with_flax():
    block = PiBlock(Grid(4, 1.0, "periodic"), ("u",), layers=2, channels=1, rngs=nnx.Rngs(0))
    gradient = nnx.jit(nnx.grad(lambda b: b(np.ones((1, 4))).sum()))(block)
    kernel = np.asarray(block.params["kernel"])
    np.testing.assert_allclose(gradient["out_weight"][...], [[4 * kernel.prod()]])


@pytest.mark.parametrize(("shape", "refine"), [((5,), 3), ((4, 5), 4), ((3, 4, 5), 2), ((4,), 7)])
def test_generator_refines_the_grid(shape, refine):
    def run():
        return InitialStateGenerator(2, len(shape), refine, rngs=nnx.Rngs(0))(np.ones((2, *shape)))

    assert jax.eval_shape(run).shape == (2, *(refine * n for n in shape))


@pytest.mark.parametrize("seed", range(10))
def test_horner_equals_the_sum_of_monomials(seed):
    rng = np.random.default_rng(seed)
    polynomial = {p: rng.normal() for p in exponents(3, 4) if rng.random() < seed / 9}
    point = rng.normal(size=3)
    expected = sum(c * np.prod(point**p) for p, c in polynomial.items())
    assert horner(polynomial, point) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kernel": 4}, "width 1, 3 or 5"),
        ({"channels": 0}, "at least one"),
        ({"scale": 0.0}, "positive scale"),
        ({"activations": ("relu",) * 3}, "one activation for each"),
        ({"derivatives": ("x",)}, "below the first layer's kernel width"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(InputError, match=message):
        PiBlock(PLANE, ("u",), **options, rngs=nnx.Rngs(0))


def test_missing_weights_are_named():
    block, params = random_block()
    with pytest.raises(InputError, match=r"params\['bias'\]"):
        block.rhs(params | {"bias": 0.0}, np.ones((2, *PLANE.shape)))


@pytest.mark.parametrize("order", [2, 4])
@pytest.mark.parametrize(
    ("boundary", "wall"),
    [("periodic", "face"), ("neumann", "face"), ("x = periodic, y = neumann", "point")],
)
def test_a_flux_block_conserves_each_field_whatever_its_weights(boundary, wall, order):
    grid = Grid((9, 8), (0.2, 0.3), boundary, wall=wall, order=order)
    block, params = random_block(grid, channels=2, kernel=(3, 1), flux=True)
    rates = np.asarray(jax.jit(block.rhs)(params, np.random.default_rng(1).normal(size=(2, 9, 8))))
    assert np.abs(rates).max() > 0.1
    np.testing.assert_allclose((rates * grid.volumes).sum(axis=(1, 2)), 0, atol=1e-13)


def test_a_flux_block_reads_as_the_divergence_that_it_computes():
    block, params = random_block(layers=2, channels=2, flux=True)
    equations, u = to_sympy(block, params), np.random.default_rng(1).normal(size=(2, *PLANE.shape))
    assert "diff(u*v, y)" in PDE(equations, PLANE).terms()["v"]
    found, expected = jax.jit(lambda: (PDE(equations, PLANE)({}, u), block.rhs(params, u)))()
    np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_no_product_is_left_at_an_accelerators_default_precision(platform):
    options = {"kernel": (5, 3), "derivatives": ("x",), "frozen": False, "channels": 2}
    block, params = random_block(**options)
    graph, weights = nnx.split(
        nnx.eval_shape(lambda: InitialStateGenerator(2, 2, 2, rngs=nnx.Rngs(0)))
    )
    model = PDE("u_t = lap(u) - u*u_x; v_t = div(u*grad(v))", PLANE) + block.rhs

    def loss(params, weights):
        u = nnx.merge(graph, weights)(np.ones((2, 5, 4), np.float32))[:, :9]
        runs = (rollout(model, params, u, dt=0.1, steps=2, method=m) for m in ("rkc", "etdrk4"))
        return sum(frames.sum() for frames in runs)

    traced = jax.jit(jax.grad(loss, (0, 1))).trace(params, weights)
    text = traced.lower(lowering_platforms=(platform,)).as_text()
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)
    assert len(products) > 10
    assert [line for line in products if line.count("HIGHEST") != 2] == []
