"""What spoils the readings, and the filters that undo it."""
