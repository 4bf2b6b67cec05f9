"""From a model and its tests to `Findings`, which are plain data."""
