"""What every command's work runs on: executors, the output folder, cache keys and checkpoints."""
