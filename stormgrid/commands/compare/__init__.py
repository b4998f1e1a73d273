"""`compare`: the change between two runs."""
