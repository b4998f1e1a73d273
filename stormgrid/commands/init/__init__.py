"""`init`: a first pipeline file."""
