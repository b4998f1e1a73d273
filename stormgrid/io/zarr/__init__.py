"""The zarr stores that stormgrid writes: their schema, chunks and metadata."""
