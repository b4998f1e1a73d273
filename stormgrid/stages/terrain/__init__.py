"""Delineate watersheds from a DEM, and follow the loads downstream."""
