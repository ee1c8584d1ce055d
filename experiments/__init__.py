"""Experiments that are too long for the tests. Run one as `python -m experiments.NAME`."""

from pathlib import Path

# So that a command needs no group's name.
__path__ += [str(Path(__file__).with_name(group)) for group in ("paper", "beyond")]
