"""Equations as MathML, which browsers typeset without fonts or scripts from elsewhere."""

import unicodedata
from collections.abc import Collection
from contextlib import suppress

import sympy

from percnn_jax._report.text import escape
from percnn_jax._symbolic import names
from percnn_jax._symbolic.printing import to_text

_LONGEST_TERM = 120  # In characters. Browsers don't break a formula, so longer ones stay text.
_SPACE = '<mspace width="0.17em"></mspace>'


def typeset(field: str, expression: sympy.Expr, fields: Collection[str], order: int = 1) -> str:
    """Each term is a formula of its own, so that lines can break between them."""
    left = f"<msub>{_name(field)}{_row('<mi>t</mi>' * order)}</msub>" if order else "<mn>0</mn>"
    parts = [f"<math>{left}<mo>=</mo></math>"]
    for index, term in enumerate(expression.as_ordered_terms()):
        if len(text := to_text(term, 4)) > _LONGEST_TERM:
            plus = "+ " if index and not text.startswith("-") else ""
            parts.append(f"<code>{plus}{escape(text)}</code>")
        else:
            parts.append(f'<math displaystyle="true">{_signed(term, index, fields)}</math>')
    return f'<div class="equation">{" ".join(parts)}</div>'


def _signed(term: sympy.Expr, index: int, fields: Collection[str]) -> str:
    negative = term.as_coeff_Mul()[0].is_negative
    sign = "−" if negative else "+" * bool(index)
    operator = f'<mo form="{"infix" if index else "prefix"}">{sign}</mo>' if sign else ""
    if not negative:
        return operator + _markup(term, fields)
    number, rest = term.as_coeff_Mul()
    return operator + _product([-number, *rest.as_ordered_factors()], fields)


def _markup(node: sympy.Expr, fields: Collection[str]) -> str:
    """One element."""
    if node.is_Add:
        terms = enumerate(node.as_ordered_terms())
        return _row(*(_signed(term, index, fields) for index, term in terms))
    if node.as_coeff_Mul()[0].is_negative:
        return _row(_signed(node, 0, fields))
    if node.is_Symbol:
        name, axes = names.subscripted(node.name, fields)
        return f"<msub>{_name(name)}{_row(*map(_name, axes))}</msub>" if axes else _name(name)
    if node.is_Atom:
        mantissa, _, exponent = f"{float(node):.4g}".partition("e")
        power = f"<msup><mn>10</mn><mn>{int(exponent or 0)}</mn></msup>".replace("-", "−")
        return _row(f"<mn>{mantissa}</mn>", f"<mo>×</mo>{power}" if exponent else "")
    if node.is_Mul or _is_reciprocal(node):
        return _product(node.as_ordered_factors(), fields)
    if node.is_Pow:
        plain = node.base.is_Symbol or (node.base.is_Integer and node.base > 0)
        base = _markup(node.base, fields) if plain else _bracketed(node.base, fields)
        return f"<msup>{base}{_markup(node.exp, fields)}</msup>"
    inner = node.args[0]
    if isinstance(node, names.lap):
        argument = _markup(inner, fields) if inner.is_Symbol else _bracketed(inner, fields)
        return _row('<msup><mi mathvariant="normal">∇</mi><mn>2</mn></msup>', argument)
    arguments = "<mo>,</mo>".join(_markup(argument, fields) for argument in node.args)
    brackets = f'<mo stretchy="false">(</mo>{arguments}<mo stretchy="false">)</mo>'
    return _row(f"<mi>{escape(node.func.__name__)}</mi>", brackets)


def _product(factors: list[sympy.Expr], fields: Collection[str]) -> str:
    def joined(nodes: list[sympy.Expr]) -> str:
        parts = [_bracketed(n, fields) if n.is_Add else _markup(n, fields) for n in nodes if n != 1]
        return _row(_SPACE.join(parts) or "<mn>1</mn>")

    above = joined([factor for factor in factors if not _is_reciprocal(factor)])
    below = [factor.base**-factor.exp for factor in factors if _is_reciprocal(factor)]
    return f"<mfrac>{above}{joined(below)}</mfrac>" if below else above


def _is_reciprocal(node: sympy.Expr) -> bool:
    return bool(node.is_Pow and node.exp.is_negative)


def _bracketed(node: sympy.Expr, fields: Collection[str]) -> str:
    return _row('<mo stretchy="false">(</mo>', _markup(node, fields), '<mo stretchy="false">)</mo>')


def _name(name: str) -> str:
    if name.islower() and name.isascii():
        with suppress(KeyError):  # Most names aren't Greek letters. Unicode spells one "lamda".
            name = unicodedata.lookup(f"GREEK SMALL LETTER {name.replace('lambda', 'lamda')}")
    return f"<mi>{escape(name)}</mi>"


def _row(*elements: str) -> str:
    return f"<mrow>{''.join(elements)}</mrow>"
