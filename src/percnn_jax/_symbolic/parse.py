"""Equation text to SymPy, by recursive descent. Nothing is ever evaluated as Python."""

import math
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any, NoReturn

import sympy

from percnn_jax._errors import InputError
from percnn_jax._symbolic import functions, names
from percnn_jax._symbolic.printing import to_text
from percnn_jax._symbolic.sides import Sides

MAX_LENGTH = 100_000
MAX_NESTING = 32
MAX_POWER = 32

Equations = str | Iterable[str] | Mapping[str, str | sympy.Expr]

_TOKEN = re.compile(
    rf"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>{names.NAME.pattern})"
    r"|\*\*|\S"
)
_TYPOGRAPHY = str.maketrans("−–×·", "--**")

# Only the first group is reserved. The others are functions only in front of a bracket.
_CALLS = {"lap": names.lap, **{name: getattr(sympy, name) for name in names.FUNCTIONS}}
_CALLS |= {f.__name__: f for f in (*functions.OPERATORS, *functions.KINKED, sympy.erf)}
_CALLS |= {f.__name__: f for f in (*functions.TOTALS, functions.invlap)}
_TWO_ARGUMENTS = ("dot", "diff", "min", "max", "at")
_SYMPY_SPELLINGS = {sympy.Abs: functions.abs, sympy.Min: functions.min, sympy.Max: functions.max}


def parse_equations(
    equations: Equations,
    fields: Collection[str] | None = None,
    *,
    second_order: bool = False,
    measured: Collection[str] = (),
) -> dict[str, sympy.Expr]:
    """Read `{"u": "D*lap(u)"}`, or statements such as `"u_t = D*lap(u)"`, one to a line.

    With `fields`, the equations may cover only some of them. With `second_order`, `u_tt = f` is
    read as `{"u": u_t, "u_t": f}`: the rate is a further field, after the ordinary ones. And
    `0 = f` is then read as `{"u": f}`, where u is differentiated in f, and if need be `measured`.
    """
    given: dict[str, Any] = dict(equations) if isinstance(equations, Mapping) else {}
    for sides in (statements := _statements(equations, measured)):
        if sides.order != 1 and not second_order:
            raise InputError(
                f"{sides.field}_tt is of second order in time, which only PDE and rollout take. "
                f"Write it as two fields: '{sides.field}_t = w; w_t = ...'."
                if sides.order
                else f"Expected an equation such as 'u_t = D*lap(u)', got {sides.right[:80]!r} "
                "with no derivative in time. Only identify and PDE take a steady state."
            )
        given[sides.field] = f"{sides.field}_t" if sides.order == 2 else sides
    rates = {f"{s.field}_t": s for s in statements if s.order == 2}
    given, fields = given | rates, fields and (*fields, *rates)
    if not given:
        raise InputError("No equation was given. Write one such as 'u_t = D*lap(u)'.")
    for field in given:
        if not names.is_usable(field):
            raise InputError(
                f"{field!r} cannot name a field. Use letters, digits and underscores, and none "
                f"of {', '.join(names.RESERVED)}."
            )
        if fields is not None and field not in fields:
            raise InputError(f"There is no field {field!r}. The fields are {', '.join(fields)}.")
    known = fields or tuple(given)
    return {
        field: rate.solved(parse(rate.left, known), parse(rate.right, known))
        if isinstance(rate, Sides)
        else parse(rate, known)
        for field, rate in given.items()
    }


def reusable(equations: Equations) -> Equations:
    """A generator could be read only once."""
    return list(equations) if isinstance(equations, Iterator) else equations


def is_steady(equations: Equations, measured: Collection[str] = ()) -> bool:
    """Whether they are written with no derivative in time."""
    orders = {sides.order for sides in _statements(equations, measured)}
    if 0 in orders and len(orders) > 1:
        raise InputError(
            "Only some of the equations are steady. For a field that follows the others at once, "
            "use invlap. For a steady state of all, write 'u_t = ...' and pass --steady."
        )
    return 0 in orders


def parse(text: str | sympy.Expr, fields: Collection[str]) -> sympy.Expr:
    """Read one expression."""
    if isinstance(text, sympy.Expr):
        return _scalar(_adopted(text), fields)
    if not isinstance(text, str):
        raise InputError(f"Expected an equation as text, got {type(text).__name__}.")
    _check_length(text)
    parser = _Parser(text.translate(_TYPOGRAPHY), fields)
    expression = parser.sum(depth=0)
    if parser.next:
        parser.fail(f"expected an operator before {parser.next!r} (write products with *)")
    return _scalar(expression, fields)


