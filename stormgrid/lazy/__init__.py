"""The steps of a run as functions on xarray objects."""
