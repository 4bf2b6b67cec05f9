"""Compiled kernels on plain arrays. `compiled.kernels()` is the only way in from Python."""
