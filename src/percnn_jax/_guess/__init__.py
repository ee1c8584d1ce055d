"""Models to fit, each with a first guess that needs no rollout."""
