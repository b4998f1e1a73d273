"""The stages of `stormgrid history`, which follows land use and loads through the years."""
