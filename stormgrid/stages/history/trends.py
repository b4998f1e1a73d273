"""trends.csv and conversions.csv. They compare only the ground that every observed year maps."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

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
from stormgrid.series.coefficient_errors import margins_of_coefficients, parts_of_load
from stormgrid.series.trends import MapNoise, Series, trend_columns, weights_of_years
from stormgrid.stages.area.domain import Domain
from stormgrid.stages.area.mosaic import Mosaic
from stormgrid.stages.base import Cost, Lines, Stage
from stormgrid.stages.history.config import HistoryConfig
from stormgrid.stages.history.loads import YearlyLoadsStage
from stormgrid.stages.history.sums import CONVERSIONS, ON_COMMON_GROUND, OVERRULED, loads_by_pair
from stormgrid.stages.history.totals import most_entries, properties_of
from stormgrid.stages.history.years import Years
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
        of_overruled = (24 + 8 * n_pollutants) * most_entries(plan, 1) * len(plan[Years].observed)
        return Cost(
            client_bytes=0 if plan.section(HistoryConfig).maps else of_overruled,
            client_peak_bytes=2 * of_years + of_pairs,
        )

    def run(self, run: Run) -> None:
        plan, zones, labels = run.plan, run.plan[Domain].zones, table_labels(run.plan)
        models = plan[YearlyLoadsStage].models(plan)
        years, pollutants = plan[Years], plan[LoadModel].pollutants
        loads = {name: np.empty((len(years.observed), len(zones.names) + 1)) for name in pollutants}
        weights = weights_of_years(np.array(years.observed), years.baseline)
        parts: ZonalSums | None = None
        for row, year in enumerate(years.observed):  # one year's sums at a time
            sums = _on_common_ground(year, models[year], plan)
            for at, own in enumerate(loads.values()):
                own[row] = sums.per_zone(sums.load_kg(at))
            of_year = parts_of_load(sums.entries, models[year])
            kg = of_year.layers["load"] / M2_PER_HA
            weighted = {name: own[row] * kg for name, own in weights.items()}
            parts = ZonalSums.merged([parts, replace(of_year, layers=weighted)])
        assert parts is not None
        pairs = ZonalSums.merged(plan[Mosaic].sums(CONVERSIONS))
        pairs = pairs.or_empty({"before": (), "after": (), "fall": ()})
        first = _on_common_ground(years.baseline, models[years.baseline], plan)
        table = _trends(first, loads, parts, pairs, models, plan)
        overall = table.iloc[-1].drop(["watershed", "low_coverage"]).astype(object)
        by_zone = table[:-1][table.compared_ha[:-1] > 0] if zones.are_cells else table[:-1]
        if not overall["compared_ha"]:
            warn("No ground is mapped in every year, so there is no trend. Check the maps' gaps.")
        conversions = _conversions(pairs, plan)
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
    merged = with_loads(
        ZonalSums.merged(parts).or_empty(dict.fromkeys(("runoff", "retained", "impervious"), ())),
        model,
    )
    n_zones = len(plan[Domain].zones.names)
    return LoadSums.of(merged, n_zones, len(model.crosswalk.legend), mosaic.unmapped)


def _trends(
    first: LoadSums,
    loads: dict[str, np.ndarray],
    parts: ZonalSums,
    pairs: ZonalSums,
    models: dict[int, LoadModel],
    plan: Plan,
) -> pd.DataFrame:
    """A row for each zone, and a last one for them all.

    `first` is of the baseline year. `parts` has a layer for each of `weights_of_years`.
    """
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
    for at, (name, noise) in enumerate(zip(loads, _map_noise(pairs, plan), strict=True)):
        figures = properties.concentration_mg_l[at], properties.concentration_cv[at]
        margins = {}
        for kind in ("change", "trend"):
            own = {"baseline": parts.layers["baseline"][at], "change": parts.layers[kind][at]}
            of_kind = replace(parts, layers=own)
            margins[kind] = margins_of_coefficients(of_kind, len(zones.names), *figures)
        series = Series(np.array(years.observed), loads[name], years.baseline)
        columns |= trend_columns(name, series, noise, margins, shared[at])
    return pd.DataFrame(columns)


def _map_noise(pairs: ZonalSums, plan: Plan) -> Iterator[MapNoise]:
    """Each pollutant's signs of error in the maps, given the sums by pairs of classes."""
    n_zones, n_classes = len(plan[Domain].zones.names), len(plan[Crosswalk].legend)
    old, new = np.divmod(pairs.of_class, n_classes)
    areas = pd.Series(pairs.area_m2, [pairs.zone, old, new])
    opposite_m2 = areas.reindex([pairs.zone, new, old], fill_value=0).to_numpy()
    # Half, since each of two opposite changes counts their exchange.
    exchanged = np.minimum(opposite_m2 / pairs.area_m2, 1) * (old != new) / 2
    runoff, fall = pairs.layers["before"], pairs.layers["fall"]
    rise = (pairs.layers["after"] - runoff + fall).clip(min=0)
    shifted = np.minimum(rise, fall) / np.where(runoff > 0, runoff, 1) * (old == new)
    of_years = (plan[Mosaic].of_year(year).sums(OVERRULED) for year in plan[Years].observed)
    overruled = list(map(ZonalSums.merged, of_years))
    is_chained = all(own.layers for own in overruled)
    for at, (before, after) in enumerate(zip(*loads_by_pair(pairs, plan[LoadModel]), strict=True)):
        added = after - before
        of_pairs = added * (old != new), np.abs(added) * exchanged, before * shifted
        by_year = (own.per_zone(own.layers["kg"][at], n_zones) for own in overruled)
        yield MapNoise._make(
            [
                *(pairs.per_zone(np.nan_to_num(own), n_zones) for own in of_pairs),
                np.array(list(by_year)) if is_chained else None,
            ]
        )


def _conversions(sums: ZonalSums, plan: Plan) -> pd.DataFrame:
    """The change by zone and pair of classes. One that stayed is there if its runoff changed."""
    model, crosswalk = plan[LoadModel], plan[Crosswalk]
    old, new = np.divmod(sums.of_class, len(crosswalk.legend))
    before, after = sums.layers["before"], sums.layers["after"]
    columns = {"watershed": np.array([*plan[Domain].zones.names, None], object)[sums.zone]}
    for key, classes in (("from", old), ("to", new)):
        columns[key] = np.array(crosswalk.legend.labels, object)[classes]
        columns[f"{key}_name"] = np.array(crosswalk.row_names, object)[classes]
    columns |= {"area_ha": sums.area_m2 / M2_PER_HA, "runoff_m3_change": (after - before) / 1000}
    for pollutant, first, last in zip(model.pollutants, *loads_by_pair(sums, model), strict=True):
        columns[f"{load_column(pollutant)}_change"] = last - first
    return pd.DataFrame(columns, index=sums.zone)[(old != new) | (before != after)]
