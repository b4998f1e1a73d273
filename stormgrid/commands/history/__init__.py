"""`stormgrid history`."""
