"""The rules. Each names the row of `experiments.scoreboard` that fails without it."""
