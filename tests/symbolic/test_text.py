"""Reading and printing equations."""

import random

import pytest
import sympy

from percnn_jax import InputError
from percnn_jax._symbolic.calculus import derivative_order, vanishes_with
from percnn_jax._symbolic.names import FUNCTIONS, lap, usable_names
from percnn_jax._symbolic.parse import parse, parse_equations
from percnn_jax._symbolic.printing import to_latex, to_terms, to_text

FIELDS = ("u", "v")
u, v = sympy.symbols(FIELDS)


def read(text):
    return parse(text, FIELDS)


def random_text(rng, depth):
    if depth == 0:
        return rng.choice(["u", "v", "E", "2", "3", "0.37", "1.5e-3", ".5"])
    a, b = (random_text(rng, rng.randrange(depth)) for _ in "ab")
    forms = [f"{a} {op} {b}" for op in "+-*/"] + [f"({a})*({b})", f"-{a}", f"({a})**-2", f"u**{b}"]
    return rng.choice([*forms, f"{rng.choice(FUNCTIONS)}({a})"])


@pytest.mark.parametrize("seed", range(4))
def test_random_text_means_what_sympy_reads_and_prints_back(seed):
    rng, point, compared = random.Random(seed), {"u": 0.7, "v": 1.3, "E": 0.4}, 0
    for text in (random_text(rng, 4) for _ in range(40)):
        try:
            expression = read(text)
        except InputError:
            continue
        expected = complex(sympy.sympify(text, locals=dict(point)))
        values = {sympy.Symbol(name): value for name, value in point.items()}
        for found in (expression, read(to_text(expression))):
            assert complex(found.subs(values)) == pytest.approx(expected, rel=1e-9), text
        compared += 1
    assert compared > 30


@pytest.mark.parametrize("seed", range(4))
def test_random_tokens_parse_or_raise_an_input_error(seed):
    rng, outcomes = random.Random(seed), set()
    tokens = [*"uv0019()+-*/^.,", "**", "1e308", "lap(", "exp(", "log(", "sqrt(", "u_x", "²", " "]
    for _ in range(1500):
        try:
            expression = read("".join(rng.choices(tokens, k=rng.randint(1, 7))))
        except InputError:
            outcomes.add("refused")
        else:
            outcomes.add("read")
            assert not expression.has(sympy.zoo, sympy.nan, sympy.oo, sympy.I)
    assert outcomes == {"read", "refused"}


@pytest.mark.parametrize(
    "name",
    [
        "E",
        "I",
        "S",
        "N",
        "pi",
        "beta",
        "gamma",
        "lambda",
        "α",
        "D_u",
        "abs",
        "min",
        "step",
        "erf",
        "div",
        "grad",
        "dot",
        "diff",
    ],
)
def test_other_names_are_coefficients(name):
    expression = read(f"{name}*u + exp(1)")
    assert expression == sympy.Symbol(name) * u + sympy.E == read(to_text(expression))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-u^2", -(u**2)),
        ("2^3^2*u", 16 * 32 * u),
        ("u/2/v", u / (2 * v)),
        ("u − 2×v", u - 2 * v),
        ("u**2.0", u**2),
        ("u_yx", sympy.Symbol("u_xy")),
        ("lap(u*v)", lap(u * v)),
        ("max(1, 3, 2)*abs(-2)*min(u, u + 1)**0*step(4)", 6),
    ],
)
def test_spellings(text, expected):
    assert read(text) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "got the end"),
        ("2u", "write products with"),
        ("u²", "write powers with"),
        ("(u", "expected '\\)'"),
        ("f(u)", "f is not a function"),
        ("sin u", "in brackets"),
        ("u.real", "expected an operator"),
        ("u_t", "not a space derivative"),
        ("u_xxxxx", "order 1 to 4"),
        ("1/(u - u)", "finite real"),
        ("u + 0**(-v)", "finite real"),
        ("sqrt(-1)", "finite real"),
        ("1e999", "finite real"),
        ("exp(exp(exp(exp(9))))", "finite real"),
        ("9**9**9**9", "powers go up to"),
        ("((u**32)**32)**32", "powers go up to"),
        ("((9**32)**32)**32", "finite real"),
        pytest.param("(" * 5000 + "u", "nested", id="deep"),
        pytest.param("u+" * 60000, "characters", id="long"),
        (None, "as text"),
        (sympy.atan(u), "cannot use atan"),
        ("grad(u)", "is a vector"),
        ("div(u)", "needs vectors"),
        ("dot(grad(u), v)", "needs vectors"),
        ("div(grad(u) + v)", "uses a vector as a number"),
        ("div(grad(u)*grad(v))", "uses a vector as a number"),
        ("sin(grad(u))", "uses a vector as a number"),
        ("max(u)", "needs two arguments"),
        ("abs(u, v)", "expected '\\)'"),
        ("diff(u, v)", "along x, y or z"),
        ("diff(u, t)", "along x, y or z"),
    ],
)
def test_bad_text_is_named(text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("text", "order", "vanishes"),
    [
        ("div((a + u**2)*grad(u) - 0.5*u*grad(v))", 2, True),
        ("div(v*grad(lap(v)))", 4, False),
        ("dot(grad(u), 2*grad(v))**2", 1, True),
        ("diff(u_x*v/2, y)", 2, True),
        ("max*max(u, 0, -v) + abs(u)", 0, False),
        ("min(u, 1)*step(x - step)*erf(v)*sin(pi*x)", 0, True),
    ],
)
def test_operators_print_back_and_know_their_order(text, order, vanishes):
    expression = read(text)
    assert read(to_text(expression)) == expression == read(expression)
    assert derivative_order(expression, FIELDS) == order
    assert vanishes_with(expression, "u") == vanishes


