"""Measure how well a map agrees with reference labels."""
