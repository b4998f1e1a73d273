"""`water`: classes of water from scenes."""
