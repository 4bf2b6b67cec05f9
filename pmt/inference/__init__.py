"""Standard errors, tests and intervals. docs/inference.md has the method."""

from pmt._migrations import paths

__getattr__ = paths.former_names(__name__)
