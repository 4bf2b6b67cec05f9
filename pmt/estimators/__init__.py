"""The public classes, with their warnings, plots and scores."""

from pmt._migrations import paths

__getattr__ = paths.former_names(__name__)
