"""`impervious`: roofs and paving from an orthophoto."""