def test_sympy_spellings_are_adopted():
    assert read(sympy.Abs(u) * sympy.Max(v, 0)) == read("abs(u)*max(0, v)")


def test_second_order_in_time_is_read_only_on_request():
    text = "u_tt = lap(u) + u_xt; v_t = u_t"
    with pytest.raises(InputError, match="second order in time"):
        parse_equations(text)
    equations = parse_equations(text, second_order=True)
    assert {f: to_text(e) for f, e in equations.items()} == {
        "u": "u_t",
        "v": "u_t",
        "u_t": "u_t_x + lap(u)",
    }
    assert to_latex("u_t", equations["u_t"], equations) == r"u_{tt} = u_{tx} + \nabla^2 u"
    for twice in ("u_tt = 1; u_t = 2", "u_t = 1; u_tt = 2", "u_tt = 1; u_t_t = 2"):
        with pytest.raises(InputError, match="two equations"):
            parse_equations(twice, second_order=True)


def test_statements():
    expected = {"u": v, "v": -u}
    assert parse_equations("u_t = v; v_t = -u") == expected
    assert parse_equations(["u_t = v\n", "v_t=-u"]) == expected
    bad = {"u = v": "such as", "u_t = 1; u_t = 2": "two equations", "x_t = 1": "name a field"}
    for text, message in (bad | {"": "No equation", None: "such as"}).items():
        with pytest.raises(InputError, match=message):
            parse_equations(text)


def test_terms_are_multiplied_out():
    terms = to_terms(read("2e-5*lap(u) - u*(v**2 + u_x) + 0.04*(1 - u) + 3/(1 + v)**2"))
    expected = {"lap(u)": 2e-5, "u*v**2": -1, "u*u_x": -1, "1": 0.04, "u": -0.04}
    assert terms == expected | {"(v + 1)**(-2)": 3}
    assert to_terms(read("0")) == {}
    terms = to_terms(read("div((0.02 + 0.8*u**2)*grad(u)) - diff(u**2/2, x)"))
    assert terms == {"div(grad(u))": 0.02, "div(u**2*grad(u))": 0.8, "diff(u**2, x)": -0.5}
    assert len(to_terms(read("(u + v + u_x + u_y + v_x + 1)**32"))) == 1


def test_rounding_keeps_significant_digits():
    assert to_text(read("2.00004e-5*lap(u) + 1234.5*u"), 3) == "1.23e+03*u + 2e-05*lap(u)"


@pytest.mark.parametrize(
    ("text", "latex"),
    [
        ("2e-5*lap(u)", r"2 \times 10^{-5}\,\nabla^2 u"),
        ("beta*u_xy", r"\beta\,u_{xy}"),
        ("lap(u*v)", r"\nabla^2 \left(u\,v\right)"),
        ("lap(u)**2", r"(\nabla^2 u)^{2}"),
        ("k_on", r"\mathrm{k\_on}"),
        ("div(u*grad(v))", r"\nabla \cdot \left(u\,\nabla v\right)"),
        ("dot(grad(u), grad(v))", r"\left(\nabla u \cdot \nabla v\right)"),
        ("diff(u**2, x)", r"\partial_x \left(u^{2}\right)"),
        ("abs(u)", r"\left|u\right|"),
        ("max(u, v)", r"\operatorname{max}{\left(u,v \right)}"),
    ],
)
def test_latex(text, latex):
    assert to_latex("u", read(text), FIELDS) == f"u_t = {latex}"


def test_any_column_name_gets_a_name_that_parses():
    names = usable_names(["Avg Dens", "x", "2", "u", "%", "cells/µm²"])
    assert len(set(names)) == 6
    assert [str(parse(name, names)) for name in names] == list(names)
