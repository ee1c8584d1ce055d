"""Equation text as MathML, which browsers typeset without fonts or scripts from elsewhere.

It goes by the text and not by SymPy's tree, so terms, factors and brackets stay as written.
"""

import unicodedata
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress

from percnn_jax._report.text import escape
from percnn_jax._symbolic import names
from percnn_jax._symbolic.parse import tokens_of

_LONGEST_TERM = 60  # In tokens. Browsers don't break a formula, so longer ones stay text.
_SPACE = '<mspace width="0.17em"></mspace>'
_SIGNS = {"+": "+", "-": "−", "=": "="}
_NABLA = '<mi mathvariant="normal">∇</mi>'
_OPERATORS = {
    "lap": f"<msup>{_NABLA}<mn>2</mn></msup>",
    "grad": _NABLA,
    "div": f"{_NABLA}<mo>⋅</mo>",
}

Tokens = Sequence[str]


def typeset(line: str, fields: Collection[str]) -> str:
    """Each term is a formula of its own, so that lines can break between them."""
    parts = []
    for index, (sign, term) in enumerate(_split(tokens_of(line.partition("#")[0]), _SIGNS)):
        if len(term) > _LONGEST_TERM:
            parts.append(f"<code>{sign} {escape(''.join(term))}</code>")
        else:
            parts.append(f'<math displaystyle="true">{_signed(sign, term, index, fields)}</math>')
    return f'<div class="equation">{"<wbr/>".join(parts)}</div>'


def _split(tokens: Tokens, operators: Collection[str]) -> Iterator[tuple[str, Tokens]]:
    """At those operators that stand outside all brackets, and between two operands."""
    depth, start, operator = 0, 0, ""
    for index, token in enumerate(tokens):
        depth += (token == "(") - (token == ")")
        after_operand = index > start and tokens[index - 1] not in (*_SIGNS, "*", "/", "**", "^")
        if token in operators and not depth and after_operand:
            yield operator, tokens[start:index]
            operator, start = token, index + 1
    yield operator, tokens[start:]


def _signed(sign: str, term: Tokens, index: int, fields: Collection[str]) -> str:
    operator = f'<mo form="{"infix" if index else "prefix"}">{_SIGNS[sign]}</mo>' if sign else ""
    if term and term[0] in _SIGNS:
        return operator + _row(_signed(term[0], term[1:], 0, fields))
    return operator + _product(term, fields)


def _sum(tokens: Tokens, fields: Collection[str]) -> str:
    terms = enumerate(_split(tokens, _SIGNS))
    return _row(*(_signed(sign, term, index, fields) for index, (sign, term) in terms))


def _product(tokens: Tokens, fields: Collection[str]) -> str:
    """A division takes all that stands before it as its numerator."""
    markup, before = "", tokens[:0]
    for operator, factor in _split(tokens, ("*", "/")):
        if operator == "/":
            above = _bare(before, fields) if before else _row(markup)
            markup, before = f"<mfrac>{above}{_bare(factor, fields)}</mfrac>", tokens[:0]
            continue
        signed = bool(operator and factor and factor[0] in _SIGNS)
        if operator:
            markup += "<mo>×</mo>" if factor and _is_number(factor[0]) else _SPACE
        markup += _bracketed(_sum(factor, fields)) if signed else _power(factor, fields)
        before = tokens[:0] if operator else factor
    return _row(markup)


def _bare(factor: Tokens, fields: Collection[str]) -> str:
    """Without outer brackets, where a fraction or an exponent groups it anyway."""
    whole = len([*_split(factor, ("**", "^"))]) == 1
    if whole and factor and (factor[0], factor[-1]) == ("(", ")"):
        return _sum(factor[1:-1], fields)
    return _sum(factor, fields)


def _power(tokens: Tokens, fields: Collection[str]) -> str:
    (_, base), *exponents = _split(tokens, ("**", "^"))
    markup = _atom(base, fields)
    if not exponents:
        return markup
    if base[0] in _OPERATORS or (_is_number(base[0]) and "e" in base[0].lower()):
        markup = _bracketed(markup)
    return f"<msup>{markup}{_bare(tokens[len(base) + 1 :], fields)}</msup>"


def _atom(tokens: Tokens, fields: Collection[str]) -> str:
    if len(tokens) < 3:
        return _row(*(_number(t) if _is_number(t) else _symbol(t, fields) for t in tokens))
    if tokens[0] == "(":
        return _bracketed(_sum(tokens[1:-1], fields))
    name, inner = tokens[0], tokens[2:-1]
    arguments = "<mo>,</mo>".join(_sum(argument, fields) for _, argument in _split(inner, ","))
    if name in _OPERATORS:
        return _row(_OPERATORS[name], arguments if len(inner) == 1 else _bracketed(arguments))
    return _row(f"<mi>{escape(name)}</mi>", _bracketed(arguments))


def _is_number(token: str) -> bool:
    return token[0] in "0123456789."


def _number(token: str) -> str:
    mantissa, _, exponent = escape(token).lower().partition("e")
    power = f"<msup><mn>10</mn><mn>{int(exponent or 0)}</mn></msup>".replace("-", "−")
    return f"<mn>{mantissa}</mn>" + f"<mo>×</mo>{power}" * bool(exponent)


def _symbol(token: str, fields: Collection[str]) -> str:
    name, axes = names.subscripted(token, fields)
    return f"<msub>{_name(name)}{_row(*map(_name, axes))}</msub>" if axes else _name(name)


def _bracketed(markup: str) -> str:
    stretchy = "true" if "<mfrac>" in markup else "false"
    return _row(f'<mo stretchy="{stretchy}">(</mo>', markup, f'<mo stretchy="{stretchy}">)</mo>')


def _name(name: str) -> str:
    if name.islower() and name.isascii():
        with suppress(KeyError):  # Most names aren't Greek letters. Unicode spells one "lamda".
            name = unicodedata.lookup(f"GREEK SMALL LETTER {name.replace('lambda', 'lamda')}")
    return f"<mi>{escape(name)}</mi>"


def _row(*elements: str) -> str:
    return f"<mrow>{''.join(elements)}</mrow>"
