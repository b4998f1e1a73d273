"""The totals of the whole area, and its highest-loading parts, for the page and the terminal."""

import pandas as pd

from stormgrid.engine.console import text_table
from stormgrid.loads.ranking import first_to_look_at, in_reading_order
from stormgrid.loads.units import load_column, load_unit
from stormgrid.report.intervals import (
    Record,
    interval_notes,
    load_precision,
    runoff_text,
    share_headings,
    total_rows,
)
from stormgrid.report.numbers import figure, percent
from stormgrid.report.page import Page, PageTable, estimate, shown_pollutant
from stormgrid.report.pollutant_names import spelled_out
from stormgrid.stages.area.mosaic import MAPPED_PIXELS
from stormgrid.stages.base import Lines


def all_totals(page: Page) -> PageTable:
    record, units = page.record, page.units
    names = in_reading_order(record["pollutants"])
    loads = [estimate(record, load_column(name), units.mass(name)) for name in names]
    return PageTable.of(
        {
            "Pollutant": [f"{spelled_out(name)}, {units.mass(name).label}" for name in names],
            "Estimate": [total for total, _ in loads],
            "Likely range": [likely for _, likely in loads],
        }
    )


def doubts(page: Page) -> PageTable:
    """Each source's share of the uncertainty. It has one column if none is known."""
    record = page.record
    names = in_reading_order(record["pollutants"])
    shares = {
        f"From the {source}": [percent(record.get(f"{name}_share_{source}")) for name in names]
        for source in ("runoff", "concentration", "map")
    }
    return PageTable.of({"Pollutant": names, **shares})


def totals_lines(record: Record, watersheds: pd.DataFrame) -> Lines:
    yield (
        f"\nMapped {record[MAPPED_PIXELS]:,} pixels. Totals cover "
        f"{figure(record['mapped_ha'])} ha, {record['coverage']:.0%} of the area."
    )
    shares = share_headings(record)
    rows = [*total_rows(record), ("runoff, m3", runoff_text(record))]
    yield text_table(("", record["period"], "90 % interval", *shares), rows, n_left=1)
    if shares:
        yield "The last three columns are each source's share of the uncertainty."
    yield from interval_notes(record)
    if pollutant := shown_pollutant(record):
        yield from _ranking_lines(record, watersheds, pollutant)


def _ranking_lines(record: Record, watersheds: pd.DataFrame, pollutant: str) -> Lines:
    column, unit, show = (
        load_column(pollutant),
        load_unit(pollutant),
        load_precision(record, pollutant),
    )
    rows = [
        (
            row["watershed"],
            figure(row[f"{column}_ha"]),
            show(row[column]),
            percent(row[column] / record[column] if record[column] else None, 1),
            percent(row["coverage"]) + (" (low)" if row["low_coverage"] else ""),
        )
        for _, row in first_to_look_at(watersheds, pollutant).iterrows()
    ]
    if rows:
        yield f"\nHighest-loading areas, by {pollutant} above average {record['period']}:"
        yield text_table(
            ("area", f"{unit}/ha", unit, "share of the load", "mapped"), rows, n_left=1
        )
        if n_unknown := (watersheds[column].isna() & (watersheds["mapped_ha"] > 0)).sum():
            yield f"This leaves out {n_unknown:,} whose {pollutant} is unknown."
    yield ""
