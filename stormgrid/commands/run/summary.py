"""What `stormgrid run` prints."""

from typing import Any

from rich.console import Console

from stormgrid.commands.run.plan_summary import show_treatment_plan
from stormgrid.commands.summary import show_accuracy, show_cost, show_grid, show_levels, show_result
from stormgrid.engine.console import text_table
from stormgrid.engine.run_record import RunResult, plain_totals
from stormgrid.loads.ranking import first_to_look_at
from stormgrid.loads.units import load_column, load_unit
from stormgrid.report.intervals import (
    interval_notes,
    load_precision,
    runoff_text,
    share_headings,
    total_rows,
    with_interval,
)
from stormgrid.report.monitoring import AGREEMENT_HEADINGS, AGREEMENT_NOTE, agreement_rows
from stormgrid.report.numbers import figure, percent
from stormgrid.report.row_accuracy import reference_sentence
from stormgrid.report.steps import STEP_HEADINGS, accuracy_by_step
from stormgrid.report.streams import FLAG_NOTE, WHAT_ROUTING_IS, outlet_table, streams_sentence
from stormgrid.stages.outputs.report import SHOWN_POLLUTANT


def show_run(result: RunResult) -> None:
    show_result(result, _show_loads, _show_plan)


def _show_plan(console: Console, record: dict[str, Any]) -> None:
    show_grid(console, record)
    _show_rainfall(console, record)
    show_cost(console, record)
    if record["scenes"]:
        console.print(f"Bands: {', '.join(record['bands'])}")
        rows = [(s["id"], s["datetime"][:10], figure(s["cloud_cover"])) for s in record["scenes"]]
        console.print(text_table(("scene", "date", "cloud, %"), rows, n_left=2))


def _show_rainfall(console: Console, record: dict[str, Any]) -> None:
    console.print(f"Mean rainfall used: {figure(record['mean_rainfall_mm'])} mm")


def _show_loads(console: Console, result: RunResult) -> None:
    _show_figures(console, result.record)
    pollutant = result.record.get(SHOWN_POLLUTANT, "")
    _show_variants(console, result.record, pollutant)
    _show_monitoring(console, result.record)
    _show_outlets(console, result.record)
    if pollutant:
        _show_ranking(console, result, pollutant)
    show_treatment_plan(console, result.record)


def _show_figures(console: Console, record: dict[str, Any]) -> None:
    console.print(
        f"\nMapped {record['mapped_pixels']:,} pixels. Totals cover "
        f"{figure(record['mapped_ha'])} ha, {record['coverage']:.0%} of the area."
    )
    _show_rainfall(console, record)
    show_accuracy(console, record)
    shares = share_headings(record)
    rows = [*total_rows(record), ("runoff, m3", runoff_text(record))]
    console.print(text_table(("", record["period"], "90 % interval", *shares), rows, n_left=1))
    if shares:
        console.print("The last three columns are each source's share of the uncertainty.")
    for note in interval_notes(record):
        console.print(note)


def _show_monitoring(console: Console, record: dict[str, Any]) -> None:
    if sites := record.get("monitoring"):
        console.print("\nAgainst your samples:")
        console.print(text_table(AGREEMENT_HEADINGS, agreement_rows(sites), n_left=1))
        console.print(AGREEMENT_NOTE)


def _show_outlets(console: Console, record: dict[str, Any]) -> None:
    if streams := record.get("streams"):
        console.print(f"\n{streams_sentence(streams)} Those with the most runoff:")
        console.print(text_table(*outlet_table(record), n_left=1))
        if any(outlet["flag"] for outlet in streams["largest_outlets"]):
            console.print(FLAG_NOTE)
        console.print(WHAT_ROUTING_IS)


def _show_variants(console: Console, record: dict[str, Any], pollutant: str) -> None:
    if rules := record.get("rules"):
        console.print()
        console.print(
            text_table(
                ("rule", "changed, ha"),
                [(r["rule"], figure(r["changed_ha"])) for r in rules],
                n_left=1,
            )
        )
    if sentence := reference_sentence(record):
        console.print(sentence)
    if reference := record.get("reference"):
        before, after = (
            percent(reference[key]["overall_accuracy"], 1)
            for key in ("before_rules", "after_rules")
        )
        console.print(
            f"Agreement with {reference['measured_on']}: {before} before any rules, {after} after"
        )
    if by_step := accuracy_by_step(record).get(pollutant):
        console.print(f"\n{pollutant} as water, low, medium or high, after each step:")
        console.print(text_table(STEP_HEADINGS, by_step, n_left=1))
    rows: list[tuple[str, ...]]
    show_levels(console, record)
    for key, kind, ending in (("scenarios", "scenario", "_removed"), ("tables", "table", "")):
        if key in record and not pollutant:
            rows = [(row[kind], figure(row[f"runoff_m3{ending}"])) for row in record[key]]
            heading = f"runoff{ending.replace('_', ' ')}, m3 {record['period']}"
            console.print(text_table((kind, heading), rows, n_left=1))
        elif key in record:
            column = load_column(pollutant) + ending
            rows = [(row[kind], *with_interval(row, column)) for row in record[key]]
            unit = f"{load_unit(pollutant)} {record['period']}"
            headings = [kind, f"{pollutant}{ending.replace('_', ' ')}, {unit}"]
            if any(interval != "-" for _, _, interval in rows):
                headings.append("90 % interval")
            console.print()
            console.print(text_table(headings, [row[: len(headings)] for row in rows], n_left=1))


def _show_ranking(console: Console, result: RunResult, pollutant: str) -> None:
    totals, column, unit = plain_totals(result), load_column(pollutant), load_unit(pollutant)
    show, period = load_precision(result.record, pollutant), result.record["period"]
    rows = [
        (
            row["watershed"],
            figure(row[f"{column}_ha"]),
            show(row[column]),
            percent(row[column] / result.record[column] if result.record[column] else None, 1),
            percent(row["coverage"]) + (" (low)" if row["low_coverage"] else ""),
        )
        for _, row in first_to_look_at(totals, pollutant).iterrows()
    ]
    if rows:
        console.print(f"\nHighest-loading areas, by {pollutant} above average {period}:")
        console.print(
            text_table(("area", f"{unit}/ha", unit, "share of the load", "mapped"), rows, n_left=1)
        )
