"""The cache folder, which holds reference solutions and compiled programs."""

import os
import re
from contextlib import suppress
from pathlib import Path

DAMAGED = r"Error reading persistent compilation cache entry for '(\w+)'"


def cache_folder() -> Path:
    if chosen := os.environ.get("PERCNN_CACHE"):
        return Path(chosen).expanduser()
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


def discard_damaged(warning: str) -> bool:
    """Whether this is JAX's warning of a damaged program. If so, those of its name are removed.

    JAX writes an entry in place and never again, so a kill could otherwise spoil it for good.
    """
    if found := re.match(DAMAGED, warning):
        for entry in (cache_folder() / "compiled").glob(f"{found[1]}-*"):
            with suppress(OSError):
                entry.unlink()
    return bool(found)
