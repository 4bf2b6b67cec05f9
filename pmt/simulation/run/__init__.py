"""Computing what the store lacks: shards, tasks, workers and progress."""
