"""`percnn fit`, `identify`, `discover` and `train`: from files to a run folder."""

from argparse import Namespace
from dataclasses import replace
from typing import Any

import percnn_jax as pj
from percnn_jax._cache import keep_compiled_programs
from percnn_jax._cli.arguments import BOUNDARIES
from percnn_jax._cli.console import plain_warnings, say, warn
from percnn_jax._cli.experiment import record
from percnn_jax._cli.folder import RunFolder, run_folder
from percnn_jax._cli.origin import origin_of
from percnn_jax._cli.reading import read_data
from percnn_jax._cli.values import STEADY, by_name
from percnn_jax._data.contradictions import boundary_warnings
from percnn_jax._data.describe import describe
from percnn_jax._errors import InputError
from percnn_jax._readers.state import load_state


def run(args: Namespace) -> "pj.Result":
    if args.boundary is None:
        raise InputError(f"Say what happens at the edges with --boundary: {BOUNDARIES}.")
    with run_folder(args.out, resume=args.resume, overwrite=args.overwrite) as folder:
        return _learn(args, folder)


def _learn(args: Namespace, folder: RunFolder) -> "pj.Result":
    data = read_data(args)
    options = _OPTIONS[args.command](args, data)
    from percnn_jax._cli import show  # Only now, so that a bad file is refused before JAX loads.

    if folder.finished:
        result = pj.load(folder.path)
        if not _answers(result, args.command, data, options):
            raise InputError(
                f"{args.out} holds a finished run from other data or settings. Choose another "
                "--out, or pass --overwrite."
            )
        say(f"{folder.path} is finished already, so nothing was trained.")
    else:
        say(*describe(data))
        for warning in boundary_warnings(data):
            warn(warning)
        origin = origin_of(args)  # Before the fit, during which a logger may write on.
        result = replace(_run(args, data, options, folder), _origin=origin)
        result.save(folder.path, overwrite=True)
    record(args.line, folder.path)
    show.ensure_report(result, folder.path)
    folder.tidy()
    say("", *show.summary(result, folder.path))
    return result


def _run(
    args: Namespace, data: "pj.Data", options: dict[str, Any], folder: RunFolder
) -> "pj.Result":
    from percnn_jax._cli.devices import device_mesh

    mesh = device_mesh(args.devices) if args.devices else None
    keep_compiled_programs()
    task = getattr(pj, args.command)
    with (
        folder.training(keep_failed=args.command == "train"),
        plain_warnings(),
        pj.ProgressBar() as bar,
    ):
        return task(data, **options, mesh=mesh, checkpoint=folder.checkpoint, progress=bar)


def _answers(result: "pj.Result", task: str, data: "pj.Data", options: dict[str, Any]) -> bool:
    """Whether a finished run is from this command, so that it never passes for another's."""
    from inspect import signature

    from percnn_jax._tasks.fit import fit_settings
    from percnn_jax._tasks.stated import training
    from percnn_jax._tasks.stated.apparatus import Apparatus
    from percnn_jax._tasks.stated.statement import Statement

    if task == "train":
        whole = training.as_exact_states(data)
        part, unseen = training.split(whole, options["validation"])
        numbers = {name: value for name, value in options.items() if name != "validation"}
        stated = training.stated(training.Schedule.of(part, unseen, **numbers), unseen)
        return _same(result, task, whole, stated | {"model": None})
    if task == "identify":
        statement = Statement(data=data, **options)
        return _same(
            result, task, statement.apparatus.applied(data, statement.equations), statement.settings
        )
    shared = {name: options[name] for name in signature(Apparatus).parameters if name in options}
    own = {name: value for name, value in options.items() if name not in shared}
    if task == "discover" and "grow" not in result.settings:  # Version 0.1.0 stored its defaults.
        own |= {n: value for n, value in (("degree", 3), ("derivatives", 2)) if own[n] is None}
        del own["grow"]
    apparatus = Apparatus(**shared)
    settings = apparatus.settings | (fit_settings(**own) if task == "fit" else own)
    return _same(result, task, apparatus.applied(data), settings)


def _same(result: "pj.Result", task: str, data: "pj.Data", settings: dict[str, Any]) -> bool:
    from percnn_jax._tasks.stated.run import fingerprint

    stored = {name: result.settings.get(name) for name in settings}
    before = result.data and fingerprint(result.task, result.data, stored)
    return before == fingerprint(task, data, settings)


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
    own = {name: getattr(args, name) for name in plain}
    return _shared(args, data) | own | {"library": args.library or None, "known": known}


def _train(args: Namespace, data: "pj.Data") -> dict[str, Any]:
    plain = ("steps", "batch", "unroll", "patience", "seed")
    options = {name: getattr(args, name) for name in plain} | {"validation": None}
    if args.validation:
        try:
            (options["validation"],) = map(float, args.validation)
        except ValueError:
            other = {"data": args.validation, "conditions": None}
            options["validation"] = read_data(Namespace(**vars(args) | other))
    return options


_OPTIONS = {"fit": _fit, "identify": _identify, "discover": _discover, "train": _train}
