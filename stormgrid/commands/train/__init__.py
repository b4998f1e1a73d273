"""`train`: save a model and explain it."""
