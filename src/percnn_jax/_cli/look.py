"""`percnn show`, which takes either a run or measurements."""

import os
from argparse import Namespace
from pathlib import Path

from percnn_jax._files.paths import as_path
from percnn_jax._files.run_folder import CHECKPOINT, SUMMARY


def run(args: Namespace) -> None:
    # Each is imported on its own, so that looking at a file never waits for JAX.
    if len(args.data) == 1 and _is_run(folder := as_path(args.data[0])):
        from percnn_jax._cli.show import show_run

        show_run(folder)
    else:
        from percnn_jax._cli.preview import show_data

        show_data(args)


def _is_run(folder: Path) -> bool:
    parts = (SUMMARY, CHECKPOINT, "model-*.npz")
    return os.path.isdir(folder) and any(any(folder.glob(part)) for part in parts)
