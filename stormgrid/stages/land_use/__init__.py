"""Give each pixel a class, from a model or a finished map, and a row of the table."""
