"""trends.csv and conversions.csv. They compare only the ground that every observed year maps."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from stormgrid.engine.console import text_table
from stormgrid.errors import warn
from stormgrid.loads.crosswalk import Crosswalk
from stormgrid.loads.intervals import uncertainties
from stormgrid.loads.model import LoadModel
from stormgrid.loads.ranking import in_reading_order
from stormgrid.loads.sums import M2_PER_HA, LoadSums
from stormgrid.loads.totals import area_columns
from stormgrid.loads.units import load_column
from stormgrid.report.intervals import load_heading
from stormgrid.report.numbers import figure, rough, rounded, signed, span
from stormgrid.series.change import ChangeOverYears
from stormgrid.series.trends import Series, trend_columns
from stormgrid.stages.area.domain import Domain
from stormgrid.stages.area.mosaic import Mosaic
from stormgrid.stages.base import Cost, Lines, Stage
from stormgrid.stages.history.config import HistoryConfig
from stormgrid.stages.history.loads import YearlyLoadsStage
from stormgrid.stages.history.sums import CONVERSIONS, ON_COMMON_GROUND
from stormgrid.stages.history.totals import most_entries, properties_of
from stormgrid.stages.history.years import FALSE_CLEARINGS, Years
from stormgrid.stages.loads.loads import table_labels
from stormgrid.stages.loads.totals import SUMS, with_loads
from stormgrid.stages.plan import Plan, Run
from stormgrid.zonal.sums import ALL_ZONES, ZonalSums

TRENDS, CONVERSIONS_TABLE = "trends.csv", "conversions.csv"
_MOST_SUCCESSORS = 8  # the classes that one is taken to turn into, within a zone
_BYTES_PER_PAIR = 400  # a row of conversions.csv without its loads: sums, table and text


@dataclass(frozen=True)
class TrendsStage(Stage):
    needs = (Domain, Years, Crosswalk, LoadModel, YearlyLoadsStage, Mosaic)
    uses = (HistoryConfig,)
    provides = (ChangeOverYears,)
    may_write = (TRENDS, CONVERSIONS_TABLE)

    def cost(self, plan: Plan) -> Cost:
        n_pollutants, n_classes = len(plan[LoadModel].pollutants), len(plan[Crosswalk].legend)
        of_years = 8 * n_pollutants * len(plan[Domain].zones.names) * len(plan[Years].observed)
        n_pairs = n_classes * min(n_classes, _MOST_SUCCESSORS)
        of_pairs = most_entries(plan, n_pairs) * (_BYTES_PER_PAIR + 48 * n_pollutants)
        return Cost(client_peak_bytes=of_years + of_pairs)

    def run(self, run: Run) -> None:
        plan, zones, labels = run.plan, run.plan[Domain].zones, table_labels(run.plan)
        models = plan[YearlyLoadsStage].models(plan)
        years, pollutants = plan[Years], plan[LoadModel].pollutants
        loads = {name: np.empty((len(years.observed), len(zones.names) + 1)) for name in pollutants}
        for row, year in enumerate(years.observed):  # one year's sums at a time
            sums = _on_common_ground(year, models[year], plan)
            for at, own in enumerate(loads.values()):
                own[row] = sums.per_zone(sums.load_kg(at))
        first = _on_common_ground(years.baseline, models[years.baseline], plan)
        table = _trends(first, loads, models, plan)
        overall = table.iloc[-1].drop(["watershed", "low_coverage"]).astype(object)
        by_zone = table[:-1][table.compared_ha[:-1] > 0] if zones.are_cells else table[:-1]
        if not overall["compared_ha"]:
            warn("No ground is mapped in every year, so there is no trend. Check the maps' gaps.")
        conversions = _by_pair(CONVERSIONS, plan)
        run.folder.write_csv(TRENDS, by_zone.assign(**labels))
        run.folder.write_csv(
            CONVERSIONS_TABLE, conversions.drop(ALL_ZONES, errors="ignore").assign(**labels)
        )
        run.record["change"] = {
            name: None if pd.isna(value) else np.asarray(value).item()
            for name, value in overall.items()
        }
        of_all = {
            name: dict(zip(years.observed, each[:, -1], strict=True))
            for name, each in loads.items()
        }
        plan.provide(ChangeOverYears(by_zone, conversions[conversions.index == ALL_ZONES], of_all))

    def summary(self, run: Run) -> Lines:
        record, change = run.record, run.record["change"]
        rows = [
            (
                load_heading(name),
                signed(change[f"{load_column(name)}_change"], rounded),
                signed(change[f"{name}_change_percent"], rough),
                span(
                    change[f"{name}_change_percent_low"],
                    change[f"{name}_change_percent_high"],
                    rough,
                ),
            )
            for name in in_reading_order(record["pollutants"])
        ]
        yield (
            f"\nFrom {record['baseline_year']} to {record['latest_year']}, on the "
            f"{figure(change['compared_ha'])} ha that every year maps:"
        )
        yield text_table(("", "change", "%", "90 % interval, %"), rows, n_left=1)


def _on_common_ground(year: int, model: LoadModel, plan: Plan) -> LoadSums:
    mosaic = plan[Mosaic]
    own = mosaic.of_year(year)
    pairs = zip(own.sums(ON_COMMON_GROUND), own.sums(SUMS), strict=True)
    parts = [sums for common, whole in pairs if (sums := common or whole)]
    if any("load" in sums.layers for sums in parts):
        parts = [with_loads(sums, model) for sums in parts]
    merged = with_loads(ZonalSums.merged(parts).or_empty({"runoff": (), "retained": ()}), model)
    n_zones = len(plan[Domain].zones.names)
    return LoadSums.of(merged, n_zones, len(model.crosswalk.legend), mosaic.unmapped)


def _trends(
    first: LoadSums,
    loads: dict[str, np.ndarray],
    models: dict[int, LoadModel],
    plan: Plan,
) -> pd.DataFrame:
    """A row for each zone, and a last one for them all. `first` is of the baseline year."""
    zones, years = plan[Domain].zones, plan[Years]
    areas = area_columns(zones, first.mapped_m2, first.masked_m2)
    columns = {
        "watershed": [*zones.names, None],
        "baseline_year": years.baseline,
        "latest_year": years.latest,
        "compared_ha": areas["mapped_ha"],
        "coverage": areas["coverage"],
        "low_coverage": areas["low_coverage"],
    }
    properties = properties_of(years.baseline, models[years.baseline], years)
    shared = uncertainties(zones, first, properties)
    cleared, is_chained = _by_pair(FALSE_CLEARINGS, plan), not plan.section(HistoryConfig).maps
    for (name, own), doubt in zip(loads.items(), shared, strict=True):
        lost = cleared[f"{load_column(name)}_change"].groupby(level=0).sum()
        invented = -lost.reindex([*range(len(zones.names)), ALL_ZONES], fill_value=0).to_numpy(
            float
        )
        series = Series(np.array(years.observed), own, years.baseline)
        columns |= trend_columns(name, series, doubt, invented if is_chained else None)
    return pd.DataFrame(columns)


def _by_pair(name: str, plan: Plan) -> pd.DataFrame:
    """The change by zone and pair of classes. One that stayed is there if its runoff changed."""
    model, crosswalk = plan[LoadModel], plan[Crosswalk]
    sums = ZonalSums.merged(plan[Mosaic].sums(name)).or_empty({"before": (), "after": ()})
    old, new = np.divmod(sums.of_class, len(crosswalk.legend))
    before, after = sums.layers["before"], sums.layers["after"]
    columns = {"watershed": np.array([*plan[Domain].zones.names, None], object)[sums.zone]}
    for key, classes in (("from", old), ("to", new)):
        columns[key] = np.array(crosswalk.legend.labels, object)[classes]
        columns[f"{key}_name"] = np.array(crosswalk.row_names, object)[classes]
    columns |= {"area_ha": sums.area_m2 / M2_PER_HA, "runoff_m3_change": (after - before) / 1000}
    if "load_after" in sums.layers:
        added = sums.layers["load_after"] - sums.layers["load_before"]
    else:
        added = after * model.load_per_mm[:, new] - before * model.load_per_mm[:, old]
    for pollutant, own in zip(model.pollutants, added, strict=True):
        columns[f"{load_column(pollutant)}_change"] = own / M2_PER_HA
    return pd.DataFrame(columns, index=sums.zone)[(old != new) | (before != after)]
