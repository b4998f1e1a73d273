"""The stages of a history, in order. Each may ask for what an earlier one provides."""

from stormgrid.stages.area import AreaStage
from stormgrid.stages.base import Stage
from stormgrid.stages.coefficients import CoefficientsStage
from stormgrid.stages.outline import OutlineStage

HISTORY_STAGES: tuple[type[Stage], ...] = (
    CoefficientsStage,
    OutlineStage,
    AreaStage,
    # The sources of yearly land use, of which one applies.
    # The loads of every year, in one pass.
    # What is made of the `YearlyTotals`.
)
