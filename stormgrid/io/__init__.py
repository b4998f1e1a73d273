"""Read and write rasters, vectors, tables and zarr stores, on disks and in buckets."""
