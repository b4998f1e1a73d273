"""`assess`: a map's accuracy."""
