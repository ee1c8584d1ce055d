"""The marginal likelihood: the priors of its sizes, and its two engines."""
