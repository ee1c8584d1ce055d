"""The paper's experiments, one for each of its claims."""
