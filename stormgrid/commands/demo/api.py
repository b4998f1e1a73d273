"""A whole run on a small scene, whose inputs stay behind as a model to copy."""

import json
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import xarray as xr
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from stormgrid.catalog.items import GEOTIFF, new_catalog, new_item
from stormgrid.catalog.scenes import NOTE_PROPERTY
from stormgrid.commands.demo.data import (
    BAND_NUMBERS,
    LABELS,
    MEMBERS,
    raleigh_files,
    synthetic_files,
)
from stormgrid.commands.run.api import run
from stormgrid.engine.output_folder import OutputFolder
from stormgrid.engine.run_record import RunResult
from stormgrid.errors import StormgridError, warn
from stormgrid.io.rasters import open_raster
from stormgrid.io.storage.urls import local_path
from stormgrid.loads.ranking import first_to_look_at
from stormgrid.loads.units import load_unit
from stormgrid.stages.area.mosaic import MOSAIC

PICTURE, PIPELINE = "loads.png", "pipeline.toml"
POLLUTANT = "TSS"
_CLASSES = {  # label: its name in the source map, its NLCD code, and NLCD's colour for that
    1: ("developed", 22, "#D99282"),
    2: ("agriculture", 82, "#AB6C28"),
    3: ("herbaceous", 71, "#DFDFC2"),
    4: ("shrubland", 52, "#CCB879"),
    5: ("forest", 41, "#68AB5F"),
    6: ("water", 11, "#466B9F"),
    7: ("sediment", 31, "#B3AC9F"),
}


@dataclass(frozen=True)
class _Story:
    id: str
    title: str
    credit: str
    note: str | None = None


_RALEIGH = _Story(
    "raleigh-landsat7-2000",
    "Raleigh, North Carolina, from Landsat 7 in 2000",
    "Landsat 7: USGS. Training labels: 1996 land cover from the GRASS GIS North Carolina data set "
    "(H. Mitasova, M. Neteler and state agencies), CC BY-SA 3.0.",
)
_SYNTHETIC = _Story(
    "synthetic-scene",
    "SYNTHETIC scene: not a real place",
    "The imagery and the labels are synthetic, made by stormgrid.",
    note="synthetic data",
)


def run_demo(path: str | Path, workers: int | None = None) -> RunResult:
    root = local_path(path).resolve()
    folder = OutputFolder(root)
    inputs = [f"inputs/{name}" for name in (*MEMBERS, "scene.json", "catalog.json")]
    folder.check([*inputs, PIPELINE, PICTURE])
    story, early_warnings = _RALEIGH, []
    try:
        files = raleigh_files()
    except StormgridError as error:
        story, files = _SYNTHETIC, synthetic_files()
        early_warnings = [
            f"The Raleigh download failed ({error}), so the demo uses a SYNTHETIC scene."
        ]
        warn(early_warnings[0])

    for name, content in files.items():
        folder.write(f"inputs/{name}", content)
    catalog = new_catalog("stormgrid-demo", f"{story.title}. {story.credit}", ["./scene.json"])
    for name, document in (("scene", _item(story, root)), ("catalog", catalog)):
        folder.write(f"inputs/{name}.json", json.dumps(document, indent=2).encode())
    folder.write(PIPELINE, _pipeline(story).encode())

    result = run(root / PIPELINE, workers=workers)
    with folder.writing(PICTURE) as draft:
        _save_picture(draft, xr.open_zarr(root / MOSAIC, chunks=None), result.totals, story)
    warnings = early_warnings + result.record["warnings"]
    return replace(result, record=result.record | {"warnings": warnings})


def _item(story: _Story, folder: Path) -> dict[str, Any]:
    grid = open_raster(folder / "inputs/red.tif", "red band").grid
    year = {"start_datetime": "2000-01-01T00:00:00Z", "end_datetime": "2000-12-31T23:59:59Z"}
    about = {"title": story.title, "stormgrid:credit": story.credit, "datetime": None, **year}
    note = {NOTE_PROPERTY: story.note} if story.note else {}
    assets = {b: {"href": f"./{b}.tif", "type": GEOTIFF, "roles": ["data"]} for b in BAND_NUMBERS}
    return new_item(story.id, grid, about | note, assets)


