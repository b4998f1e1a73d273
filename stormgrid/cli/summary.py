"""A run's result on stdout."""

import json
from collections.abc import Mapping
from typing import Any

import geopandas as gpd
from rich.console import Console
from rich.filesize import decimal

from stormgrid.commands.compare.page import change_rows
from stormgrid.commands.water.page import class_table
from stormgrid.engine.console import plain_console, text_table
from stormgrid.engine.run_record import IMPERVIOUS, RUN, WATER, RunResult
from stormgrid.errors import listing
from stormgrid.io.zarr.schema import NOTE
from stormgrid.loads.ranking import highest_yields, leading_pollutant
from stormgrid.report.numbers import figure, percent, span


def show_result(result: RunResult, as_json: bool, files: Mapping[str, str] | None = None) -> None:
    if as_json:
        print(json.dumps({"output": str(result.path), **result.record}, allow_nan=False))
        return
    console = plain_console(stderr=False)
    if NOTE in result.record:
        console.print(f"Note: {result.record[NOTE]}")
    if result.record.get("changed") is False:
        console.print(f"Nothing is new, and {result.path} is up to date.")
        return
    if result.totals is None:
        _show_plan(console, result.record)
        console.print(f"The inputs pass their checks. A run would write to {result.path}")
        return
    show = {RUN: _show_loads, IMPERVIOUS: _show_surfaces, WATER: _show_water}
    show[result.record["command"]](console, result)
    console.print(f"\nResults: {result.path}", soft_wrap=True)
    for what, name in {"Report": result.record["report"], **(files or {})}.items():
        console.print(f"{what}: {result.path}/{name}", soft_wrap=True)


def _show_loads(console: Console, result: RunResult) -> None:
    _show_figures(console, result.record)
    pollutant = leading_pollutant(result.record["pollutants"])
    _show_variants(console, result.record, pollutant)
    _show_ranking(console, result.totals, pollutant)


def _show_surfaces(console: Console, result: RunResult) -> None:
    record = result.record
    console.print(
        f"\n{percent(record.get('impervious'), 1)} of {figure(record['mapped_ha'])} "
        "mapped ha is impervious."
    )
    _show_accuracy(console, record)
    console.print(
        f'For loads, write under [loads]: impervious = "{result.path}/impervious.zarr"',
        soft_wrap=True,
    )


def _show_water(console: Console, result: RunResult) -> None:
    record = result.record
    console.print(
        f"\nFound {figure(record['water_ha'])} ha of water in the scenes of {record['dates']}."
    )
    console.print(text_table(*class_table(record), n_left=1))
    if (field := record.get("field")) and field["rmse"] is not None:
        console.print(
            f"Held-out error in {field['measured']}, at {field['used']} samples: "
            f"{figure(field['rmse'])} by the classes, "
            f"and {figure(field['rmse_of_mean'])} by the mean."
        )


def _show_accuracy(console: Console, record: dict[str, Any]) -> None:
    if record.get("overall_accuracy") is not None:
        kappa = "" if record["kappa"] is None else f" (kappa {record['kappa']:.2f})"
        console.print(f"Agreement with held-out labels: {record['overall_accuracy']:.1%}{kappa}")


def show_index(index: dict[str, Any]) -> None:
    console = plain_console(stderr=False)
    rows = [(scene["id"], scene["date"], " ".join(scene["bands"])) for scene in index["scenes"]]
    console.print(text_table(("scene", "date", "bands"), rows, n_left=3))
    console.print(f"The catalog now lists {index['items']:,}. Under [scenes], write:")
    console.print(f"catalog = {json.dumps(index['catalog'], ensure_ascii=False)}", soft_wrap=True)


def show_starter(starter: dict[str, Any]) -> None:
    console = plain_console(stderr=False)
    console.print(f"Wrote {starter['pipeline']}, for {len(starter['classes'])} classes.")
    if starter["guessed"]:
        console.print("Check these guesses under [land_use.classes]:")
        console.print(text_table(("label", "row"), starter["guessed"].items(), n_left=2))
    if starter["need_a_row"]:
        console.print(
            "These need a coefficient row. Fill them in under [land_use.classes]: "
            f"{listing(starter['need_a_row'], most=100)}"
        )
    console.print(f"Then: stormgrid run {starter['pipeline']}")


def _show_plan(console: Console, record: dict[str, Any]) -> None:
    grid = record["grid"]
    (height, width), size = grid["shape"], grid["transform"][0]
    console.print(f"Grid: {width:,} x {height:,} pixels of {size:g} in {grid['crs'][:60]}")
    if record["command"] != RUN:
        return
    console.print(f"Chunks: {record['chunks']:,}, in {record['tasks']:,} tasks")
    console.print(f"To read: {decimal(record['bytes_to_read'])} of pixels, less once compressed")
    console.print(f"Peak memory: about {decimal(record['peak_memory_bytes'])} per worker")
    if record["scenes"]:
        console.print(f"Bands: {', '.join(record['bands'])}")
        rows = [(s["id"], s["datetime"][:10], figure(s["cloud_cover"])) for s in record["scenes"]]
        console.print(text_table(("scene", "date", "cloud, %"), rows, n_left=2))


def _show_figures(console: Console, record: dict[str, Any]) -> None:
    console.print(
        f"\nMapped {record['mapped_pixels']:,} pixels. Totals cover "
        f"{figure(record['mapped_ha'])} ha, {record['coverage']:.0%} of the area."
    )
    _show_accuracy(console, record)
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
            percent(row["coverage"]) + " (low)" * row["low_coverage"],
        )
        for _, row in highest_yields(totals, pollutant).iterrows()
    ]
    if rows:
        console.print(f"\nHighest-loading areas, by {pollutant} {totals['period'][0]}:")
        console.print(
            text_table(("area", "kg/ha", "kg", "chance of top tenth", "mapped"), rows, n_left=1)
        )


def show_comparison(record: dict[str, Any]) -> None:
    console = plain_console(stderr=False)
    console.print(
        f"Compared {figure(record['compared_ha'])} ha, "
        f"{record['coverage']:.0%} of the area, in kg {record['period']}:"
    )
    rows = change_rows(record)
    console.print(
        text_table(("", "before", "after", "change", "could be map error"), rows, n_left=1)
    )
    console.print(f"Open {record['output']}/comparison.html", soft_wrap=True)
