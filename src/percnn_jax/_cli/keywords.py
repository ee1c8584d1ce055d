"""From the flags of a task to the keywords of its function."""

from argparse import Namespace
from typing import Any

import percnn_jax as pj
from percnn_jax._cli.reading import read_data
from percnn_jax._cli.values import STEADY, by_name
from percnn_jax._errors import InputError
from percnn_jax._readers.state import load_state


def keywords(args: Namespace, data: "pj.Data") -> dict[str, Any]:
    if args.command == "train":
        return _train(args)
    return {"fit": _fit, "identify": _identify, "discover": _discover}[args.command](args, data)


def _shared(args: Namespace, data: "pj.Data") -> dict[str, Any]:
    """The keywords of the apparatus. Those of the set-up are passed only if given."""
    initial: list[tuple[str, Any]] = list(args.start)
    if args.initial:
        state = load_state(args.initial, ndim=data.ndim, masked=data.mask is not None)
        initial += zip(state.fields, state.values)
    if STEADY in initial and len(initial) > 1:
        raise InputError("--start steady is for all fields. Give no other start beside it.")
    stated = {
        "points": args.points,
        "initial": "steady"
        if STEADY in initial
        else by_name(initial, "--start or --initial") or None,
        "start_time": args.start_time,
        "varying": args.vary or None,
        "errors": args.errors or None,
        "sampling": args.sampling,
        "observe": args.observe or None,
    }
    given = {name: value for name, value in stated.items() if value is not None}
    return {"refine": args.refine, "order": args.order} | given


def _fit(args: Namespace, data: "pj.Data") -> dict[str, Any]:
    known = [text for text in args.known or ["diffusion"] if text != "none"]
    return _shared(args, data) | {"degree": args.degree, "known": known, "recipe": args.recipe}


def _identify(args: Namespace, data: "pj.Data") -> dict[str, Any]:
    return _shared(args, data) | {
        "equations": args.equation,
        "guess": by_name(args.guess, "--guess"),
        "bounds": by_name(args.bound, "--bound"),
        "fixed": by_name(args.fix, "--fix"),
        "prior": by_name(args.prior, "--prior"),
        **{name: getattr(args, name) for name in ("lumped", "steady", "random", "derive")},
    }


def _discover(args: Namespace, data: "pj.Data") -> dict[str, Any]:
    # Only here, so that the other tasks refuse a bad file before SymPy loads.
    from percnn_jax._symbolic.names import coefficient_names, usable_names
    from percnn_jax._symbolic.parse import parse_equations
    from percnn_jax._symbolic.printing import to_terms

    fields, known = usable_names(data.fields), {}
    for field, rhs in (parse_equations(args.known, fields) if args.known else {}).items():
        if named := coefficient_names([rhs], fields):
            raise InputError(
                f"--known uses {named[0]}, which is not a field. List the terms without "
                f"coefficients, as in '{field}_t = lap({field}) + {field}**2'."
            )
        known[field] = sorted(to_terms(rhs))
    plain = ("degree", "derivatives", "functions", "diffusion", "grow")
    specific = {name: getattr(args, name) for name in plain}
    return _shared(args, data) | specific | {"library": args.library or None, "known": known}


def _train(args: Namespace) -> dict[str, Any]:
    plain = ("steps", "batch", "unroll", "patience", "seed")
    options = {name: getattr(args, name) for name in plain} | {"validation": None}
    if args.validation:
        try:
            (options["validation"],) = map(float, args.validation)
        except ValueError:
            other = {"data": args.validation, "conditions": None}
            options["validation"] = read_data(Namespace(**vars(args) | other))
    return options
