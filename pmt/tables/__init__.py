"""From a file, as people save it, to X, y and an account of what was read."""
