"""The files in an output folder."""

CUBE, MOSAIC = "cube.zarr", "mosaic.zarr"
MODEL, ACCURACY = "model.json", "accuracy.json"
TOTALS, OUTLINES = "watersheds.csv", "watersheds.gpkg"
SOURCES, LEVELS, SCENARIOS, TABLES = "sources.csv", "levels.csv", "scenarios.csv", "tables.csv"
IMPERVIOUS, IMPERVIOUS_TOTALS = "impervious.zarr", "impervious.csv"
WATER, WATER_PICTURE = "water.zarr", "water.png"
WATER_CLASSES, FIELD_SAMPLES = "water_classes.csv", "water_samples.csv"
STORES = CUBE, MOSAIC, IMPERVIOUS, WATER
CSV_FILES = (
    TOTALS,
    SOURCES,
    LEVELS,
    SCENARIOS,
    TABLES,
    IMPERVIOUS_TOTALS,
    WATER_CLASSES,
    FIELD_SAMPLES,
)

MAP_ID = "map_id"  # an attribute that is equal for mosaics that rest on one classification
