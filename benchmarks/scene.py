"""A synthetic scene of any size, tiled from Raleigh with noise, and a pipeline for it."""

import json

import numpy as np
import rasterio.warp
import shapely
from harness import TRANSFORM, write_cog
from real_data import BANDS, raleigh

USES = ("single_family", "open", "open", "open", "open", "water", "industrial")


def tiled(values, size):
    return np.pad(values, [(0, max(size - own, 0)) for own in values.shape], "symmetric")[
        :size, :size
    ]


def write_scene(folder, size):
    """Six bands as DEFLATE COGs and labels everywhere. Ten pollutants, and default settings."""
    folder.mkdir(parents=True, exist_ok=True)
    (cube, truth, _), rng = raleigh(), np.random.default_rng(0)
    for band in BANDS:
        counts = tiled((cube[band].fillna(0).to_numpy() * 100 + 7_300).astype(np.uint16), size)
        write_cog(
            folder / f"{band}.tif", counts + rng.integers(100, size=counts.shape, dtype=np.uint16)
        )
    write_cog(folder / "labels.tif", tiled(truth.fillna(0).to_numpy().astype(np.uint8), size))
    links = {band: str(folder / f"{band}.tif") for band in BANDS}
    (folder / "item.json").write_text(json.dumps(item_for(size, links)))
    write_run(folder, "item.json")
    return folder


def item_for(size, links, day=1):
    bbox = rasterio.warp.transform_bounds(
        "EPSG:32617", "EPSG:4326", *rasterio.transform.array_bounds(size, size, TRANSFORM)
    )
    grid = {"proj:epsg": 32617, "proj:shape": [size, size], "proj:transform": list(TRANSFORM)[:6]}
    about = {"type": "image/tiff; application=geotiff", "roles": ["data"]}
    time = f"2020-06-{day:02}T00:00:00Z"
    return {
        "type": "Feature",
        "stac_version": "1.0.0",
        "stac_extensions": ["https://stac-extensions.github.io/projection/v1.1.0/schema.json"],
        "id": f"LC08_L2SP_016035_202006{day:02}_02_T1",
        "bbox": bbox,
        "geometry": shapely.geometry.mapping(shapely.box(*bbox)),
        "properties": {"datetime": time, "stormgrid:note": "synthetic", **grid},
        "links": [],
        "assets": {band: {"href": link, **about} for band, link in links.items()},
    }


def write_run(folder, catalog, more=""):
    classes = ", ".join(f'{label} = "{use}"' for label, use in enumerate(USES, start=1))
    (folder / "run.toml").write_text(
        f'scenes.catalog = "{catalog}"\n'
        f'land_use = {{ labels = "labels.tif", classes = {{ {classes} }} }}\n'
        'loads = { coefficients = "santa-monica", rainfall_mm = 1170 }\n' + more
    )
