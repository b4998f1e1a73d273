"""Totals per watershed, of every layer that says how it is totalled."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Self

from stormgrid.engine.checkpoints import ChunkResult
from stormgrid.io.tables.write import csv_pieces
from stormgrid.io.zarr.schema import Variable
from stormgrid.loads.class_properties import ClassProperties
from stormgrid.loads.model import LoadModel
from stormgrid.loads.sums import LoadSums, sum_mapped
from stormgrid.loads.totals import Totals, summarise
from stormgrid.stages.area.domain import Domain
from stormgrid.stages.area.mosaic import Mosaic
from stormgrid.stages.base import Cost, MainTable, Plan, Run, Stage
from stormgrid.stages.loads.loads import ComputeLoads
from stormgrid.stages.steps import CLASSES, Chunk, Step
from stormgrid.stages.treatment.scenario_keys import AppliedScenarioConfig
from stormgrid.zonal.sums import ZonalSums
from stormgrid.zonal.zones import Zones

TOTALS, OUTLINES, SOURCES = "watersheds.csv", "watersheds.gpkg", "sources.csv"
GEOPARQUET = "watersheds.parquet"
SUMS = "totals"
_WRITING_BYTES = 250_000_000  # the most that a batch of rows takes, as text or with its outlines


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
    del merged  # as large as `sums`
    return summarise(zones, sums, totalled, properties, note)


@dataclass(frozen=True)
class TotalsStage(Stage):
    may_write = (TOTALS, OUTLINES, SOURCES, GEOPARQUET)

    is_large: bool

    @classmethod
    def plan(cls, plan: Plan) -> Self:
        return cls(plan[Domain].zones.outlines.is_large)

    @property
    def files(self) -> tuple[str, ...]:
        return tuple(name for name in self.may_write if self.is_large or name != GEOPARQUET)

    def cost(self, plan: Plan) -> Cost:
        """An entry is a zone and a class that meet, so a chunk has at most about one a pixel."""
        domain, model = plan[Domain], plan[LoadModel]
        n_zones = domain.most_zones_in_a_chunk + 1
        n_entries = min(n_zones * (len(model.crosswalk.legend) + 1), 2 * domain.pixels_per_task)
        is_treated = plan.section(AppliedScenarioConfig).scenario is not None
        n_columns = 8 + (len(model.pollutants) if model.is_weighted or is_treated else 0)
        n_rows, n_pollutants = len(domain.zones.names), len(model.pollutants)
        n_in_all = domain.most_entries(len(model.crosswalk.legend) + 1)
        # The chunks' sums, and their merged copy with a load for each pollutant.
        per_entry = n_columns + 8 + n_pollutants
        per_row = 20 + (15 if domain.zones.drainage else 12) * n_pollutants
        return Cost(
            scratch_bytes=5 * 8 * n_entries * n_columns,
            client_bytes=8 * (per_entry * n_in_all + per_row * n_rows),
            client_peak_bytes=8 * (12 * n_in_all + 40 * n_rows)
            + min(
                _WRITING_BYTES, 100 * per_row * n_rows + 8 * int(domain.zones.outlines.sizes.sum())
            ),
        )

    def steps(self, plan: Plan) -> list[Step]:
        return [SumLayers(len(plan[LoadModel].crosswalk.legend))]

    def run(self, run: Run) -> None:
        plan, mosaic, model = run.plan, run.plan[Mosaic], run.plan[LoadModel]
        totals = add_up(
            parts=(with_loads(sums, model) for sums in mosaic.take(SUMS)),
            unmapped=mosaic.unmapped,
            zones=plan[Domain].zones,
            variables=mosaic.schema.layers,
            properties=ClassProperties.from_attributes(mosaic.schema.attributes, model.pollutants),
            note=plan.note,
        )
        plan.provide(totals)
        plan.provide(MainTable(totals.outlined))
        run.record.update(totals.overall)
        for name, parts in ((SOURCES, totals.sources_in_batches), (TOTALS, lambda: [totals.table])):
            with run.folder.writing(name) as path, path.open("wb") as file:
                file.writelines(csv_pieces(parts))
        with run.folder.writing(OUTLINES) as path:
            totals.outlined.write_geopackage(path, layer="watersheds")
        if self.is_large:
            with run.folder.writing(GEOPARQUET) as path:
                totals.outlined.write_geoparquet(path)
