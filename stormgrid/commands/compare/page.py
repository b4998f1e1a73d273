"""The page that `compare` writes."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
from odc.geo.geobox import GeoBox

from stormgrid.loads.ranking import in_reading_order, sum_by
from stormgrid.loads.units import load_column, load_unit
from stormgrid.report.changes import add_changes, largest_changes
from stormgrid.report.intervals import load_heading, precision
from stormgrid.report.maps import MapView
from stormgrid.report.numbers import figure, rough, rounded, spaced, span
from stormgrid.report.pollutant_names import spelled_out
from stormgrid.report.render import render
from stormgrid.report.watershed_table import (
    Column,
    WatershedTable,
    coverage_column,
    most_telling,
    number_column,
    text_column,
)
from stormgrid.zonal.zones import Zones

VERDICTS = {True: "yes", False: "no", None: "unknown"}
KEYS = ("before", "after", "change")
CHANGE_HEADINGS = ("before", "after", "change", "90 % interval", "could be map error")
SHARED_ERROR = (
    "The interval is that of the change. Both runs share their errors of runoff and "
    "concentration, so the direction of a change is surer than its size."
)
_DOUBTS = {
    True: "Mistakes in the two land-use maps could explain a change of this size.",
    False: "Mistakes in the land-use maps are unlikely to explain it.",
    None: "A land-use map's accuracy is unknown, so its mistakes may be part of the change.",
}
_MOST_PAIRS = 40


def change_rows(record: Mapping[str, Any]) -> list[tuple[str, ...]]:
    """A table row for each pollutant: its name, and then the cells under `CHANGE_HEADINGS`."""
    rows: list[tuple[str, ...]] = []
    for name in in_reading_order(record["pollutants"]):
        column, ends = load_column(name), _change_interval(record, name)
        # Before and after keep a figure more than the change, or a small one would not show.
        show = precision(*ends)
        show_total = figure if show is figure else rounded
        rows.append(
            (
                load_heading(name),
                *(show_total(record[f"{column}_{key}"]) for key in ("before", "after")),
                show(record[f"{column}_change"]),
                span(*ends, show),
                _verdict(record[f"{column}_change"], record[f"{name}_could_be_map_error"]),
            )
        )
    return rows


def _verdict(change: float | None, could: bool | None) -> str:
    return "no change" if change == 0 else VERDICTS[None if could is None else bool(could)]


def _finding(record: Mapping[str, Any], changes: pd.DataFrame, name: str) -> str:
    """Say how much one pollutant's load changed, how sure that is, and where."""
    column, unit = load_column(name), load_unit(name)
    before, change = record[f"{column}_before"], record[f"{column}_change"]
    subject = f"The load of {spelled_out(name)}"
    if change is None:
        return f"{subject} cannot be compared, because a run has no figure for some of the land."
    if change == 0:
        return f"{subject} is the same in both, at {rounded(before)} {unit} {record['period']}."
    low, high = _change_interval(record, name)
    show = rough if precision(low, high) is rough else rounded
    share = f", or {rough(100 * abs(change) / before)} %" if before else ""
    sentences = [
        f"{subject} {'rose' if change > 0 else 'fell'} by about {show(abs(change))} {unit} "
        f"{record['period']}{share}."
    ]
    if low is not None:
        sentences.append(f"The change probably lies from {span(low, high, show)} {unit}.")
    sentences.append(_DOUBTS[record[f"{name}_could_be_map_error"]])
    if len(changes) > 1 and (leaders := largest_changes(changes[f"{column}_change"])):
        where, by = changes.iloc[leaders[0]][["watershed", f"{column}_change"]]
        way = "rose" if by > 0 else "fell"
        sentences.append(f"It changed most in {where}, where it {way} by {show(abs(by))} {unit}.")
    return " ".join(sentences)


def change_note(record: Mapping[str, Any]) -> str:
    if any(_change_interval(record, name)[0] is not None for name in record["pollutants"]):
        return SHARED_ERROR
    return (
        "The change has no interval. For one, both runs need the same samples, if any, "
        "and the same table with known spreads, such as nsqd."
    )


def _change_interval(record: Mapping[str, Any], name: str) -> tuple[float | None, float | None]:
    column = f"{load_column(name)}_change"
    return record.get(f"{column}_low"), record.get(f"{column}_high")


def compare_page(
    record: Mapping[str, Any],
    changes: pd.DataFrame,
    from_to: pd.DataFrame,
    zones: Zones,
    grid: GeoBox,
) -> bytes:
    view = MapView(grid, -(-max(grid.shape) // 1_000), record["pollutants"])
    lead = f"{load_column(view.pollutant)}_change"
    shown = most_telling(changes, changes[lead].abs(), len(view.pollutants))
    view.add_outlines(view.drawn(zones, shown.index)[:])
    leaders = {
        name: largest_changes(changes[f"{load_column(name)}_change"]) for name in view.pollutants
    }
    view.add_names(view.drawn(zones, changes.index), changes["watershed"].tolist(), leaders)
    view.ranks_title = "Largest changes"
    for name in view.pollutants:
        per_ha = shown[f"{load_column(name)}_change"] / shown["compared_ha"]
        add_changes(view, name, per_ha, record["period"])
    before = [
        text_column("Watershed", shown["watershed"]),
        number_column("Compared, ha", shown["compared_ha"]),
        coverage_column("Mapped in both", shown),
    ]
    has_interval = change_note(record) == SHARED_ERROR
    by_pollutant = {name: _columns(shown, name, has_interval) for name in view.pollutants}
    headings, *totals = (
        [*row[:-2], *([row[-2]] if has_interval else []), row[-1]]
        for row in (CHANGE_HEADINGS, *change_rows(record))
    )
    figures = ["area_ha", *(f"{load_column(name)}_change" for name in view.choices)]
    pairs = sum_by(from_to[figures], [from_to["from_name"], from_to["to_name"]])  # by rows
    pairs = pairs.nlargest(_MOST_PAIRS, "area_ha").reset_index()
    pair_columns = [map(spaced, pairs[column]) for column in ("from_name", "to_name")]
    pair_columns += [map(figure, pairs[column]) for column in figures]
    return render(
        "compare.html",
        title="Change in stormwater pollutant loads",
        record=record,
        view=view,
        table=WatershedTable(before, by_pollutant, [], view.pollutant, len(changes) - len(shown)),
        headings=headings,
        totals=totals,
        pollutant_names=list(map(spelled_out, view.choices)),
        are_cells=zones.are_cells,
        note=change_note(record),
        findings={name: _finding(record, changes, name) for name in view.choices},
        from_to_headings=[
            "From",
            "To",
            "Hectares",
            *(f"{name} change, {load_unit(name)}" for name in view.choices),
        ],
        from_to=list(zip(*pair_columns, strict=True)),
    )


def _columns(frame: pd.DataFrame, name: str, has_interval: bool) -> list[Column]:
    column, unit = load_column(name), load_unit(name)
    verdicts = list(map(_verdict, frame[f"{column}_change"], frame[f"{name}_could_be_map_error"]))
    ends = frame.reindex(columns=[f"{column}_change_low", f"{column}_change_high"]).astype(float)
    spans = [span(low, high, precision(low, high)) for low, high in ends.to_numpy().tolist()]
    interval = number_column(f"90 % interval, {unit}", ends.iloc[:, 1])._replace(texts=spans)
    return [
        *(number_column(f"{name} {key}, {unit}", frame[f"{column}_{key}"]) for key in KEYS),
        *([interval] if has_interval else []),
        text_column("Could be map error", verdicts),
    ]
