"""The least-cost plan of treatment."""
