"""The library of terms, regression on it, and the choice among equations by their rollouts."""
