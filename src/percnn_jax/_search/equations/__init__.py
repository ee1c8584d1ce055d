"""Sets of terms as the search sees them: fitted, or scored from tangents."""
