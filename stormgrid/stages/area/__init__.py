"""Where a run works: its watersheds, its grid, and the stores that are filled on it."""
