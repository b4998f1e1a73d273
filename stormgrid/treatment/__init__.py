"""Practices, the scenarios that apply them, and the least-cost plan."""
