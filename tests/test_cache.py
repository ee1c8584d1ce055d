import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from percnn_jax._cache import cache_folder
from percnn_jax._systems import SYSTEMS

COMPILE = """
import jax
from percnn_jax._cache import cache_folder, keep_compiled_programs
from percnn_jax._cli.console import plain_warnings

keep_compiled_programs()
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
jax.monitoring.register_event_listener(lambda event, **_: print(event))

@plain_warnings()
def run():
    jax.clear_caches()
    assert float(jax.jit(jax.lax.neg)(1.0)) == -1

run()
(entry,) = (cache_folder() / "compiled").glob("jit_neg-*")
entry.write_bytes(entry.read_bytes()[:50])
run()
run()
"""


@pytest.mark.parametrize("shared", ["", "relative"])
def test_the_cache_never_falls_into_the_current_folder(monkeypatch, shared):
    monkeypatch.setenv("PERCNN_CACHE", "")
    monkeypatch.setenv("XDG_CACHE_HOME", shared)
    assert cache_folder() == Path.home() / ".cache" / "percnn_jax"
    monkeypatch.setenv("XDG_CACHE_HOME", str(Path.home() / "other"))
    assert cache_folder() == Path.home() / "other" / "percnn_jax"


def test_a_truncated_program_is_compiled_once_more(tmp_path, monkeypatch):
    monkeypatch.setenv("PERCNN_CACHE", str(tmp_path))
    command = [sys.executable, "-W", "error::UserWarning", "-c", COMPILE]
    events = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
    assert (events.count("cache_misses"), events.count("cache_hits")) == (2, 1)


def test_a_truncated_reference_is_solved_again(tmp_path, monkeypatch):
    monkeypatch.setenv("PERCNN_CACHE", str(tmp_path))
    _, frames = SYSTEMS["fn2d"].reference(1, 1)
    (entry,) = (tmp_path / "references").iterdir()
    whole = entry.read_bytes()
    for size in (0, len(whole) // 2):
        os.truncate(entry, size)
        np.testing.assert_array_equal(SYSTEMS["fn2d"].reference(1, 1)[1], frames)
        assert entry.read_bytes() == whole
