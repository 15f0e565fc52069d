"""A job on several processes: ranks, shards, signals and checkpoints."""
