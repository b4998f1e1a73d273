"""Grids and their windows: ground distances and areas, resampling, rasterising and sampling."""
