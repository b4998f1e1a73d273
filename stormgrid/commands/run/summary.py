"""What `stormgrid run` prints."""

from typing import Any

import geopandas as gpd
from rich.console import Console
from rich.filesize import decimal

from stormgrid.commands.summary import show_accuracy, show_grid, show_result
from stormgrid.engine.console import text_table
from stormgrid.engine.run_record import RunResult
from stormgrid.loads.ranking import highest_yields, leading_pollutant
from stormgrid.report.numbers import figure, percent, span


def show_run(result: RunResult) -> None:
    show_result(result, _show_loads, _show_plan)


def _show_plan(console: Console, record: dict[str, Any]) -> None:
    show_grid(console, record)
    console.print(f"Chunks: {record['chunks']:,}, in {record['tasks']:,} tasks")
    console.print(f"To read: {decimal(record['bytes_to_read'])} of pixels, less once compressed")
    console.print(f"Peak memory: about {decimal(record['peak_memory_bytes'])} per worker")
    if record["scenes"]:
        console.print(f"Bands: {', '.join(record['bands'])}")
        rows = [(s["id"], s["datetime"][:10], figure(s["cloud_cover"])) for s in record["scenes"]]
        console.print(text_table(("scene", "date", "cloud, %"), rows, n_left=2))


def _show_loads(console: Console, result: RunResult) -> None:
    _show_figures(console, result.record)
    pollutant = leading_pollutant(result.record["pollutants"])
    _show_variants(console, result.record, pollutant)
    _show_ranking(console, result.totals, pollutant)


def _show_figures(console: Console, record: dict[str, Any]) -> None:
    console.print(
        f"\nMapped {record['mapped_pixels']:,} pixels. Totals cover "
        f"{figure(record['mapped_ha'])} ha, {record['coverage']:.0%} of the area."
    )
    show_accuracy(console, record)
    rows = [("runoff, m3", figure(record["runoff_m3"]), "", "")]
    for name in record["pollutants"]:
        doubt = (
            span(record[f"{name}_kg_low"], record[f"{name}_kg_high"]),
            record[f"{name}_interval_covers"],
        )
        rows.append((f"{name}, kg", figure(record[f"{name}_kg"]), *doubt))
    console.print(text_table(("", record["period"], "90 % interval", "it covers"), rows, n_left=1))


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
    if reference := record.get("reference"):
        before, after = (
            percent(reference[key]["overall_accuracy"], 1)
            for key in ("before_rules", "after_rules")
        )
        console.print(
            f"Agreement with {reference['measured_on']}: {before} before any rules, {after} after"
        )
    if levels := {name: both for name, both in (record.get("levels") or {}).items() if both}:
        rows = [
            (name, *(f"{method['overall_accuracy']:.1%}" for method in both.values()))
            for name, both in levels.items()
        ]
        console.print("\nHeld-out accuracy of load levels:")
        console.print(text_table(("", "via land use", "direct"), rows, n_left=1))
    for key, kind, ending in (("scenarios", "scenario", "_removed"), ("tables", "table", "")):
        if key in record:
            rows = [(row[kind], figure(row[f"{pollutant}_kg{ending}"])) for row in record[key]]
            console.print()
            console.print(
                text_table(
                    (kind, f"{pollutant}{ending.replace('_', ' ')}, kg {record['period']}"),
                    rows,
                    n_left=1,
                )
            )


def _show_ranking(console: Console, totals: gpd.GeoDataFrame, pollutant: str) -> None:
    rows = [
        (
            row["watershed"],
            figure(row[f"{pollutant}_kg_ha"]),
            figure(row[f"{pollutant}_kg"]),
            percent(row[f"{pollutant}_top_tenth"]),
            percent(row["coverage"]) + (" (low)" if row["low_coverage"] else ""),
        )
        for _, row in highest_yields(totals, pollutant).iterrows()
    ]
    if rows:
        console.print(f"\nHighest-loading areas, by {pollutant} {totals['period'][0]}:")
        console.print(
            text_table(("area", "kg/ha", "kg", "chance of top tenth", "mapped"), rows, n_left=1)
        )
