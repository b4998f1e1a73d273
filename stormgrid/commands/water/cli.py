"""The arguments and flags of `stormgrid water`."""

from stormgrid.commands.options import pipeline_command

EXAMPLE = "Example: stormgrid water lake.toml"
water = pipeline_command(
    "water",
    function="map_water",
    tasks="stormgrid.stages.water.stage",
    about="Find the water in Landsat scenes, and class it by its spectra.",
)
