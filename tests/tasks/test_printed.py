"""A printed equation has the user's form, and enough digits to be used."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import percnn_jax as pj
from percnn_jax._symbolic.parse import as_written, parse, with_values

RUN = Path(__file__).parent / "runs" / "format-1"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("r*u - r*u_x + r", "-2*u + 2*u_x - 2"),
        ("u*r + r**2 + u^r/r", "u*(-2) + (-2)**2 + u^(-2)/(-2)"),
        ("u*-r + rate*exp(-r) - 1e2*e2", "u*+2 + rate*exp(+2) - 1e2*3"),
    ],
)
def test_numbers_take_the_place_of_names(text, expected):
    assert with_values(text, {"r": "-2", "e2": "3"}) == expected
    assert parse(expected, "u") == parse(text, "u").subs({"r": -2, "e2": 3})


def test_equations_are_kept_as_written():
    assert as_written(["u_t = v*u # a; b", "v_t = 1;  w_t = 2"]) == [
        "u_t = v*u",
        "v_t = 1",
        "w_t = 2",
    ]
    assert as_written({"u": "v*u"}) == ["u_t = v*u"]


def test_entangled_coefficients_keep_the_difference_that_the_data_fix():
    near = 1 - 1e-10
    result = replace(
        pj.load(RUN),
        coefficients={"a": 1000.0123456, "b": 1000.0},
        intervals={"a": (900.0, 1100.0), "b": (900.0, 1100.0)},
        correlations={"a": {"a": 1.0, "b": near}, "b": {"a": near, "b": 1.0}},
        _written=("u_t = (a - b)*u",),
    )
    assert repr(result).splitlines()[:2] == ["u_t = (a - b)*u", "u_t = (1000.0123 - 1000)*u"]


def test_a_value_has_the_digits_that_its_interval_resolves():
    result = replace(pj.load(RUN), coefficients={"r": 293.1527}, intervals={"r": (293.14, 293.17)})
    assert "r = 293.153  (95% interval 293.14 to 293.17)" in repr(result)


def test_a_polynomial_far_from_zero_keeps_its_shape():
    result = pj.load(RUN)
    exact = parse("-0.1234567*(u - 293.15)**3", "u").expand()
    model = replace(
        result._model, rhs=pj.PDE({"u": exact}, result.grid), states=293.15 + result._model.states
    )
    printed = repr(replace(result, task="fit", settings={}, _model=model)).splitlines()[0]
    rate = parse(printed.partition("=")[2], "u")
    assert [float(rate.subs("u", u)) for u in 293.15 + np.array([-1, 1])] == pytest.approx(
        [0.1234567, -0.1234567], rel=0.02
    )


@pytest.mark.parametrize(("ndim", "engine"), [(1, "filter"), (2, "images")])
def test_a_result_keeps_which_intervals_were_profiled(ndim, engine, tmp_path):
    t, x = np.linspace(0, 1, 5), np.arange(8) * np.pi / 4
    wave = np.multiply.outer(np.exp(-0.5 * t), np.broadcast_to(np.cos(x), (8,) * ndim))
    u = (np.exp(-0.12 / ndim**2 * t) * (2 + wave).T).T
    u += 0.1 * np.random.default_rng(0).normal(size=u.shape)
    data = pj.Data({"u": u}, t=t, **dict.fromkeys("xy"[:ndim], x), boundary="periodic")
    pj.identify(data, "u_t = lap(u)/2 - u*sqrt(k)", errors="white").save(tmp_path)
    result = pj.load(tmp_path)
    assert (result.settings["likelihood"], result._profiled) == (engine, ("k",))
    assert repr(result).startswith("u_t = lap(u)/2 - u*sqrt(k)\nu_t = lap(u)/2 - u*sqrt(0.0")
