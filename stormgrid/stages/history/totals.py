"""history.csv: the totals of each watershed in each year."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from stormgrid.engine.console import text_table
from stormgrid.io.tables.write import csv_pieces
from stormgrid.io.zarr.schema import Variable
from stormgrid.loads.class_properties import ClassProperties
from stormgrid.loads.crosswalk import Crosswalk
from stormgrid.loads.model import LoadModel
from stormgrid.loads.ranking import in_reading_order
from stormgrid.loads.totals import Totals
from stormgrid.loads.units import load_column
from stormgrid.report.intervals import load_heading
from stormgrid.report.numbers import percent, rounded
from stormgrid.stages.area.domain import Domain
from stormgrid.stages.area.mosaic import MaskTiles, Mosaic
from stormgrid.stages.base import Cost, Lines, MainTable, Stage
from stormgrid.stages.history.loads import YearlyLoadsStage
from stormgrid.stages.history.store import stages_of_one_map
from stormgrid.stages.history.sums import INFERRED_SHARE, YearlyLoads
from stormgrid.stages.history.years import IS_INFERRED, Years
from stormgrid.stages.loads.loads import ComputeLoads, table_labels
from stormgrid.stages.loads.totals import SUMS, add_up, with_loads
from stormgrid.stages.plan import Plan, Run
from stormgrid.stages.step_checks import check_layers
from stormgrid.stages.steps import FusedSteps, Step

HISTORY_TABLE = "history.csv"
_ENTRY_BYTES = 112  # the sums of one class in one zone, on all its ground and on common ground
_ROW_BYTES, _ROW_BYTES_PER_POLLUTANT = 150, 80  # of history.csv, as a table
_TABLE_COPIES = 3  # as it is put in order, since freed pieces do not all fit the next ones


def most_entries(plan: Plan, n_kinds: int) -> int:
    """About how many sums the chunks return, with so many classes or pairs of them to a zone."""
    domain = plan[Domain]
    n_chunks, n_zones = len(domain.mapped_windows), len(domain.zones.names)
    # A zone is cut by the chunks' edges, and each chunk also sums all its zones together.
    n_pieces = math.ceil((math.sqrt(n_zones) + math.sqrt(n_chunks)) ** 2) + n_chunks
    return min(n_pieces * n_kinds, 2 * n_chunks * domain.pixels_per_task)


def properties_of(year: int, model: LoadModel, years: Years) -> ClassProperties:
    attributes = model.attributes | years.attributes.get(year, {})
    return ClassProperties.from_attributes(attributes, model.pollutants)


@dataclass(frozen=True)
class YearlyTotalsStage(Stage):
    needs = (Domain, Years, Crosswalk, LoadModel, YearlyLoadsStage, Mosaic)
    provides = (MainTable,)
    may_write = (HISTORY_TABLE,)

    def cost(self, plan: Plan) -> Cost:
        """Every year's sums stay on the client, and so does a row for each zone and year."""
        domain, n_years = plan[Domain], len(plan[Years].asked)
        n_pollutants, n_classes = len(plan[LoadModel].pollutants), len(plan[Crosswalk].legend)
        n_entries = most_entries(plan, n_classes)
        in_a_chunk = min(domain.most_zones_in_a_chunk * n_classes, domain.pixels_per_task)
        n_rows = len(domain.zones.names) * n_years
        table_bytes = n_rows * (_ROW_BYTES + _ROW_BYTES_PER_POLLUTANT * n_pollutants)
        of_one_year = n_entries * (_ENTRY_BYTES + 48 * n_pollutants)  # with loads, and their copies
        of_one_map = (pair for pair in plan.views() if type(pair[0]) in stages_of_one_map(plan))
        layers_bytes = sum(stage.cost(view).held_bytes for stage, view in of_one_map)
        return Cost(
            # The sums are stored and sent as copies, and the layers are stacked.
            held_bytes=(3 * _ENTRY_BYTES * in_a_chunk + 2 * layers_bytes) * n_years,
            client_bytes=_ENTRY_BYTES * n_entries * n_years + table_bytes,
            client_peak_bytes=_TABLE_COPIES * table_bytes + of_one_year,
        )

    def steps(self, plan: Plan) -> list[Step]:
        return [_yearly_loads(plan)]

    def run(self, run: Run) -> None:
        plan, years, model = run.plan, run.plan[Years], run.plan[LoadModel]
        models = plan[YearlyLoadsStage].models(plan)
        layers = _steps_of(model, plan).variables | {IS_INFERRED: INFERRED_SHARE}
        tables, overall, labels = {}, {}, table_labels(plan)
        for year in years.totalled:
            totals = _totals_of(year, models[year], layers, plan)
            tables[year] = totals.table
            tables[year].index = pd.Index(totals.zone_numbers)
            tables[year] = _as_rows_of(year, tables[year], labels)
            overall[year] = totals.overall
        table = _long_table(tables, years.asked, labels)
        plan.provide(MainTable(table))
        with run.folder.writing(HISTORY_TABLE) as path, path.open("wb") as file:
            file.writelines(csv_pieces(lambda: [table]))
        shown = (
            "coverage",
            "inferred_share",
            "impervious",
            "runoff_m3",
            *map(load_column, model.pollutants),
        )
        by_year: list[dict[str, Any]] = [
            {"year": year, **{name: overall.get(year, {}).get(name) for name in shown}}
            for year in years.asked
        ]
        run.record.update(labels, by_year=by_year)

    def summary(self, run: Run) -> Lines:
        record = run.record
        names = in_reading_order(record["pollutants"])[:3]
        rows = [
            (
                own["year"],
                *(percent(own[key], 1) for key in ("coverage", "inferred_share", "impervious")),
                *(rounded(own[load_column(name)]) for name in names),
            )
            for own in record["by_year"]
        ]
        headings = ["year", "mapped", "inferred", "impervious", *map(load_heading, names)]
        return f"\nThe whole area, {record['period']}:", text_table(headings, rows, n_left=1)


