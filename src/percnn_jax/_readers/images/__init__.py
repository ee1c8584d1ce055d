"""TIFF, pictures and video."""
