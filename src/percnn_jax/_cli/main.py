"""From a command line to an exit status."""

import importlib
import sys
from argparse import Namespace
from collections.abc import Sequence
from contextlib import ExitStack

from percnn_jax._cli.arguments import parsed
from percnn_jax._cli.console import say
from percnn_jax._cli.memory import out_of_memory
from percnn_jax._cli.process import INTERRUPTED, collecting_seldom, ended_by_ctrl_c, secure_streams
from percnn_jax._errors import FitError, InputError


def main(argv: Sequence[str] | None = None) -> int:
    """Returns 0 when done, 1 if a fit failed, 2 for bad input and 130 after Ctrl-C.

    Without `argv`, this is the program itself, and takes charge of the process.
    """
    args = Namespace()
    try:
        with ExitStack() as process:
            if argv is None:
                secure_streams()
                process.enter_context(collecting_seldom())
                process.enter_context(ended_by_ctrl_c(lambda: _interrupted(args)))
            parsed(sys.argv[1:] if argv is None else argv, args)
            # Imported only now, so that `--help` and a mistyped flag never wait for NumPy or JAX.
            importlib.import_module(f"percnn_jax._cli.{args.module}").run(args)
    except InputError as error:
        return _stop(2, f"error: {error}")
    except FitError as error:
        return _stop(1, f"failed: {error}")
    except KeyboardInterrupt:
        return _interrupted(args)
    except Exception as error:
        if not out_of_memory(error):
            raise
        return _stop(2, "error: Out of memory. Lower --refine, or use --stride or --window.")
    return 0


def _interrupted(args: Namespace) -> int:
    remedy = " To go on, repeat the command with --resume." if "resume" in args else ""
    return _stop(INTERRUPTED, f"interrupted.{remedy}")


def _stop(status: int, message: str) -> int:
    say(f"percnn: {message}", file=sys.stderr)
    return status
