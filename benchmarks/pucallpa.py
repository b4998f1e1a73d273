"""Pucallpa's growth, from eight real images of 1985 to 2020. It draws the manual's picture.

The training sites are model-labelled: a language model chose them from the image of 2020. The
images hold display values and not reflectance, and nothing here was checked on the ground.
"""

import sys
import tempfile
from pathlib import Path

import geopandas as gpd
import numpy as np
import rasterio
import shapely
import xarray as xr
from PIL import Image, ImageDraw
from real_data import DATA
from series import write_catalog

import stormgrid
from stormgrid.report.colours import to_rgb

FILES = {year: DATA / f"pucallpa/{year}.tif" for year in range(1985, 2021, 5)}
BANDS = ("swir16", "nir08", "red", "green")
AREA = (70, 50, 290, 210)  # left, top, right and bottom, in the images' pixels
# fmt: off
SITES = {
    "town": [(216, 108, 226, 120), (227, 112, 238, 126), (215, 122, 226, 136), (228, 128, 236, 138),
             (206, 138, 218, 148), (176, 104, 190, 116), (188, 140, 198, 152)],
    "fields": [(20, 150, 34, 164), (96, 132, 108, 146), (62, 196, 76, 210), (112, 100, 124, 112),
               (210, 30, 224, 44), (130, 176, 142, 188), (380, 110, 394, 124), (30, 110, 44, 124)],
    "forest": [(16, 276, 32, 292), (222, 332, 238, 348), (630, 70, 646, 86), (400, 14, 416, 30),
               (130, 260, 146, 276), (560, 30, 576, 46), (190, 270, 206, 286)],
    "water": [(83, 53, 88, 60), (501, 137, 506, 140), (540, 151, 556, 154), (242, 128, 246, 144),
              (173, 78, 183, 81), (577, 174, 581, 188), (493, 75, 499, 78)],
}
# fmt: on
COLOURS = {"town": "#b2182b", "fields": "#e6dfa8", "forest": "#5a9a63", "water": "#4a80c0"}
ROWS = {"town": "residential", "fields": "open", "forest": "open", "water": "water"}


def pipeline_in(folder, files=FILES):
    with rasterio.open(files[2020]) as image:
        transform, crs = image.transform, image.crs

    def box(left, top, right, bottom):
        return shapely.box(*(transform * (left, bottom)), *(transform * (right, top)))

    pairs = [(name, box(*site)) for name, sites in SITES.items() for site in sites]
    sites = gpd.GeoDataFrame(pairs, columns=["cover", "geometry"], crs=crs)
    return {
        "area": {"bbox": box(*AREA).bounds},
        "scenes": {"catalog": write_catalog(folder, files, BANDS), "dates": "2020"},
        "land_use": {"labels": sites, "classes": ROWS},
        "loads": {"coefficients": "nsqd", "rainfall_mm": 1700},
        "history": {"years": list(files)},
        "output": {"path": folder / "out"},
    }


def panel(land_use, year):
    palette = np.array([(255, 255, 255)] * 256, np.uint8)
    for code, name in zip(land_use.flag_values, land_use.labels, strict=True):
        palette[code] = to_rgb(COLOURS[name])
    picture = Image.fromarray(palette[land_use.sel(year=year).to_numpy()])
    picture = picture.resize((2 * picture.width, 2 * picture.height), Image.Resampling.NEAREST)
    ImageDraw.Draw(picture).text((8, 4), str(year), "black", font_size=26, stroke_width=0)
    return np.pad(picture, ((2, 2), (2, 2), (0, 0)), constant_values=255)


def main():
    with tempfile.TemporaryDirectory() as name:
        result = stormgrid.history(pipeline_in(Path(name)), progress=False)
        land_use = xr.open_zarr(result.path / "history.zarr", mask_and_scale=False).land_use.load()
    town = land_use.flag_values[land_use.labels.index("town")]
    hectares = result.record["change"]["compared_ha"] * (land_use == town).mean(("y", "x"))
    for own, town_ha in zip(result.record["by_year"], hectares.to_numpy(), strict=True):
        print(f"{own['year']}: {town_ha:6,.0f} ha of town, {own['TP_kg']:7,.0f} kg of TP")
    change = result.record["change"]
    ends = (change[f"TP_change_percent{end}"] for end in ("", "_low", "_high"))
    print("TP rose by {:.0f} % ({:.0f} to {:.0f})".format(*ends))
    panels = [[panel(land_use, year) for year in row] for row in ((1985, 1995), (2010, 2020))]
    picture = Image.fromarray(np.vstack(list(map(np.hstack, panels))))
    picture.quantize(32).save(
        sys.argv[1] if sys.argv[1:] else "docs/images/pucallpa.png", optimize=True
    )


if __name__ == "__main__":
    main()
