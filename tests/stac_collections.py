"""A loopback stand-in for Planetary Computer's land cover, DEM and rainfall. All are synthetic."""

import json
from urllib.parse import urlsplit

import numpy as np
import pandas as pd
import rasterio
import xarray as xr
from affine import Affine
from odc.geo.geobox import GeoBox

from stormgrid.catalog.items import new_item

BBOX = (-79.01, 35.99, -78.99, 36.01)
UTM = Affine(30, 0, 678_000, 0, -30, 3_988_500)
IO_LULC = {1: "Water", 2: "Trees", 4: "Flooded vegetation", 5: "Crops", 7: "Built area"}
IO_LULC |= {8: "Bare ground", 9: "Snow/ice", 11: "Rangeland"}


def monthly_rain(first="2008-01", last="2021-06"):
    """As TerraClimate lays it out. Each month of a year has that year less 1920, in millimetres."""
    time = pd.date_range(first, last, freq="MS")
    lat, lon = 36.5 - np.arange(48) / 24, -79.5 + np.arange(48) / 24
    rain = np.float32(time.year - 1920)[:, None, None] * np.ones((48, 48), np.float32)
    about = {"units": "mm", "grid_mapping": "crs"}
    variables = {
        "ppt": (("time", "lat", "lon"), rain, about),
        "aet": (("time", "lat", "lon"), rain),
    }
    return xr.Dataset(variables, {"time": time, "lat": lat, "lon": lon, "crs": [3]})


class Collections:
    """A STAC API on a `servers.Site`. With `site.token_seconds`, stores need a token too."""

    def __init__(self, site):
        self.site, self.items, self.url, self.fetched = site, [], f"{site.url}/api", []
        search = {"rel": "search", "href": f"{self.url}/search", "method": "POST"}
        site.routes["/api"] = lambda _: (200, {"type": "Catalog", "links": [search]})
        site.routes["/api/search"] = self._search
        self._answer, site.answer = site.answer, self._guarded

    def _guarded(self, request):
        parts = urlsplit(request.path)
        if ".zarr/" not in parts.path:
            return self._answer(request)
        if self.site.token_seconds and parts.query not in self.site.tokens:
            return 403, b"", {}
        if self.site.fails():
            return 503, b"", {}
        self.fetched.append(parts.path.partition(".zarr/")[2])
        file = self.site.folder / parts.path.removeprefix(f"{self.site.root}/")
        return self.site._part(request, file) if file.is_file() else (404, b"", {})

    def _search(self, request):
        wanted = json.loads(request.body)["collections"]
        return 200, {"features": [item for item in self.items if item["collection"] in wanted]}

    def describe(self, name, **fields):
        record = {"type": "Collection", "id": name, "title": f"Synthetic {name}", **fields}
        record |= {"license": "CC0-1.0", "providers": [{"name": "Maker", "roles": ["producer"]}]}
        self.site.routes[f"/api/collections/{name}"] = lambda _: (200, record)

    def add_store(self, name, dataset, zarr_format=2, **encoding):
        path = self.site.folder / f"{name}.zarr"
        dataset.to_zarr(
            path, mode="w", zarr_format=zarr_format, consolidated=True, encoding=encoding
        )
        kind = {"type": "application/vnd+zarr"}
        azure = {"href": "az://data/rain.zarr", "xarray:storage_options": {"account_name": "none"}}
        web = {"href": f"{self.site.url}/{path.name}", "xarray:open_kwargs": {"consolidated": True}}
        self.describe(name, assets={"zarr-abfs": azure | kind, "zarr-https": web | kind})

    def add_tile(self, name, values, transform, crs, properties, key="data", **fields):
        tile = f"{name}-{len(self.items)}"
        height, width = values.shape
        layout = {"count": 1, "dtype": values.dtype, "crs": crs, "transform": transform}
        with rasterio.open(
            self.site.folder / f"{tile}.tif", "w", "GTiff", width, height, **layout
        ) as f:
            f.write(values, 1)
        asset = {"href": f"{self.site.url}/{tile}.tif", "roles": ["data"], **fields}
        item = new_item(tile, GeoBox(values.shape, transform, crs), properties, {key: asset})
        self.items.append(item | {"collection": name})
        self.describe(name)

    def add_cover(self, name="io-lulc-annual-v02", names=IO_LULC):
        codes = np.uint8(list(names))[np.arange(140) // 3 % len(names)] * np.ones(
            (140, 1), np.uint8
        )
        if name.startswith("io-lulc"):
            listed = {"file:values": [{"values": [k], "summary": v} for k, v in names.items()]}
        else:
            classes = [{"value": code, "description": text} for code, text in names.items()]
            listed = {"classification:classes": classes}
        self.add_tile(name, codes, UTM, "EPSG:32617", years(2023, 2023), **listed)

    def add_dem(self, name="cop-dem-glo-30", gsd=30, halves=(0, 1), date="2021-04-22"):
        """A valley that falls southwards along 79 degrees west, where two tiles meet."""
        rows, columns = np.mgrid[:200, :200]
        heights = np.float32(200 - 0.3 * rows + np.abs(columns - 99.7))
        for half in halves:
            transform = Affine(1 / 3600, 0, -79 + (half - 1) / 36, 0, -1 / 3600, 36 + 1 / 36)
            about = {"datetime": f"{date}T00:00:00Z", "gsd": gsd}
            self.add_tile(name, np.hsplit(heights, 2)[half], transform, "EPSG:4326", about)


def years(first, last):
    start, end = f"{first}-01-01T00:00:00Z", f"{last}-12-31T23:59:59Z"
    return {"datetime": None, "start_datetime": start, "end_datetime": end}


def write_rain_catalog(folder, seed):
    """A catalog on disk of two collections, each with two stores of three years over the globe."""
    rng, time = np.random.default_rng(seed), pd.date_range("2019", periods=3, freq="YS")
    axes = {"time": time, "lat": np.arange(85, -90, -10.0), "lon": np.arange(5, 360, 10.0)}
    folder.mkdir(parents=True)
    for name in ("first", "second"):
        maps = {key: (tuple(axes), rng.uniform(800, 1200, (3, 18, 36))) for key in ("ppt", "wet")}
        xr.Dataset(maps, axes).to_zarr(folder / f"{name}.zarr", zarr_format=2, consolidated=False)
    for name, stores in (("new", ["first", "second"]), ("old", ["second", "first"])):
        assets = {key: {"href": f"{at}.zarr"} for key, at in zip("ab", stores, strict=True)}
        record = {"type": "Collection", "id": name, "links": [], "assets": assets}
        (folder / f"{name}.json").write_text(json.dumps(record))
    below = [{"rel": "child", "href": f"{name}.json"} for name in ("new", "old")]
    (folder / "catalog.json").write_text(json.dumps({"type": "Catalog", "links": below}))
