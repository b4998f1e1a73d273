"""Totals per watershed, of every layer that says how it is totalled."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from stormgrid.engine.checkpoints import ChunkResult
from stormgrid.grid.windows import Arrays
from stormgrid.io.tables.write import csv_pieces
from stormgrid.io.zarr.schema import Variable
from stormgrid.landuse.legend import CLASSES
from stormgrid.loads.class_properties import ClassProperties
from stormgrid.loads.model import LoadModel
from stormgrid.loads.sums import AVOIDED, RAW_LOAD, LoadSums, sum_mapped
from stormgrid.loads.totals import Totals, summarise
from stormgrid.report.intervals import interval_notes
from stormgrid.report.page import Page, Slot
from stormgrid.stages.area.domain import OUTLINES, Domain
from stormgrid.stages.area.mosaic import Mosaic
from stormgrid.stages.base import Cost, Lines, MainTable, Stage
from stormgrid.stages.loads.loads import ComputeLoads
from stormgrid.stages.loads.totals_page import all_totals, doubts, totals_lines
from stormgrid.stages.plan import Plan, Run
from stormgrid.stages.steps import Chunk, Step
from stormgrid.zonal.sums import ZonalSums
from stormgrid.zonal.zones import Zones

TOTALS, SOURCES = "watersheds.csv", "sources.csv"
GEOPARQUET = "watersheds.parquet"
SUMS = "totals"
_WRITING_BYTES = 250_000_000  # the most that a batch of rows takes, as text or with its outlines


@dataclass(frozen=True)
class LoadsAreAltered:
    """A wish for room to sum each pollutant, since a step changes loads after they are made."""


@dataclass(frozen=True)
class LeadingPollutant:
    """The pollutant that the pipeline is about, which the report opens on by default."""

    name: str


@dataclass(frozen=True)
class SumLayers(Step):
    nodata_index: int
    load_per_mm: np.ndarray | None = None  # see `sum_layers`

    def summarise(self, chunk: Chunk) -> ChunkResult:
        return sum_layers(chunk, self.nodata_index, self.load_per_mm).to_result(SUMS)


def sum_layers(chunk: Chunk, nodata_index: int, load_per_mm: np.ndarray | None = None) -> ZonalSums:
    """Sum every layer that has a total, by zone and class.

    Given the load model's `load_per_mm`, it also sums what the retained water would carry.
    """
    names = [name for name, variable in chunk.variables.items() if variable.total]
    if load_follows_runoff(chunk):
        names.remove("load")
    sums = []
    for piece in chunk.pieces():
        layers = {name: piece.arrays[name] for name in names}
        if load_per_mm is not None:
            layers[AVOIDED] = _avoided_load(piece.arrays, load_per_mm)
        sums.append(sum_mapped(piece.stats, piece.arrays[CLASSES], nodata_index, layers))
    return sums[0] if len(sums) == 1 else ZonalSums.merged(sums)


def _avoided_load(arrays: Arrays, load_per_mm: np.ndarray) -> np.ndarray:
    """The retained water, at the concentration of the untreated runoff or else of the table."""
    runoff_mm, per_mm = arrays["runoff"], load_per_mm.astype(np.float32)[:, arrays[CLASSES]]
    np.divide(arrays.get(RAW_LOAD, arrays["load"]), runoff_mm, out=per_mm, where=runoff_mm > 0)
    return np.ascontiguousarray(per_mm * arrays["retained"])


def load_follows_runoff(chunk: Chunk) -> bool:
    """Whether each class's load is its runoff times a constant, so that `with_loads` can add it."""
    maker = chunk.made_by["runoff"]
    is_untouched = all(chunk.made_by.get(name, maker) is maker for name in (CLASSES, "load"))
    return (
        isinstance(maker, ComputeLoads)
        and maker.model.has_one_concentration_per_class
        and is_untouched
    )


def with_loads(sums: ZonalSums, model: LoadModel) -> ZonalSums:
    """Add each class's loads, if the chunks left them out. That saves a layer per pollutant."""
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
    """Turn the chunks' sums into the tables of totals."""
    totalled = {name: each.total for name, each in variables.items() if each.total}
    n_pollutants = len(properties.pollutants)
    shapes = {name: (n_pollutants,) if variables[name].across else () for name in totalled}
    merged = ZonalSums.merged(parts).or_empty(shapes)
    sums = LoadSums.of(merged, len(zones.names), len(properties.labels), unmapped)
    del merged  # as large as `sums`
    return summarise(zones, sums, totalled, properties, note)


@dataclass(frozen=True)
class TotalsStage(Stage):
    needs = (Domain, LoadModel, Mosaic)
    uses = (LoadsAreAltered,)
    provides = (Totals, MainTable)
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
        is_treated = bool(plan.wishes(LoadsAreAltered))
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
        model = plan[LoadModel]
        # Neither the table nor a treated load shows the concentrations that samples gave.
        sums_avoided = model.local_factors and plan.wishes(LoadsAreAltered)
        return [SumLayers(len(model.crosswalk.legend), model.load_per_mm if sums_avoided else None)]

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

    def report(self, run: Run, page: Page) -> None:
        if run.record["pollutants"]:
            notes = interval_notes(run.record)
            page.add(
                Slot.RESULTS,
                "loads/totals.html",
                totals=all_totals(page),
                notes=notes,
                doubts=doubts(page),
            )

    def summary(self, run: Run) -> Lines:
        return totals_lines(run.record, run.plan[Totals].table)
