"""Zonal statistics: sums over polygons, by the exact fraction of each pixel that they cover."""
