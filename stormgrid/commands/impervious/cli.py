"""The arguments and flags of `stormgrid impervious`."""

from stormgrid.commands.options import pipeline_command

EXAMPLE = "Example: stormgrid impervious ortho.toml"
impervious = pipeline_command(
    "impervious",
    function="map_impervious",
    tasks="stormgrid.stages.impervious.stage",
    about="Map roofs and paving in an orthophoto.",
)
