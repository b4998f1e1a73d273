"""`run` and `update`: from scenes to loads."""
