"""The arguments and flags of `stormgrid history`."""

from stormgrid.commands.options import pipeline_command

EXAMPLE = "Example: stormgrid history city.toml"
history = pipeline_command(
    "history",
    function="history",
    tasks="stormgrid.stages.history.order",
    about="Follow land use and loads year by year, and give the change since a baseline.",
)
