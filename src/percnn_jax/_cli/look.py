"""`percnn show`, which takes either a run or measurements."""

from argparse import Namespace
from pathlib import Path


def run(args: Namespace) -> None:
    # Each is imported on its own, so that looking at a file never waits for JAX.
    folder = Path(args.data[0]).expanduser()
    if len(args.data) == 1 and _is_run(folder):
        from percnn_jax._cli.show import show_run

        show_run(folder)
    else:
        from percnn_jax._cli.preview import show_data

        show_data(args)


def _is_run(folder: Path) -> bool:
    parts = ("result.json", "checkpoint", "model-*.npz")
    return folder.is_dir() and any(any(folder.glob(part)) for part in parts)
