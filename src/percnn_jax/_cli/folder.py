"""The run folder while a task works in it: what may be replaced, and what is cleared away."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from percnn_jax._cli.memory import out_of_memory
from percnn_jax._errors import FitError, InputError
from percnn_jax._files.atomic import PARTIAL
from percnn_jax._files.checkpoint import FINGERPRINT, UNFINISHED, clear_checkpoints
from percnn_jax._files.lock import LOCK, locked
from percnn_jax._files.paths import as_path, check_local
from percnn_jax._files.products import FIGURES
from percnn_jax._files.run_folder import CHECKPOINT, SUMMARY


@dataclass(frozen=True)
class RunFolder:
    path: Path
    resuming: bool
    finished: bool

    @property
    def checkpoint(self) -> Path:
        return self.path / CHECKPOINT

    @contextmanager
    def training(self, *, keep_failed: bool = False) -> Iterator[None]:
        """A block that leaves a checkpoint behind only if there is a point in resuming it.

        With `keep_failed`, a failed fit has one: its last good weights.
        """
        if not self.resuming:
            self.tidy()
        try:
            with locked(self.checkpoint):
                yield
        except Exception as error:
            failed = isinstance(error, FitError) and not keep_failed
            would_recur = failed or isinstance(error, InputError) or out_of_memory(error)
            if would_recur and not self.resuming:
                self.tidy()
            raise

    def tidy(self) -> None:
        """Remove the checkpoint, and files that a kill left half written."""
        clear_checkpoints(self.checkpoint)
        with suppress(OSError):
            for path in (*self.path.glob(PARTIAL), *self.path.glob(f"{FIGURES}/{PARTIAL}")):
                path.unlink()


@contextmanager
def run_folder(name: str, *, resume: bool, overwrite: bool) -> Iterator[RunFolder]:
    """Lock a folder. One that holds anything is refused, unless asked to resume or overwrite."""
    check_local(name)
    path = as_path(name)
    with locked(path):
        try:
            occupied = not all(map(_is_debris, path.iterdir()))
            # Beside a result, a checkpoint is from its replacement or from its last moments.
            unfinished = (path / CHECKPOINT / FINGERPRINT).exists()
        except OSError as error:
            raise InputError(
                f"Cannot use {name} as a folder: {error.strerror}. Choose another --out."
            ) from error
        if occupied and not (resume or overwrite):
            remedy = "--resume to go on with its run, or " if unfinished else ""
            raise InputError(
                f"{name} exists already and is not empty. Choose another --out, or pass "
                f"{remedy}--overwrite to replace the run in it."
            )
        finished = not (overwrite or unfinished) and (path / SUMMARY).exists()
        yield RunFolder(path, resuming=resume and unfinished, finished=finished)


def _is_debris(path: Path) -> bool:
    """Whether a run that was killed before it finished a round could have left this."""
    if path.name == CHECKPOINT and path.is_dir():
        entries = path.iterdir()
        return all(e.name == FINGERPRINT or e.match(UNFINISHED) or _is_debris(e) for e in entries)
    return path.name == LOCK or path.match(PARTIAL)
