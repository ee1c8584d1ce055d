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
from percnn_jax._cli.keywords import keywords
from percnn_jax._cli.origin import origin_of
from percnn_jax._cli.reading import read_data
from percnn_jax._data.contradictions import boundary_warnings
from percnn_jax._data.describe import describe
from percnn_jax._errors import InputError


def run(args: Namespace) -> "pj.Result":
    if args.boundary is None:
        raise InputError(f"Say what happens at the edges with --boundary: {BOUNDARIES}.")
    with run_folder(args.out, resume=args.resume, overwrite=args.overwrite) as folder:
        return _learn(args, folder)


def _learn(args: Namespace, folder: RunFolder) -> "pj.Result":
    data = read_data(args)
    options = keywords(args, data)
    from percnn_jax._cli import show  # Only now, so that a bad file is refused before JAX loads.

    if folder.finished:
        from percnn_jax._cli.finished import is_from

        result = pj.load(folder.path)
        if not is_from(result, args.command, data, options):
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
