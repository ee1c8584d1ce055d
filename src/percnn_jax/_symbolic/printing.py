"""SymPy to text that parses back, to LaTeX, and to a table of terms."""

import math
import re
from collections.abc import Collection

import sympy
from sympy.printing.latex import LatexPrinter
from sympy.printing.precedence import PRECEDENCE
from sympy.printing.str import StrPrinter

from percnn_jax._symbolic import functions, names
from percnn_jax._symbolic.functions import is_whole_power

_MAX_TERMS = 2000
_NABLA = {"lap": r"\nabla^2", "grad": r"\nabla", "div": r"\nabla \cdot"}
_DOT = r" \cdot "


def to_text(expression: sympy.Expr, digits: int | None = None) -> str:
    """Text for `parse`, with numbers exact or rounded to significant `digits`."""

    class Printer(StrPrinter):
        def _print_Float(self, number: sympy.Float) -> str:
            return repr(float(number)) if digits is None else f"{float(number):.{digits}g}"

        def _print_Exp1(self, _: sympy.Expr) -> str:
            return "exp(1)"  # A bare E would be read as a coefficient.

    return Printer().doprint(expression)


def to_latex(field: str, expression: sympy.Expr, fields: Collection[str], digits: int = 4) -> str:
    """The whole equation, from `u_t =` on."""

    class Printer(LatexPrinter):
        def _print_Float(self, number: sympy.Float) -> str:
            mantissa, _, exponent = f"{float(number):.{digits}g}".partition("e")
            return rf"{mantissa} \times 10^{{{int(exponent)}}}" if exponent else mantissa

        def _print_Symbol(self, symbol: sympy.Symbol, style: str = "plain") -> str:
            name, axes = names.subscripted(symbol.name, fields)
            return _latex_name(name) + (f"_{{{axes}}}" if axes else "")

        def _print_Function(self, term: sympy.Expr, exp: str | None = None) -> str:
            inner = self._print(term.args[0])
            plain = term.args[0].is_Symbol or isinstance(term.args[0], names.lap)
            operand = inner if plain else rf"\left({inner}\right)"
            match type(term).__name__:
                case "lap" | "grad" | "div" as name:
                    text = f"{_NABLA[name]} {operand}"
                case "diff":
                    text = rf"\partial_{term.args[1]} {operand}"
                case "dot":
                    parts = (self.parenthesize(part, PRECEDENCE["Mul"]) for part in term.args)
                    text = rf"\left({_DOT.join(parts)}\right)"
                case "abs":
                    text = rf"\left|{inner}\right|"
                case _:
                    return super()._print_Function(term, exp)
            return text if exp is None else rf"({text})^{{{exp}}}"

    printer = Printer({"mul_symbol": r"\,"})
    name, order = names.subscripted(field, fields)
    return f"{_latex_name(name)}_{'{tt}' if order else 't'} = {printer.doprint(expression)}"


def to_terms(expression: sympy.Expr) -> dict[str, float]:
    """`{term: coefficient}`, multiplied out unless that would give thousands of terms."""
    expression = expression.replace(lambda e: isinstance(e, functions.div | functions.diff), _split)
    if _expanded_size(expression) <= _MAX_TERMS:
        expression = _multiplied_out(expression)
    terms: dict[str, float] = {}
    for term in sympy.Add.make_args(expression):
        moving = term.free_symbols | term.atoms(*functions.TOTALS, functions.invlap)
        number, rest = term.as_independent(*moving, as_Add=False)
        if number != 0:
            terms[to_text(rest)] = terms.get(to_text(rest), 0.0) + float(number)
    return terms


def _split(derivative: sympy.Expr) -> sympy.Expr:
    """Term by term, with the numbers outside."""
    inner, *axis = derivative.args
    if _expanded_size(inner) > _MAX_TERMS:
        return derivative
    terms = (term.as_coeff_Mul() for term in sympy.Add.make_args(_multiplied_out(inner)))
    varying = ((number, rest) for number, rest in terms if not rest.is_number)
    return sympy.Add(*(number * derivative.func(rest, *axis) for number, rest in varying))


def _multiplied_out(term: sympy.Expr) -> sympy.Expr:
    """Expand sums and whole powers, but leave denominators and functions' arguments alone."""
    opaque = term.atoms(sympy.Function) | {
        p for p in term.atoms(sympy.Pow) if not is_whole_power(p)
    }
    masks = {part: sympy.Dummy() for part in opaque}
    return sympy.expand(term.xreplace(masks)).xreplace({v: k for k, v in masks.items()})


def _expanded_size(expression: sympy.Expr) -> int:
    if expression.is_Add or expression.is_Mul:
        return (sum if expression.is_Add else math.prod)(map(_expanded_size, expression.args))
    if is_whole_power(expression):
        size = min(_expanded_size(expression.base), _MAX_TERMS + 1)
        return math.comb(size + int(expression.exp) - 1, size - 1)
    return 1


def _latex_name(name: str) -> str:
    if len(name) == 1:
        return name
    greek = sympy.latex(sympy.Symbol(name))
    if re.fullmatch(r"\\[A-Za-z]+", greek):
        return greek
    return r"\mathrm{" + name.replace("_", r"\_") + "}"
