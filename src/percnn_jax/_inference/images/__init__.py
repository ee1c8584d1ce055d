"""The engine for images, and for all else that is too large for the filter."""
