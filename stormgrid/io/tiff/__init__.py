"""GeoTIFFs, read block by block without GDAL."""
