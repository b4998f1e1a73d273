"""The files in an output folder."""

CUBE, MOSAIC, RECORD = "cube.zarr", "mosaic.zarr", "run.json"
MODEL, ACCURACY = "model.json", "accuracy.json"
REPORT = "report.html"
TOTALS, OUTLINES = "watersheds.csv", "watersheds.gpkg"
SOURCES, LEVELS, SCENARIOS, TABLES = "sources.csv", "levels.csv", "scenarios.csv", "tables.csv"
STORES, CSV_FILES = (CUBE, MOSAIC), (TOTALS, SOURCES, LEVELS, SCENARIOS, TABLES)
WORK = ".stormgrid"  # what a rerun needs: the lock, receipts, and the list of files

MAP_ID = "map_id"  # an attribute that is equal for mosaics that rest on one classification
