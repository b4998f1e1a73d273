"""The page and the picture that `water` writes."""

import io
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from PIL import Image

from stormgrid.engine.console import text_table
from stormgrid.report import colours
from stormgrid.report.maps import MapView
from stormgrid.report.numbers import figure, percent
from stormgrid.report.page import Page
from stormgrid.report.pictures import data_url, paletted, photograph, stretched
from stormgrid.report.thumbnails import GAP, SHADES, in_shades
from stormgrid.report.units import SI, DisplayUnits
from stormgrid.stages.base import Lines
from stormgrid.stages.outputs.report import ReportStage
from stormgrid.stages.plan import Run
from stormgrid.water.purity import FIGURES, P_VALUES

_SHADES, _GREYS = 7, 32


def blended_picture(pictures: Mapping[str, np.ndarray], n_classes: int) -> bytes:
    """Draw the water as a PNG: a class is a hue, its blend is the lightness, and land is grey."""
    palette = [
        colours.to_rgb(shade)
        for colour in colours.water_colours(n_classes)
        for shade in colours.ramp(("#000000", colour, "#ffffff"), _SHADES + 6)[3:-3]
    ]
    greys = [(level,) * 3 for level in np.linspace(170, 255, _GREYS).astype(int).tolist()]
    codes = pictures["water_class"].astype(int)
    shade = np.rint(pictures["blend"] / SHADES * (_SHADES - 1))
    land = len(palette) + stretched(pictures["imagery"][0]).astype(int) * _GREYS // 256
    image = Image.fromarray(
        np.where(codes == GAP, land, (codes - 1) * _SHADES + shade).astype(np.uint8)
    )
    image.putpalette(np.array(palette + greys, np.uint8).tobytes())
    image.save(buffer := io.BytesIO(), "png")
    return buffer.getvalue()


def class_table(
    record: Mapping[str, Any], units: DisplayUnits = SI
) -> tuple[list[str], list[list[str]]]:
    """The headings and rows of the table of each class's area, share and mean spectrum."""
    shown = {
        "area_ha": f"Area, {units.area.label}",
        "share": "Share",
        **{band: band for band in record["bands"]},
    }
    if "field" in record:
        shown |= {"field_samples": "Samples", "field_mean": record["field"]["measured"]}
    classes = [row | {"area_ha": row["area_ha"] * units.area.factor} for row in record["classes"]]
    rows = [
        [
            str(row["water_class"]),
            *(percent(row[key], 1) if key == "share" else figure(row[key]) for key in shown),
        ]
        for row in classes
    ]
    return ["Class", *shown.values()], rows


def purity_table(record: Mapping[str, Any]) -> tuple[list[str], list[list[str]]]:
    """The headings and rows of the purity tests: each shape's distance, and its p-value."""

    def test(distance: float | None, p_value: float) -> str:
        if distance is None:
            return "-"
        return f"{distance:.3f} " + ("(p < 0.001)" if p_value < 0.001 else f"(p = {p_value:.3f})")

    rows = [
        [
            str(row["water_class"]),
            {True: "pure", False: "mixed", None: "not tested"}[row["pure"]],
            figure(row["pixels"]),
            *(test(row[d], row[p]) for d, p in zip(FIGURES, P_VALUES, strict=True)),
        ]
        for row in record["classes"]
    ]
    return ["Class", "Purity", "Pixels", "Gaussian", "4-point polygon", "8-point polygon"], rows


def _add_values(view: MapView, name: str, title: str, values: np.ndarray) -> None:
    if not np.isfinite(values).any():
        return
    low, high = np.nanquantile(values, [0, 0.99])
    high = high if high > low else np.nanmax(values)
    shades = colours.ramp(colours.CONFIDENCE, SHADES + 1)
    marks = range(0, SHADES + 1, SHADES // 4) if high > low else [0]
    legend = [(shades[at], figure(low + (high - low) * at / SHADES)) for at in marks]
    view.add(name, title, legend, paletted(in_shades((values - low) / (high - low or 1)), shades))


@dataclass(frozen=True)
class WaterReportStage(ReportStage):
    template, default_title = "water/water.html", "Water classes"

    def opening(self, run: Run, page: Page) -> dict[str, Any]:
        record, units = run.record, page.units
        _add_layers(page.view, page.pictures, record)
        headings, rows = class_table(record, units)
        area = f"{figure(record['water_ha'] * units.area.factor)} {units.areas}"
        return {
            "headings": headings,
            "rows": rows,
            "purity": purity_table(record),
            "water_area": area,
        }


def _add_layers(
    view: MapView, pictures: Mapping[str, np.ndarray], record: Mapping[str, Any]
) -> None:
    count = len(record["classes"])
    palette = colours.water_colours(count)
    legend = [(colour, f"class {number}") for number, colour in enumerate(palette, start=1)]
    view.add(
        "Blended",
        "Lighter is brighter water",
        [*legend, ("#cccccc", "land")],
        data_url(blended_picture(pictures, count), "png"),
    )
    view.add(
        "Classes", "Water classes", legend, paletted(pictures["water_class"], ["#ffffff", *palette])
    )
    caption = "How unlike its class the water looks, in the bands' units"
    _add_values(view, "Distance", caption, pictures["distance"])
    if "field_value" in pictures:
        caption = f"{record['field']['measured']}, estimated"
        _add_values(view, "Field value", caption, pictures["field_value"])
    view.add("Imagery", "Imagery", [], photograph(list(pictures["imagery"])))


def water_lines(record: Mapping[str, Any]) -> Lines:
    """The summary of the water classes, for the terminal."""
    yield f"\nFound {figure(record['water_ha'])} ha of water in the scenes of {record['dates']}."
    yield text_table(*class_table(record), n_left=1)
    yield "\nKolmogorov-Smirnov tests of purity, at the 95 % level:"
    yield text_table(*purity_table(record), n_left=2)
    if (field := record.get("field")) and field["rmse"] is not None:
        yield (
            f"Held-out error in {field['measured']}, at {field['used']} samples: "
            f"{figure(field['rmse'])} by the classes, "
            f"and {figure(field['rmse_of_mean'])} by the mean."
        )
