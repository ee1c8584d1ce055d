"""The rules. A "Row" in a docstring is one of `experiments.scoreboard` that fails without it."""
