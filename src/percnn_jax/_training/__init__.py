"""Training with optax: the one loop, and what `train` needs around it."""
