"""The engine for small problems on a line: Kalman's filter, about a path of the sample."""
