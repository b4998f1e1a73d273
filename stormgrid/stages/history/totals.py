"""history.csv: the totals of each watershed in each year."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from stormgrid.io.tables.write import csv_pieces
from stormgrid.loads.class_properties import ClassProperties
from stormgrid.loads.crosswalk import Crosswalk
from stormgrid.loads.model import LoadModel
from stormgrid.loads.totals import Totals
from stormgrid.loads.units import load_column
from stormgrid.stages.area.domain import Domain
from stormgrid.stages.area.mosaic import Mosaic
from stormgrid.stages.base import Cost, MainTable, Plan, Run, Stage
from stormgrid.stages.history.loads import YearlyLoadsStage
from stormgrid.stages.history.sums import SumYears, of_year, totalled_layers
from stormgrid.stages.history.years import Years
from stormgrid.stages.loads.loads import table_labels
from stormgrid.stages.loads.totals import add_up, with_loads
from stormgrid.stages.steps import Step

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
        return Cost(
            held_bytes=3 * _ENTRY_BYTES * in_a_chunk * n_years,  # stored and sent as copies
            client_bytes=_ENTRY_BYTES * n_entries * n_years + table_bytes,
            client_peak_bytes=_TABLE_COPIES * table_bytes + of_one_year,
        )

    def steps(self, plan: Plan) -> list[Step]:
        return [SumYears(plan[Years], plan[YearlyLoadsStage].models(plan))]

    def run(self, run: Run) -> None:
        plan, years, model = run.plan, run.plan[Years], run.plan[LoadModel]
        models = plan[YearlyLoadsStage].models(plan)
        tables, overall, labels = {}, {}, table_labels(plan)
        for year in years.totalled:
            totals = _totals_of(year, models[year], plan)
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


def _totals_of(year: int, model: LoadModel, plan: Plan) -> Totals:
    mosaic = plan[Mosaic]
    return add_up(
        parts=(with_loads(sums, model) for sums in mosaic.sums(of_year(year)) if sums),
        unmapped=mosaic.unmapped,
        zones=plan[Domain].zones,
        variables=totalled_layers(model),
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
