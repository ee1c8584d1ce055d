"""The types of the command's arguments. They only read numbers: nothing is evaluated."""

import math
import re
from argparse import ArgumentTypeError
from collections.abc import Callable, Sequence
from typing import TypeVar

from percnn_jax._errors import InputError

T = TypeVar("T")

STEADY = "all fields", "steady"


def _checked(kind: Callable[[str], T], valid: Callable[[T], bool], what: str) -> Callable[[str], T]:
    def read(text: str) -> T:
        try:
            if valid(value := kind(text)):
                return value
        except ValueError:
            pass
        raise ArgumentTypeError(f"expected {what}, got {text!r}")

    return read


def _setting(text: str) -> tuple[str, float]:
    name, value = text.split("=")
    return name.strip(), float(value)


def _start(text: str) -> tuple[str, float | str]:
    if text == STEADY[1]:
        return STEADY
    name, value = (part.strip() for part in text.split("=", 1))
    try:
        return name, float(value)
    except ValueError:
        return name, value


def _ends(text: str) -> tuple[float, float]:
    lower, upper = (end.strip() for end in text.split(":"))
    return float(lower or "-inf"), float(upper or "inf")


def _range(text: str) -> tuple[str, tuple[float, float]]:
    name, ends = text.split("=")
    return name.strip(), _ends(ends)


def _prior(text: str) -> tuple[str, tuple[float, float]]:
    name, rest = text.split("=")
    mean, deviation = re.split(r"\+/?-|±", rest)
    return name.strip(), (float(mean), float(deviation))


number = _checked(float, math.isfinite, "a number")
positive = _checked(float, lambda x: 0 < x < math.inf, "a positive number")
level = _checked(float, lambda x: 0 <= x < math.inf, "a number of at least 0")
count = _checked(int, lambda n: 1 <= n < 2**31, "a whole number of at least 1")
index = _checked(int, lambda n: n >= 0, "a whole number of at least 0")
setting = _checked(_setting, lambda s: bool(s[0]) and math.isfinite(s[1]), "NAME=NUMBER")
bound = _checked(_range, lambda b: bool(b[0]) and b[1][0] < b[1][1], "NAME=LOW:HIGH, with LOW<HIGH")
prior = _checked(_prior, lambda p: bool(p[0]) and p[1][1] > 0, "NAME=MEAN+-DEVIATION")
span = _checked(_ends, lambda e: -math.inf < e[0] < e[1] < math.inf, "LOW:HIGH, with LOW<HIGH")
start = _checked(
    _start,
    lambda s: bool(s[0]) and (bool(s[1]) if isinstance(s[1], str) else math.isfinite(s[1])),
    "FIELD=NUMBER or FIELD=EXPRESSION, or steady",
)
refinement = _checked(
    lambda text: text if text == "auto" else int(text),
    lambda k: isinstance(k, str) or 1 <= k < 2**31,
    "auto, or a whole number of at least 1",
)


def with_unit(plain: Callable[[str], float]) -> Callable[[str], float | str]:
    """Text such as `0.5um` is passed on, for the reader to check."""
    return lambda text: text if re.fullmatch(r"[-+.\d].*[^\W\d_]", text) else plain(text)


step, position = with_unit(positive), with_unit(number)


def by_name(pairs: Sequence[tuple[str, T]], flag: str) -> dict[str, T]:
    names = [name for name, _ in pairs]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"{flag} names {twice[0]} twice. Give it once.")
    return dict(pairs)
