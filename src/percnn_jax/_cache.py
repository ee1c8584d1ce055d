"""The cache folder, which holds reference solutions and compiled programs."""

import os
from contextlib import suppress
from pathlib import Path
from typing import Any


def cache_folder() -> Path:
    if own := os.environ.get("PERCNN_CACHE"):
        return Path(own).expanduser()
    # The XDG specification says to ignore a value that is empty or relative.
    shared = Path(os.environ.get("XDG_CACHE_HOME", "")).expanduser()
    return (shared if shared.is_absolute() else Path.home() / ".cache") / "percnn_jax"


def keep_compiled_programs() -> None:
    """Turn on JAX's persistent cache. That is a global setting, so only programs call this."""
    import jax

    folder = cache_folder() / "compiled"
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return
    if not jax.config.values["jax_compilation_cache_dir"] and os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
        # JAX has no public hook for this. If it moves the private one, only the repair is lost.
        with suppress(ImportError, AttributeError):
            _replace_damaged_programs(folder)


def _replace_damaged_programs(folder: Path) -> None:
    """JAX writes an entry in place and never again, so a kill can spoil it for good."""
    from jax._src import compilation_cache

    read = compilation_cache.get_executable_and_time

    def read_or_remove(cache_key: str, *args: Any, **options: Any) -> Any:
        try:
            return read(cache_key, *args, **options)
        except Exception:
            with suppress(OSError):
                (folder / f"{cache_key}-cache").unlink()
            return None, None  # A miss, after which JAX compiles the program and stores it.

    compilation_cache.get_executable_and_time = read_or_remove
