"""`index`: a STAC catalog of local files."""
