"""Times, however they are written."""
