"""Every kind of problem that the tasks should solve, scored against the truth in one table."""
