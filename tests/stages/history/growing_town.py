"""A synthetic town through the years, in which one wood becomes houses."""

import numpy as np
import pandas as pd
import xarray as xr

import stormgrid
from tests.synthetic import BANDS, layer, pixel_box, write_catalog, write_raster, write_scene

CODES = np.uint8([11, 22, 41, 82])
SPECTRA = np.array([[40, 35, 30, 15, 10, 8], [90, 90, 95, 90, 120, 100],
                    [45, 50, 35, 140, 70, 35], [60, 75, 65, 130, 120, 65]])  # fmt: skip
WOOD, BUILT_IN = np.s_[0:12, 24:36], 2003
CLOUD, CLOUDY_IN = np.s_[20:30, 5:40], 2002


class GrowingTown:
    """36 x 48 pixels. Each year has its own gain and offset. The labels are those of 2004."""

    def __init__(self, folder, years=(2000, 2001, 2002, 2003, 2004)):
        self.folder, self.out, self.items = folder, folder / "out", {}
        self.kinds = ((np.arange(3)[:, None] + np.arange(4)) % 4).repeat(12, 0).repeat(12, 1)
        write_raster(folder / "labels.tif", self.truth(2004), nodata=0)
        layer([pixel_box(0, 0, 20, 36), pixel_box(20, 0, 48, 36)], name=["west", "east"]).to_file(
            folder / "basins.gpkg"
        )
        for year in years:
            self.add(year)

    def truth(self, year):
        codes = CODES[self.kinds]
        codes[WOOD] = 22 if year >= BUILT_IN else 41
        return codes

    def add(self, year, hidden=None, date="07-01", bands=BANDS):
        rng = np.random.default_rng(year)
        counts = SPECTRA[np.searchsorted(CODES, self.truth(year))].transpose(2, 0, 1)
        counts = (counts + rng.normal(0, 9, counts.shape)) * rng.uniform(20, 90) + 3_000
        counts[:, *(hidden or (CLOUD if year == CLOUDY_IN else np.s_[:0, :0]))] = 0
        own = {name: plane.astype(np.uint16) for name, plane in zip(BANDS, counts, strict=True)}
        own = {name: own[name] for name in bands}
        self.items[year] = write_scene(self.folder, str(year), own, date=f"{year}-{date}")
        write_catalog(self.folder, list(self.items.values()))

    def pipeline(self, **changes):
        sections = {
            "area": {"watersheds": self.folder / "basins.gpkg"},
            "scenes": {"catalog": self.folder / "stac.json", "dates": "2004"},
            "land_use": {"labels": self.folder / "labels.tif", "samples": 600, "context": False},
            "loads": {"coefficients": "nlcd", "rainfall_mm": 1000},
            "history": {"years": "2000/2004"},
            "output": {"path": self.out},
        }
        for name, keys in changes.items():
            merged = sections.get(name, {}) | (keys or {})
            sections[name] = keys and {k: v for k, v in merged.items() if v is not None}
        return {name: keys for name, keys in sections.items() if keys is not None}

    def map_pipeline(self, years=(2000, 2002, 2004), **changes):
        maps = {y: write_raster(self.folder / f"{y}.tif", self.truth(y), nodata=0) for y in years}
        history = {"years": None, "maps": maps} | changes.pop("history", {})
        return self.pipeline(**{"scenes": None, "land_use": None, "history": history} | changes)

    def follow(self, client=None, **changes):
        return stormgrid.history(self.pipeline(**changes), client, progress=False)

    def store(self, folder=None):
        return xr.open_zarr((folder or self.out) / "history.zarr", chunks=None).load()

    def table(self, name):
        return pd.read_csv(self.out / f"{name}.csv")
