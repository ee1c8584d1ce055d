"""What is written to disk: the run folder, checkpoints, and native files of frames."""
