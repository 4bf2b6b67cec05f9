"""From validated data to the chosen model: starts, path, tuning and relaxation."""
