"""One reader for every layer that a user names, in whatever form its publisher ships it."""
