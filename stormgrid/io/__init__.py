"""Grids, rasters, vectors, tables and zarr stores."""
