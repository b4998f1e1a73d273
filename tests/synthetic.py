"""Small synthetic inputs."""

import json

import geopandas as gpd
import numpy as np
import pystac
import rasterio
import rasterio.warp
import shapely
import xarray as xr
from affine import Affine
from typer.testing import CliRunner

import stormgrid
from stormgrid.cli.main import app

CRS = "EPSG:32617"
LEFT, TOP = 700_005, 3_960_015
TRANSFORM = Affine(30, 0, LEFT, 0, -30, TOP)
BANDS = ("blue", "green", "red", "nir08", "swir16", "swir22")
CLEAR, CLOUD = 21824, 22280


def write_raster(path, values, nodata=None, crs=CRS, transform=TRANSFORM, **options):
    values = np.asarray(values)
    stack = values if values.ndim == 3 else values[None]
    path.parent.mkdir(parents=True, exist_ok=True)
    count, height, width = stack.shape
    place = {"crs": crs, "transform": transform, "nodata": nodata, "dtype": values.dtype}
    with rasterio.open(path, "w", "GTiff", width, height, count, **place, **options) as file:
        file.write(stack)
    return path


def item_for(name, files, date="2020-06-01", fields=None, **properties):
    """A STAC item for {asset key: path}. `fields` adds metadata to assets, by key."""
    with rasterio.open(next(iter(files.values()))) as file:
        bbox = rasterio.warp.transform_bounds(file.crs or CRS, "EPSG:4326", *file.bounds)
    return {
        "type": "Feature",
        "stac_version": "1.0.0",
        "id": name,
        "bbox": bbox,
        "geometry": shapely.geometry.mapping(shapely.box(*bbox)),
        "properties": {"datetime": f"{date}T15:30:00Z", **properties},
        "links": [],
        "assets": {k: {"href": str(p), **(fields or {}).get(k, {})} for k, p in files.items()},
    }


def write_scene(folder, name, bands, nodata=0, crs=CRS, transform=TRANSFORM, **about):
    files = {
        key: write_raster(
            folder / name / f"{key}.tif", v, None if "qa_" in key else nodata, crs, transform
        )
        for key, v in bands.items()
    }
    return item_for(name, files, **about)


def write_catalog(folder, items):
    folder.mkdir(parents=True, exist_ok=True)
    for item in items:
        (folder / f"{item['id']}.json").write_text(json.dumps(item))
    links = [{"rel": "item", "href": f"./{item['id']}.json"} for item in items]
    catalog = {"type": "Catalog", "stac_version": "1.0.0", "id": "test", "description": "test"}
    (folder / "stac.json").write_text(json.dumps({**catalog, "links": links}))
    return folder / "stac.json"


def pixel_box(left, top, right, bottom, transform=TRANSFORM):
    """A box given in columns and rows, in map coordinates."""
    return shapely.box(*(transform @ (left, bottom)), *(transform @ (right, top)))


def layer(shapes, crs=CRS, **columns):
    return gpd.GeoDataFrame(columns, geometry=list(shapes), crs=crs)


def on_grid(values, crs=CRS, transform=TRANSFORM):
    import rioxarray  # noqa: F401

    height, width = values.shape
    x = transform.c + transform.a * (np.arange(width) + 0.5)
    y = transform.f + transform.e * (np.arange(height) + 0.5)
    array = xr.DataArray(values, {"y": y, "x": x}, ("y", "x"))
    return array.rio.write_crs(crs).rio.write_transform(transform)


def cube_of(*items, **options):
    return stormgrid.load_cube([pystac.Item.from_dict(item) for item in items], **options)


def command(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)))


def answer(*arguments):
    """What a command that must succeed prints for `--json`."""
    result = command(*arguments, "--json")
    assert result.exit_code == 0, result.stderr or repr(result.exception)
    return json.loads(result.stdout)


def toml_value(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f'"{k}" = {toml_value(v)}' for k, v in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(toml_value, value))}]"
    return json.dumps(value, default=str, ensure_ascii=False)


def to_toml(sections):
    lines = []
    for section, keys in sections.items():
        if isinstance(keys, list):
            lines.insert(0, f"{section} = {toml_value(keys)}")
        elif keys is not None:
            lines.append(f"[{section}]")
            lines += [f'"{k}" = {toml_value(v)}' for k, v in keys.items() if v is not None]
    return "\n".join(lines) + "\n"


class Town:
    """A 96 x 120 scene of four NLCD classes in 12-pixel patches, with labels and two basins."""

    shape = 96, 120
    codes = np.array([11, 22, 41, 82], np.uint8)

    def __init__(self, folder):
        rng = np.random.default_rng(1)
        self.folder, self.out = folder, folder / "out"
        classes = rng.integers(4, size=(8, 10)).repeat(12, axis=0).repeat(12, axis=1)
        counts = rng.uniform(9_000, 20_000, (6, 4))[:, classes]
        counts += rng.normal(0, 1_200, self.shape) + rng.normal(0, 1_500, counts.shape)
        counts = counts.clip(1).astype(np.uint16)
        counts[:, :6, :6] = 0  # no band
        counts[1, 40:60] = 0  # one band short
        self.bands = dict(zip(BANDS, counts, strict=True))
        self.truth = self.codes[classes]
        self.item = write_scene(folder, "town", self.bands)
        self.catalog = write_catalog(folder, [self.item])
        self.labels = write_raster(folder / "labels.tif", self.truth, nodata=0)
        halves = [pixel_box(0, 0, 50.5, 96), pixel_box(50.5, 0, 120, 96)]
        self.basins = folder / "basins.gpkg"
        layer(halves, name=["west", "east"]).to_file(self.basins)

    def pipeline(self, **changes):
        """Write a pipeline file. A section's keys are merged in; None removes a key or section."""
        sections = {
            "area": {"watersheds": "basins.gpkg"},
            "scenes": {"catalog": "stac.json"},
            "land_use": {"labels": "labels.tif", "samples": 3000},
            "loads": {"coefficients": "nlcd", "rainfall_mm": 1000},
            "output": {"path": "out"},
        }
        for name, keys in changes.items():
            name = name.replace("__", ".")
            sections[name] = sections.get(name, {}) | keys if isinstance(keys, dict) else keys
        (self.folder / "town.toml").write_text(to_toml(sections))
        return self.folder / "town.toml"

    def map_pipeline(self, name="labels.tif", **changes):
        land_use = {"labels": None, "map": name, **changes.pop("land_use", {})}
        return self.pipeline(scenes=None, land_use=land_use, **changes)

    def mosaic(self):
        return xr.open_zarr(self.out / "mosaic.zarr", chunks=None).load()

    def record(self):
        return json.loads((self.out / "run.json").read_text())