def _steps_of(model: LoadModel, plan: Plan) -> FusedSteps:
    """The steps that a run would take from one year's classes to its layers."""
    later = plan.supposing(model).steps(of=stages_of_one_map(plan))
    loads = ComputeLoads(model, bool(later) or not model.has_one_concentration_per_class)
    check_layers((loads, *later), model.pollutants)
    return FusedSteps((loads, MaskTiles(plan[Domain].tiles, len(model.crosswalk.legend)), *later))


def _yearly_loads(plan: Plan) -> YearlyLoads:
    years, models = plan[Years], plan[YearlyLoadsStage].models(plan)
    latest, rain = models[years.latest], models[years.baseline].inputs["rainfall_mm"]
    return YearlyLoads(
        years=years,
        steps={year: _steps_of(models[year], plan) for year in years.totalled},
        under_first_rain=_steps_of(
            replace(latest, inputs=latest.inputs | {"rainfall_mm": rain}), plan
        ),
        nodata_index=len(latest.crosswalk.legend),
    )


def _totals_of(year: int, model: LoadModel, layers: Mapping[str, Variable], plan: Plan) -> Totals:
    mosaic = plan[Mosaic]
    return add_up(
        parts=(with_loads(sums, model) for sums in mosaic.of_year(year).sums(SUMS) if sums),
        unmapped=mosaic.unmapped,
        zones=plan[Domain].zones,
        variables=layers,
        properties=properties_of(year, model, plan[Years]),
        note=plan.note,
    )


def _as_rows_of(year: int, table: pd.DataFrame, labels: Mapping[str, Any]) -> pd.DataFrame:
    """A year's totals with all the columns of history.csv, so that the whole need not be copied."""
    columns = [table.columns[0], "year", *table.columns[1:]]
    table = table.copy().assign(year=year)[columns].assign(**labels)
    # Equal texts become one object. The intervals' long notes would be most of the memory.
    for name in table.select_dtypes(object):
        first: dict[Any, Any] = {}
        table[name] = np.array([first.setdefault(text, text) for text in table[name]], object)
    return table


def _long_table(
    tables: dict[int, pd.DataFrame], years: tuple[int, ...], labels: Mapping[str, Any]
) -> pd.DataFrame:
    """A row for every zone and year. Where a year has no figures, they are blank.

    It empties `tables`, so that no more than two copies are ever held.
    """
    long = pd.concat(tables, names=[None, "zone"])
    tables.clear()
    long.index = long.index.swaplevel()
    places = long[["watershed", "area_ha"]].groupby("zone").first()
    long = long.reindex(pd.MultiIndex.from_product([places.index, years]))
    long[places.columns] = places.loc[long.index.get_level_values(0)].set_axis(long.index)
    long["year"] = np.tile(years, len(places))
    for name, label in labels.items():
        long[name] = label
    long.index = pd.RangeIndex(len(long))
    return long
