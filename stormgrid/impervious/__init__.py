"""Impervious surface from orthophotos, after Zhou and Wang (2008)."""