def _scalar(expression: sympy.Expr, fields: Collection[str]) -> sympy.Expr:
    if expression.has(*functions.OPERATORS) and _is_vector(expression, fields):
        raise InputError(f"{expression} is a vector. Put it inside div(...) or dot(..., ...).")
    return expression


def _is_vector(node: sympy.Expr, fields: Collection[str]) -> bool:
    """Also checks that each operation gets the vectors or scalars that it is defined for."""
    vectors = [_is_vector(part, fields) for part in node.args]
    if isinstance(node, functions.div | functions.dot):
        if not all(vectors):
            raise InputError(
                f"{node} needs vectors such as D*grad(u). For the slope of a scalar, write "
                "diff(..., x)."
            )
        return False
    if any(vectors) and not (all(vectors) if node.is_Add else node.is_Mul and sum(vectors) == 1):
        raise InputError(
            f"{node} uses a vector as a number. A gradient can be scaled, added to another, or "
            "put inside div(...) or dot(..., ...)."
        )
    if isinstance(node, functions.diff):
        inner, variable = node.args
        in_time = variable == names.TIME and not names.state_symbols(inner, fields)
        if variable not in names.POSITION and not in_time:
            raise InputError(f"Cannot take {node}. Differentiate a field along x, y or z.")
    return any(vectors) or isinstance(node, functions.grad)


def _adopted(expression: sympy.Expr) -> sympy.Expr:
    """A SymPy expression as the parser would have built it: known functions, plain symbols."""
    for theirs, ours in _SYMPY_SPELLINGS.items():
        expression = expression.replace(theirs, ours)
    for call in expression.atoms(sympy.Function, sympy.Derivative):
        name = type(call).__name__
        if name not in _CALLS or not isinstance(call, _CALLS[name]):
            raise InputError(
                f"An equation cannot use {name} from SymPy. Write it as text, with "
                f"{', '.join(_CALLS)}, and symbols such as u and u_x."
            )
    return expression.xreplace({s: sympy.Symbol(s.name) for s in expression.free_symbols})


def as_written(equations: Equations) -> list[str]:
    """A line for each statement, without comments."""
    if isinstance(equations, Mapping):
        return [
            f"{field}_t = {rate if isinstance(rate, str) else to_text(rate)}"
            for field, rate in equations.items()
        ]
    several = isinstance(equations, Iterable) and not isinstance(equations, str)
    texts = (re.sub("#.*", "", str(text)) for text in (equations if several else [equations]))
    return [line.strip() for text in texts for line in re.split("[;\n]", text) if line.strip()]


def tokens_of(text: str) -> list[str]:
    return [token[0] for token in _TOKEN.finditer(text.translate(_TYPOGRAPHY))]


def with_values(line: str, values: Mapping[str, str]) -> str:
    """The text with these numbers in place of names, and otherwise as it was."""
    rest, done = line.translate(_TYPOGRAPHY), ""
    while token := _TOKEN.search(rest):
        done, rest, word = done + rest[: token.start()], rest[token.end() :], token[0]
        before, after = done.rstrip(), rest.lstrip()
        if word in values and not after.startswith("("):
            word = values[word]
            if word[0] == "-" and (after.startswith(("**", "^")) or before.endswith((*"*/^",))):
                word = f"({word})"
            elif word[0] == "-" and before.endswith(("+", "-")):
                done = before[:-1] + ("-" if before[-1] == "+" else "+") + done[len(before) :]
                word = word[1:]
        done += word
    return done


def _statements(equations: Equations, measured: Collection[str]) -> list[Sides]:
    """A mapping has none."""
    if isinstance(equations, Mapping):
        return []
    lines = as_written(equations)
    _check_length(max(lines, key=len, default=""))
    statements = [Sides.of(line, measured) for line in lines]
    fields = [s.field + "_t" * k for s in statements for k in range(max(s.order, 1))]
    if twice := [field for field, count in Counter(fields).items() if count > 1]:
        raise InputError(f"There are two equations for {min(twice)}. Give one for each field.")
    return statements


def _check_length(text: str) -> None:
    if len(text) > MAX_LENGTH:
        raise InputError(f"An equation may have {MAX_LENGTH} characters; this has {len(text)}.")


