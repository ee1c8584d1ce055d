"""Criticism of a finished fit: what it found, and the reasons to doubt it."""
