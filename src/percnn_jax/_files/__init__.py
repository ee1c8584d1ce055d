"""The run folder, and checkpoints."""
