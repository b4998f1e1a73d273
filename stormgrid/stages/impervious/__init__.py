"""The stages of `stormgrid impervious`, which maps roofs and paving in an orthophoto."""
