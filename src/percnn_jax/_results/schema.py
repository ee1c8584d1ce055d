"""What each key of `result.json` must hold, so that damage is found on opening, and named.

A type stands for itself, `[shape]` for a list, a tuple for a list of that length, and
`{str: shape}` for a mapping. Other mappings name their keys, of which those with `?` may be absent.
"""

from typing import Any, NamedTuple


class Nullable(NamedTuple):
    shape: Any


_PAIR = (float, float)
_ESTIMATE = {"value": Nullable(float), "interval": Nullable(_PAIR)}
_BY_FIELD = Nullable({str: float})
_MODEL = {
    "grid": {"shape": [int], "spacing": [float], "boundary": str},
    "equations": [{str: str}],
    "blocks": [dict],
    "function": bool,
    "params": [str],
    "tables?": {str: {"arguments": [str], "lower": [float], "upper": [float]}},
    "scheme": {"method": str, "dt": float, "radius": float, "split?": int, "least?": int},
    "double": bool,
    "observed?": {str: str},
    "code?": Nullable({"names": [str], "signature": [[float]], "nesting": object}),
}
SUMMARY = {
    "task": str,
    "fields": [str],
    "coefficients": {str: float},
    "intervals": {str: _PAIR},
    "term_intervals": {str: {str: _PAIR}},
    "probabilities?": {str: {str: float}},
    "alternatives": [{"equations": {str: str}, "penalty": float}],
    "front": {str: [_PAIR]},
    "warnings": [str],
    "metrics": {"rmse?": _BY_FIELD, "noise?": _BY_FIELD},
    "settings": {
        "equations?": {str: str},
        "observe?": Nullable({str: str}),
        "initial?": {str: object},
        "fixed?": {str: float},
        "prior?": {str: _PAIR},
        "bounds?": {str: (Nullable(float), Nullable(float))},
        "degree?": Nullable(int),
        "likelihood?": str,
        "method?": str,
    },
    "decisions?": [{"rule": str, "proposal": str, "accepted": bool, "figures": dict}],
    "errors?": {str: {"text": str}},
    "checks?": {str: {"figure": float, "verdict": str}},
    "plain?": {str: float},
    "correlations?": {str: {str: float}},
    "rivals?": [{"coefficients": {str: float}, "deficit": float}],
    "derived?": {str: _ESTIMATE},
    "groups?": {
        str: {
            "by": str,
            "values": {str: float},
            "intervals": {str: _PAIR},
            "ratios": {str: _ESTIMATE},
        }
    },
    "scatter?": {str: _ESTIMATE | {"replicates": [{"value": float, "interval": _PAIR}]}},
    "functions?": {
        str: {
            "arguments": [str],
            "points": [[float]],
            "value": list,
            "low": Nullable(list),
            "high": Nullable(list),
            "reach": [_PAIR],
        }
    },
    "written?": [str],
    "profiled?": Nullable([str]),
    "origin?": {
        "version?": str,
        "command?": [str],
        "files?": [{"name": str, "sha256": Nullable(str)}],
    },
    "model": _MODEL,
    "data": Nullable({"fields": [str], "boundary": str, "notes": [str]}),
    "ensemble?": Nullable({"model": _MODEL, "count": int, "factor": float}),
    "corrected?": [str],
}
_NAMES = {float: "a number", int: "a whole number", str: "text", bool: "true or false"}


def check(value: Any, shape: Any, path: str = "") -> None:
    """Raises a `ValueError` that names the first place at which the value has another shape."""
    if isinstance(shape, Nullable):
        if value is not None:
            check(value, shape.shape, path)
    elif isinstance(shape, dict):
        check(value, dict, path)
        for key, inner in (dict.fromkeys(value, shape[str]) if str in shape else shape).items():
            name = key if str in shape else key.removesuffix("?")
            place = f"{path}.{name}" if path else name
            if name in value:
                check(value[name], inner, place)
            elif name == key:
                raise ValueError(f"result.json lacks {place}")
    elif isinstance(shape, list | tuple):
        check(value, list, path)
        if isinstance(shape, tuple) and len(value) != len(shape):
            raise ValueError(f"{path} in result.json does not have {len(shape)} entries")
        for index, entry in enumerate(value):
            check(entry, shape[index % len(shape)], f"{path}[{index}]")
    elif not isinstance(value, int | float if shape is float else shape):
        expected = _NAMES.get(shape, "a list" if shape is list else "a mapping")
        raise ValueError(f"{path} in result.json is not {expected}")
