"""The marginal likelihood of an experiment: its value, its maximum and its draws."""