class _Parser:
    def __init__(self, text: str, fields: Collection[str]) -> None:
        self.text, self.fields = text, fields
        self.tokens = list(_TOKEN.finditer(text))[::-1]

    @property
    def next(self) -> str:
        return self.tokens[-1][0] if self.tokens else ""

    def take(self, *options: str) -> str:
        return self.tokens.pop()[0] if self.next in options else ""

    def fail(self, problem: str) -> NoReturn:
        at = self.tokens[-1].start() if self.tokens else len(self.text)
        excerpt = self.text[max(at - 40, 0) : at + 20]
        raise InputError(f"Cannot read the equation {excerpt!r} at character {at + 1}: {problem}.")

    def sum(self, depth: int) -> sympy.Expr:
        terms = [self.product(depth)]
        while self.next in ("+", "-"):
            terms.append(self.product(depth))  # The sign is read as part of the term.
        return self.checked(sympy.Add(*terms))

    def product(self, depth: int) -> sympy.Expr:
        factors = [self.power(depth)]
        while operator := self.take("*", "/"):
            factor = self.power(depth)
            factors.append(factor if operator == "*" else self.checked(1 / factor))
        return self.checked(sympy.Mul(*factors))

    def power(self, depth: int) -> sympy.Expr:
        if depth > MAX_NESTING:
            self.fail(f"it is nested more than {MAX_NESTING} deep")
        if sign := self.take("+", "-"):
            return self.power(depth + 1) * (-1 if sign == "-" else 1)
        base = self.atom(depth)
        if not self.take("**", "^"):
            return base
        exponent = self.power(depth + 1)
        if exponent.is_number:
            value = float(exponent)
            if abs(value) > MAX_POWER:
                self.fail(f"powers go up to {MAX_POWER}")
            if value.is_integer():
                exponent = sympy.Integer(int(value))
            elif base.is_number:
                base = sympy.Float(base.evalf())  # Exact roots of big numbers take very long.
        return self.checked(base**exponent)

    def atom(self, depth: int) -> sympy.Expr:
        if self.take("("):
            return self.bracketed(depth)
        kind, word = self.tokens[-1].lastgroup if self.tokens else None, self.next
        if kind is None:
            self.fail(f"expected a number, a name or '(', got {repr(word) if word else 'the end'}")
        self.tokens.pop()
        if kind == "number":
            exact = word.isdigit() and len(word) < 16
            return self.checked(sympy.Integer(int(word)) if exact else sympy.Float(float(word)))
        if word in _CALLS and self.take("("):
            return self.call(word, depth)
        if word in _CALLS and word in names.RESERVED:
            self.fail(f"{word} needs its argument in brackets")
        if self.next == "(":
            self.fail(
                f"{word} is not a function. Write {word}*(...) for a product, or use one of "
                f"{', '.join(_CALLS)}"
            )
        field, axes = names.as_derivative(word, self.fields) or (word, "")
        if field not in self.fields and not word.isidentifier():
            self.fail(f"{word} is not a name (write powers with ** or ^)")
        if axes.count("t") == 1 and f"{field}_t" in self.fields:
            field, axes = f"{field}_t", axes.replace("t", "")
        if "t" in axes or len(axes) > 4:
            self.fail(f"{word} is not a space derivative of order 1 to 4")
        return names.derivative_symbol(field, axes)

    def call(self, name: str, depth: int) -> sympy.Expr:
        arguments = [self.sum(depth + 1)]
        if name in _TWO_ARGUMENTS:
            if not self.take(","):
                self.fail(f"{name} needs two arguments")
            arguments.append(self.sum(depth + 1))
        while name in ("min", "max", "at") and self.take(","):
            arguments.append(self.sum(depth + 1))
        self.close()
        return self.checked(_CALLS[name](*arguments))

    def bracketed(self, depth: int) -> sympy.Expr:
        inner = self.sum(depth + 1)
        self.close()
        return inner

    def close(self) -> None:
        if not self.take(")"):
            self.fail(f"expected ')' or an operator, got {self.next or 'the end'!r}")

    def checked(self, expression: sympy.Expr) -> sympy.Expr:
        """Refuse what SymPy has just folded into an infinity, a complex number or a huge power."""
        for factor in sympy.Mul.make_args(expression):
            for part in (factor, factor.as_base_exp()[0]):
                if part.is_number and not (part.is_real and math.isfinite(float(part))):
                    self.fail("this part is not a finite real number")
            if factor.is_Rational and max(abs(factor.p), factor.q).bit_length() > 2048:
                self.fail("this number has too many digits")
            if factor.is_Pow and factor.exp.is_number and abs(factor.exp) > MAX_POWER:
                self.fail(f"powers go up to {MAX_POWER}")
        return expression
