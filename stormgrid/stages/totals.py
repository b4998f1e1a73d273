"""Totals per watershed, of every layer that says how it is totalled."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import pandas as pd

from stormgrid.engine.checkpoints import ChunkResult
from stormgrid.io.zarr.schema import Variable
from stormgrid.loads.class_properties import ClassProperties
from stormgrid.loads.model import LoadModel
from stormgrid.loads.sums import LoadSums, sum_mapped
from stormgrid.loads.totals import Totals, summarise
from stormgrid.stages.area import Domain
from stormgrid.stages.base import Cost, MainTable, Plan, Run, Stage
from stormgrid.stages.loads import ComputeLoads
from stormgrid.stages.mosaic import Mosaic
from stormgrid.stages.scenario_keys import AppliedScenarioConfig
from stormgrid.stages.steps import CLASSES, Chunk, Step
from stormgrid.zonal.sums import ZonalSums
from stormgrid.zonal.zones import Zones

TOTALS, OUTLINES, SOURCES = "watersheds.csv", "watersheds.gpkg", "sources.csv"
SUMS = "totals"


@dataclass(frozen=True)
class SumLayers(Step):
    nodata_index: int

    def summarise(self, chunk: Chunk) -> ChunkResult:
        names = [name for name, variable in chunk.variables.items() if variable.total]
        maker = chunk.made_by.get("load")
        if isinstance(maker, ComputeLoads) and maker.model.has_one_concentration_per_class:
            names.remove("load")  # it is each class's runoff times a constant: see `with_loads`
        layers = {name: chunk.arrays[name] for name in names}
        sums = sum_mapped(chunk.stats, chunk.arrays[CLASSES], self.nodata_index, layers)
        return sums.to_result(SUMS)


def with_loads(sums: ZonalSums, model: LoadModel) -> ZonalSums:
    """Multiplying here saves each worker from summing, and sending, a layer per pollutant."""
    if "load" in sums.layers:
        return sums
    load = sums.layers["runoff"] * model.load_per_mm[:, sums.of_class]
    return replace(sums, layers=sums.layers | {"load": load})


def add_up(
    parts: Iterable[ZonalSums],
    unmapped: Iterable[ZonalSums | None],
    zones: Zones,
    variables: Mapping[str, Variable],
    properties: ClassProperties,
    note: str | None,
) -> Totals:
    """From the chunks' sums to the tables."""
    totalled = {name: each.total for name, each in variables.items() if each.total}
    n_pollutants = len(properties.pollutants)
    shapes = {name: (n_pollutants,) if variables[name].across else () for name in totalled}
    merged = ZonalSums.merged(parts).or_empty(shapes)
    sums = LoadSums.of(merged, len(zones.names), len(properties.labels), unmapped)
    return summarise(zones, sums, totalled, properties, note)


@dataclass(frozen=True)
class TotalsStage(Stage):
    may_write = (TOTALS, OUTLINES, SOURCES)

    def cost(self, plan: Plan) -> Cost:
        """An entry is a zone and a class that meet, so a chunk has at most about one a pixel."""
        domain, model = plan[Domain], plan[LoadModel]
        n_zones = domain.most_zones_in_a_chunk + 1
        n_entries = min(n_zones * (len(model.crosswalk.legend) + 1), 2 * domain.pixels_per_task)
        is_treated = plan.section(AppliedScenarioConfig).scenario is not None
        n_columns = 8 + (len(model.pollutants) if model.is_weighted or is_treated else 0)
        return Cost(scratch_bytes=5 * 8 * n_entries * n_columns)

    def steps(self, plan: Plan) -> list[Step]:
        return [SumLayers(len(plan[LoadModel].crosswalk.legend))]

    def run(self, run: Run) -> None:
        plan, mosaic, model = run.plan, run.plan[Mosaic], run.plan[LoadModel]
        totals = add_up(
            parts=(with_loads(sums, model) for sums in mosaic.sums(SUMS) if sums),
            unmapped=mosaic.unmapped,
            zones=plan[Domain].zones,
            variables=mosaic.schema.layers,
            properties=ClassProperties.from_attributes(mosaic.schema.attributes, model.pollutants),
            note=plan.note,
        )
        plan.provide(totals)
        plan.provide(MainTable(totals.table))
        run.record.update(totals.overall)
        run.folder.write_csv(SOURCES, totals.sources)
        run.folder.write_csv(TOTALS, pd.DataFrame(totals.table.drop(columns="geometry")))
        with run.folder.writing(OUTLINES) as path:
            # GeoPackage 1.2 opens without a warning in the GDAL of older desktop GIS.
            totals.table.to_file(path, layer="watersheds", dataset_options={"VERSION": "1.2"})
