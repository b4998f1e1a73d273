"""history.csv: the totals of each watershed in each year."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from stormgrid.loads.class_properties import ClassProperties
from stormgrid.loads.model import LoadModel
from stormgrid.loads.totals import Totals
from stormgrid.loads.units import load_column
from stormgrid.stages.area import Domain
from stormgrid.stages.base import MainTable, Plan, Run, Stage
from stormgrid.stages.history.loads import YearlyLoadsStage
from stormgrid.stages.history.sums import SumYears, of_year, totalled_layers
from stormgrid.stages.history.years import Years
from stormgrid.stages.loads import table_labels
from stormgrid.stages.mosaic import Mosaic
from stormgrid.stages.steps import Step
from stormgrid.stages.totals import add_up, with_loads

HISTORY_TABLE = "history.csv"


def properties_of(year: int, model: LoadModel, years: Years) -> ClassProperties:
    attributes = model.attributes | years.attributes.get(year, {})
    return ClassProperties.from_attributes(attributes, model.pollutants)


@dataclass(frozen=True)
class YearlyTotalsStage(Stage):
    may_write = (HISTORY_TABLE,)

    def steps(self, plan: Plan) -> list[Step]:
        return [SumYears(plan[Years], plan[YearlyLoadsStage].models(plan))]

    def run(self, run: Run) -> None:
        plan, years, model = run.plan, run.plan[Years], run.plan[LoadModel]
        models = plan[YearlyLoadsStage].models(plan)
        tables, overall = {}, {}
        for year in years.totalled:
            totals = _totals_of(year, models[year], plan)
            tables[year] = totals.table
            tables[year].index = pd.Index(totals.zone_numbers)
            overall[year] = totals.overall
        labels = table_labels(plan)
        table = _long_table(tables, years.asked).assign(**labels)
        plan.provide(MainTable(table))
        run.folder.write_csv(HISTORY_TABLE, table)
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


def _long_table(tables: dict[int, pd.DataFrame], years: tuple[int, ...]) -> pd.DataFrame:
    """A row for every zone and year. Where a year has no figures, they are blank."""
    long = pd.concat(tables, names=["year", "zone"]).swaplevel()
    places = long[["watershed", "area_ha"]].groupby("zone").first()
    long = long.reindex(pd.MultiIndex.from_product([places.index, years]))
    long[places.columns] = places.loc[long.index.get_level_values(0)].set_axis(long.index)
    long.insert(1, "year", np.tile(years, len(places)))
    return long.reset_index(drop=True)
