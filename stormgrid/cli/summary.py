"""A run's result on stdout."""

import json
from collections.abc import Mapping
from typing import Any

import geopandas as gpd
from rich.console import Console
from rich.filesize import decimal

from stormgrid.io.layout import NOTE
from stormgrid.loads.ranking import highest_yields
from stormgrid.pipeline.progress import plain_console, text_table
from stormgrid.pipeline.run import RunResult


def show_result(result: RunResult, as_json: bool, files: Mapping[str, str] | None = None) -> None:
    if as_json:
        print(json.dumps({"output": str(result.path), **result.record}, allow_nan=False))
        return
    console = plain_console(stderr=False)
    if NOTE in result.record:
        console.print(f"Note: {result.record[NOTE]}")
    if result.totals is None:
        _show_plan(console, result.record)
        console.print(f"The inputs pass their checks. A run would write to {result.path}")
        return
    _show_figures(console, result.record)
    _show_ranking(console, result.totals, result.record["pollutants"])
    console.print(f"\nResults: {result.path}", soft_wrap=True)
    for what, name in (files or {}).items():
        console.print(f"{what}: {result.path / name}", soft_wrap=True)


def show_index(index: dict[str, Any]) -> None:
    console = plain_console(stderr=False)
    rows = [(scene["id"], scene["date"], " ".join(scene["bands"])) for scene in index["scenes"]]
    console.print(text_table(("scene", "date", "bands"), rows, n_left=3))
    console.print(f"The catalog now lists {index['items']:,}. Under [scenes], write:")
    console.print(f"catalog = {json.dumps(index['catalog'], ensure_ascii=False)}", soft_wrap=True)


def _show_plan(console: Console, record: dict[str, Any]) -> None:
    grid = record["grid"]
    (height, width), size = grid["shape"], grid["transform"][0]
    console.print(f"Grid: {width:,} x {height:,} pixels of {size:g} in {grid['crs'][:60]}")
    console.print(f"Chunks: {record['chunks']:,}, in {record['tasks']:,} tasks")
    console.print(f"To read: {decimal(record['bytes_to_read'])} of pixels, less once compressed")
    console.print(f"Peak memory: about {decimal(record['peak_memory_bytes'])} per worker")
    if record["scenes"]:
        console.print(f"Bands: {', '.join(record['bands'])}")
        rows = [(s["id"], s["datetime"][:10], _figure(s["cloud_cover"])) for s in record["scenes"]]
        console.print(text_table(("scene", "date", "cloud, %"), rows, n_left=2))


def _figure(value: float | None) -> str:
    if value is None:
        return "unknown"
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _show_figures(console: Console, record: dict[str, Any]) -> None:
    console.print(
        f"\nMapped {record['mapped_pixels']:,} pixels. Totals cover "
        f"{_figure(record['mapped_ha'])} ha, {record['coverage']:.0%} of the area."
    )
    if record.get("overall_accuracy") is not None:
        kappa = "" if record["kappa"] is None else f" (kappa {record['kappa']:.2f})"
        console.print(f"Agreement with held-out labels: {record['overall_accuracy']:.1%}{kappa}")
    rows = [("runoff, m3", _figure(record["runoff_m3"]))]
    rows += [(f"{name}, kg", _figure(record[f"{name}_kg"])) for name in record["pollutants"]]
    console.print(text_table(("", "per year"), rows, n_left=1))


def _show_ranking(console: Console, totals: gpd.GeoDataFrame, pollutants: list[str]) -> None:
    pollutant = next((name for name in pollutants if name.upper() == "TSS"), pollutants[0])
    top = highest_yields(totals, pollutant)
    rows = [
        (
            row["watershed"],
            _figure(row["kg_per_ha"]),
            _figure(row[f"{pollutant}_kg"]),
            f"{row['coverage']:.0%}",
        )
        for _, row in top.iterrows()
    ]
    if rows:
        console.print(f"\nHighest-loading areas, by {pollutant}:")
        console.print(text_table(("area", "kg/ha/yr", "kg/yr", "mapped"), rows, n_left=1))
