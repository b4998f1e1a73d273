"""`export`: GeoTIFFs with a STAC Collection, and a workbook."""
