"""`export`: GeoTIFFs and a workbook."""
