"""The page that `history` writes."""