def _pipeline(story: _Story) -> str:
    classes = "\n".join(
        f"{label} = {code}  # {name}" for label, (name, code, _) in _CLASSES.items()
    )
    return f"""\
# {story.title}.
# Copy this file for your own area. Paths count from the folder that it is in.

# [area]  # without it, totals are per square planning cell
# watersheds = "basins.gpkg"
# name_column = "name"

[scenes]
catalog = "inputs/catalog.json"  # an asset's key names its band

[land_use]
labels = "inputs/{LABELS}"  # or polygons or points, with `column`
imperviousness = "vegetation"  # per pixel; or learn it: {{ labels = "impervious.tif" }}

[land_use.classes]  # label = code or name of a row in the coefficient table
{classes}

[loads]
coefficients = "nsqd"  # or "nlcd", "santa-monica", "nurp" or your own CSV
rainfall_mm = 1170  # per year: a number or a raster

# [monitoring]  # learn from your own samples
# samples = "storms.csv"  # watershed, date, and pollutants such as "TP (mg/L)"
# catchments = "outfalls.gpkg"  # what drains to each site, if not your watersheds

[priorities]  # what to treat first
pollutant = "{POLLUTANT}"
budget = 5_000_000  # US dollars; or target = "20%"
treatable_share = 0.5  # of any one land use in a watershed

[output]
path = "."
"""


def _save_picture(path: Path, mosaic: xr.Dataset, totals: gpd.GeoDataFrame, story: _Story) -> None:
    """Draw land use beside one pollutant's load. The totals must be in the mosaic's CRS."""
    figure = Figure(figsize=(12, 7))
    figure.subplots_adjust(left=0.01, right=0.99, bottom=0.17, top=0.89, wspace=0.02)
    left, right = figure.subplots(1, 2, sharex=True, sharey=True)
    extent = _extent(mosaic)
    _draw_land_use(left, mosaic["land_use"].to_numpy(), extent)

    load = mosaic["load"].sel(pollutant=POLLUTANT).to_numpy()
    image = right.imshow(load, extent=extent, cmap="YlOrBr", vmin=0, interpolation="nearest")
    bar = right.inset_axes((0.1, -0.04, 0.8, 0.025))
    label = f"{POLLUTANT}, {load_unit(POLLUTANT)}/ha/yr"
    figure.colorbar(image, bar, orientation="horizontal", label=label)
    right.set_title(f"{POLLUTANT} load, with the highest-loading areas ranked")
    badge = {"boxstyle": "circle,pad=0.15", "facecolor": "white", "edgecolor": "none"}
    for rank, outline in enumerate(first_to_look_at(totals, POLLUTANT).geometry, start=1):
        right.plot(*outline.envelope.exterior.xy, color="#56B4E9", linewidth=1.6)
        right.text(*outline.centroid.coords[0], str(rank), ha="center", va="center", bbox=badge)

    for axes in (left, right):
        axes.set_axis_off()
    figure.suptitle(story.title, weight="bold")
    figure.supxlabel(f"{story.credit}\nScreening estimates, not measurements.", size=8)
    figure.savefig(path, dpi=110, metadata={"Title": story.title, "Description": story.credit})


def _extent(mosaic: xr.Dataset) -> tuple[float, float, float, float]:
    x, y = mosaic["x"].to_numpy(), mosaic["y"].to_numpy()
    half_x, half_y = (x[1] - x[0]) / 2, (y[1] - y[0]) / 2
    return x[0] - half_x, x[-1] + half_x, y[-1] + half_y, y[0] - half_y


def _draw_land_use(axes: Any, codes: np.ndarray, extent: tuple[float, ...]) -> None:
    picture = np.zeros((*codes.shape, 4))
    for code, (_, _, colour) in _CLASSES.items():
        picture[codes == code] = to_rgba(colour)
    axes.imshow(picture, extent=extent, interpolation="nearest")
    axes.set_title("Land use")
    patches = [Patch(color=colour, label=name) for name, _, colour in _CLASSES.values()]
    axes.legend(
        handles=patches, loc="upper center", bbox_to_anchor=(0.5, 0), ncols=4, frameon=False
    )
