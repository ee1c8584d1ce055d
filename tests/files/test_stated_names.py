"""Equations and models that name the fields of a file in another way."""

import numpy as np
import pytest

import percnn_jax as pj
from percnn_jax._tasks.stated.apparatus import Apparatus
from percnn_jax._tasks.stated.statement import Statement
from tests.files import microscopes
from tests.files.sample import T, U, X, assert_read, lines, load, long_rows, wide_rows
from tests.files.test_microscopes import STACK, STATED

TABLES = {
    "c_mM": "t,x,c/mM\n" + lines(long_rows()),
    "T___Avg": lines([["t", *(f"T_{x:g}cm_Avg" for x in X)], *wide_rows(T, U)]),
}


@pytest.mark.parametrize("name", TABLES)
def test_a_field_with_its_unit_or_other_separators(name, write):
    data = load(write(TABLES[name]))
    setup = Statement(f"{name}_t = D*lap({name})", data=data).set_up(data, None)
    assert setup.fields == (name,)
    np.testing.assert_array_equal(setup.readings.data.values, data.values)


@pytest.mark.parametrize(
    ("text", "fields"),
    [("v_t = -k*v; u_t = D*lap(u)", ("u", "v")), ("GFP_t = -v*GFP_x; RFP_t = -u", ("GFP", "RFP"))],
)
def test_channels_by_their_default_names(text, fields, tmp_path):
    microscopes.lsm(path := tmp_path / "a.lsm", STACK, *STATED)
    data = load(path)
    setup = Statement(text, data=data).set_up(data, None)
    assert setup.fields == fields
    np.testing.assert_array_equal(setup.readings.data.values, data.values)
    assert Apparatus().applied(data, text=text).fields == fields


@pytest.mark.parametrize("stored", [("c/mM",), ("u", "v")])
def test_a_model_trains_on_and_scores_fields_of_another_spelling(stored, write, tmp_path):
    if len(stored) == 1:
        data, text = load(write(TABLES["c_mM"])), "c_mM_t = -k*c_mM"
    else:
        microscopes.lsm(path := tmp_path / "a.lsm", STACK, *STATED)
        data, text = load(path), "u_t = -k*u; v_t = -k*v"
    axes = dict(zip("xy", data.coordinates), t=data.t, boundary="neumann", wall=data.wall)
    earlier = pj.Data(data.values, fields=stored, **axes)
    model = pj.PDE(text, pj.Grid(data.shape, data.spacing, "neumann", wall=data.wall))
    result, again = (pj.train(own, model, params={"k": 0.1}, steps=1) for own in (earlier, data))
    assert result.fields == stored and again.coefficients == result.coefficients
    np.testing.assert_array_equal(result.score(data), result.score(earlier))
    with pytest.raises(pj.InputError, match="whole state"):
        result.score(load(write(TABLES["c_mM"].replace("mM", "µM"))))


@pytest.mark.parametrize(
    ("keys", "field", "units"),
    [
        (("t", "x", "c/mM"), "mM", {}),  # Released programs rely on this name.
        (("t", "x", "out/V"), "V", {}),
        (("t", "x", "out/counts"), "counts", {}),
        (("t", "x", "run1/Pa"), "Pa", {}),
        (("out/t", "out/x", "out/Pa"), "Pa", {}),
    ],
)
def test_a_slash_in_the_name_of_an_array(keys, field, units, tmp_path):
    np.savez(path := tmp_path / "a.npz", **dict(zip(keys, (T, X, U))))
    data = load(path)
    assert_read(data)
    assert (data.fields, data.units) == ((field,), units)
    assert_read(load(path, fields=field))
