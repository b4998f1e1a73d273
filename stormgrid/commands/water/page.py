"""The page and the picture that `water` writes."""

import io
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from PIL import Image

from stormgrid.report import colours
from stormgrid.report.maps import MapView, data_url, paletted, photograph, stretched
from stormgrid.report.numbers import figure, percent
from stormgrid.report.render import render
from stormgrid.report.thumbnails import GAP, STEPS, Thumbnails
from stormgrid.water.purity import FIGURES

_SHADES, _GREYS = 7, 32


def blended_picture(pictures: Mapping[str, np.ndarray], n_classes: int) -> bytes:
    """A PNG. A class has a hue, its blend is the lightness, and the land is grey."""
    palette = [
        colours.to_rgb(shade)
        for colour in colours.water_colours(n_classes)
        for shade in colours.ramp(("#000000", colour, "#ffffff"), _SHADES + 6)[3:-3]
    ]
    greys = [(level,) * 3 for level in np.linspace(170, 255, _GREYS).astype(int).tolist()]
    codes = pictures["water_class"].astype(int)
    shade = np.rint(pictures["blend"] / STEPS * (_SHADES - 1))
    land = len(palette) + stretched(pictures["imagery"][0]).astype(int) * _GREYS // 256
    image = Image.fromarray(
        np.where(codes == GAP, land, (codes - 1) * _SHADES + shade).astype(np.uint8)
    )
    image.putpalette(np.array(palette + greys, np.uint8).tobytes())
    image.save(buffer := io.BytesIO(), "png")
    return buffer.getvalue()


def class_table(record: Mapping[str, Any]) -> tuple[list[str], list[list[str]]]:
    """Headings and rows."""
    shown = {"area_ha": "Area, ha", "share": "Share", **{band: band for band in record["bands"]}}
    shown |= dict(zip(FIGURES, ("K-S, Gaussian", "K-S, 4 points", "K-S, 8 points"), strict=True))
    if "field" in record:
        shown |= {"field_samples": "Samples", "field_mean": record["field"]["measured"]}
    rows = [
        [
            str(row["water_class"]),
            *(percent(row[key], 1) if key == "share" else figure(row[key]) for key in shown),
        ]
        for row in record["classes"]
    ]
    return ["Class", *shown.values()], rows


def water_page(
    record: Mapping[str, Any],
    thumbnails: Thumbnails,
    pictures: Mapping[str, np.ndarray],
    credits: Sequence[str],
) -> bytes:
    view = MapView(thumbnails.grid, thumbnails.step, ())
    count = len(record["classes"])
    palette = colours.water_colours(count)
    legend = [(colour, f"class {number}") for number, colour in enumerate(palette, start=1)]
    view.add(
        "Blended",
        "Lighter is brighter water",
        legend,
        data_url(blended_picture(pictures, count), "png"),
    )
    view.add(
        "Classes", "Water classes", legend, paletted(pictures["water_class"], ["#ffffff", *palette])
    )
    view.add("Imagery", "Imagery", [], photograph(list(pictures["imagery"])))
    headings, rows = class_table(record)
    return render(
        "water.html",
        title="Water classes",
        record=record,
        view=view,
        headings=headings,
        rows=rows,
        credits=credits,
    )
