"""Check the public catalogs from this machine: search, sign, read a few tiles, and a tiny run.

It uses the network, so no test or benchmark starts it. AWS bills you for the files of Earth Search
and the USGS, which are read only with --requester-pays.
"""

import argparse
import json
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import rioxarray  # noqa: F401  (adds the .rio accessor)

import stormgrid
from stormgrid.catalog.scenes import to_scenes
from stormgrid.io.storage.urls import redact

SERVICES = ("planetary-computer", "earth-search", "usgs-landsatlook")
BILLED = ("earth-search", "usgs-landsatlook")
RALEIGH = (-78.70, 35.76, -78.67, 35.79)
DATES = "2023-10-01/2023-11-15"
MOST_CLOUD = 30
DEVELOPED, FOREST = 23, 41  # NLCD's codes

PIPELINE = """
[area]
bbox = {bbox}
[scenes]
catalog = {catalog}
dates = "{day}"
max_cloud = {most_cloud}
requester_pays = {requester_pays}
[land_use]
labels = "labels.tif"
samples = 1000
[loads]
coefficients = "nlcd"
rainfall_mm = 1000
[output]
path = "out"
"""


class Check:
    """One service. `step` is the one under way, and `passed` describes those before it."""

    def __init__(self, name, catalog, options):
        self.name, self.catalog, self.options = name, catalog, options
        self.step, self.passed = "search", []

    def outcome(self):
        """Whether nothing failed, and one line."""
        start = time.perf_counter()
        try:
            verdict = self.take_steps()
        except Exception as error:  # one service's failure must not hide the next one's outcome
            reason = " ".join(redact(str(error) or repr(error)).split())
            return False, f"{self.name}: FAILED at {self.step}: {reason}"
        seconds = time.perf_counter() - start
        return True, f"{self.name}: {verdict}: {', '.join(self.passed)} ({seconds:.0f} s)"

    def take_steps(self):
        options = self.options
        items = stormgrid.search(self.catalog, options.bbox, options.dates, MOST_CLOUD)
        self.passed.append(f"items found: {len(items)}")
        if self.name in BILLED and not options.requester_pays:
            self.passed.append("and reading them takes --requester-pays and AWS credentials")
            return "search only"
        clearest = min(items, key=lambda item: item.properties.get("eo:cloud_cover", 100))
        day = clearest.datetime.date()
        items = [item for item in items if item.datetime.date() == day]

        self.step = "sign"
        red = to_scenes(items, options.requester_pays)[0].bands["red"]
        if red.access.link(red.href) != red.href:
            self.passed.append("link signed")

        self.step = "read"
        ndvi = self.read_ndvi(items)
        self.passed.append(f"{int(ndvi.count()):,} clear pixels read")

        self.step = "run"
        with tempfile.TemporaryDirectory() as folder:
            self.passed.append(f"run gave {self.tss_kg(Path(folder), ndvi, day):,.0f} kg of TSS")
        return "ok"

    def read_ndvi(self, items):
        cube = stormgrid.load_cube(
            items, bbox=self.options.bbox, requester_pays=self.options.requester_pays
        )
        bands = cube[["red", "nir08"]].isel(time=0).load()
        ndvi = (bands.nir08 - bands.red) / (bands.nir08 + bands.red)
        if not ndvi.count():
            raise ValueError("no pixel is clear. Try other --dates.")
        return ndvi.rio.write_crs(cube.rio.crs)

    def tss_kg(self, folder, ndvi, day):
        """The greener half is labelled forest. That exercises a run, and is no real map."""
        codes = np.where(ndvi > ndvi.median(), FOREST, DEVELOPED)
        labels = ndvi.copy(data=np.where(ndvi.notnull(), codes, 0).astype("uint8"))
        labels.rio.write_nodata(0).rio.to_raster(folder / "labels.tif")
        text = PIPELINE.format(
            bbox=list(self.options.bbox),
            catalog=json.dumps(self.catalog),
            day=day,
            most_cloud=MOST_CLOUD,
            requester_pays=json.dumps(self.options.requester_pays),
        )
        (folder / "live.toml").write_text(text)
        tss_kg = stormgrid.run(folder / "live.toml").record["TSS_kg"]
        if not tss_kg > 0:
            raise ValueError(f"the load is {tss_kg} kg, and must be above zero.")
        return tss_kg


def service(text):
    name, _, address = text.partition("=")
    if name not in SERVICES:
        raise argparse.ArgumentTypeError(f"{name!r} is none of {', '.join(SERVICES)}")
    is_file = address and "://" not in address
    return name, str(Path(address).resolve()) if is_file else address or name


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "services",
        nargs="*",
        type=service,
        metavar="NAME[=ADDRESS]",
        help="check only these, each at its own address or at a URL or profile that you give",
    )
    parser.add_argument("--requester-pays", action="store_true", help="accept AWS's bill")
    parser.add_argument("--bbox", nargs=4, type=float, default=RALEIGH)
    parser.add_argument("--dates", default=DATES)
    options = parser.parse_args(arguments)
    warnings.simplefilter("ignore", stormgrid.StormgridWarning)
    failures = 0
    for name, catalog in options.services or map(service, SERVICES):
        is_sound, line = Check(name, catalog, options).outcome()
        print(line, flush=True)
        failures += not is_sound
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
