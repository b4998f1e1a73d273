"""What a history asks of the pipeline file."""

from typing import Self

from pydantic import Field, model_validator

from stormgrid.commands.schema import LandUseTable, LoadsTable, Pipeline
from stormgrid.stages.history.config import HistoryConfig


class _LandUse(LandUseTable):
    @model_validator(mode="after")
    def _one_source(self) -> Self:  # finished `maps` need none
        return self


class _Loads(LoadsTable):
    @model_validator(mode="after")
    def _has_rain(self) -> Self:  # [history] may give it by year
        return self


class HistoryPipeline(Pipeline):
    history: HistoryConfig
    land_use: _LandUse = Field({}, validate_default=True)
    loads: _Loads

    @model_validator(mode="after")
    def _has_sources(self) -> Self:
        if not (self.history.rainfall_mm or self.loads.given("rainfall_mm", "storm_mm")):
            raise ValueError("Give `rainfall_mm`: one under [loads], or by year under [history].")
        if self.history.maps:
            return self
        if self.scenes is None:
            raise ValueError("Add [scenes] with a `catalog`: only finished `maps` need none.")
        if self.land_use.given("labels", "model", "map") != ["labels"]:
            raise ValueError(
                "A history trains a model for each year, so [land_use] needs `labels`, and no "
                "`model` or `map`. A finished map of one year can serve as the `labels`."
            )
        return self
