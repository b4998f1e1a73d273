"""Input past a limit is refused under a 2 GB memory cap."""

import io
import json
import subprocess
import sys
import tarfile
import zipfile

import numpy as np
import pytest
import rasterio

from tests.synthetic import CRS, TRANSFORM, layer, pixel_box, write_raster

CAPPED = """
import json, resource, sys
resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9,) * 2)
import stormgrid
for pipeline in sys.argv[1:]:
    try:
        command = stormgrid.history if "history" in open(pipeline).read() else stormgrid.run
        command(pipeline, progress=False)
    except stormgrid.InputError as error:
        print(json.dumps(str(error)))
"""


def vast_dem(folder):
    """Ten billion cells, none of which is stored."""
    place = {"crs": CRS, "transform": TRANSFORM, "dtype": "uint8", "tiled": True, "sparse_ok": True}
    with rasterio.open(folder / "vast.tif", "w", "GTiff", 10**5, 10**5, 1, **place):
        return "vast.tif"


def too_much(town):
    """Changes to the town's pipeline, by what the refusal must say."""
    folder = town.folder

    def table(name, text):
        (folder / name).write_text(text)
        return {"loads": {"coefficients": name}}

    def text(name, header, rows):
        (folder / name).write_text("\n".join([header, *rows]))
        return name

    def sparse(name, size):
        with (folder / name).open("wb") as file:
            file.truncate(size)
        return name

    with zipfile.ZipFile(folder / "cells.xlsx", "w", zipfile.ZIP_DEFLATED) as book:
        book.writestr("xl/worksheets/sheet1.xml", "<c><v>1</v></c>" * 1_100_000)
    with (
        zipfile.ZipFile(folder / "many.zip", "w") as zipped,
        tarfile.open(folder / "many.tar", "w") as tar,
    ):
        for number in range(10_001):
            zipped.writestr(str(number), "")
            tar.addfile(tarfile.TarInfo(str(number)), io.BytesIO())
    (folder / "items.json").write_text(json.dumps({"features": [{"assets": {}}] * 50_001}))
    codes = np.arange(96 * 120, dtype=np.uint16).reshape(town.shape)
    header, rule = "code,impervious,TSS\n", {"then": 11, "when": "class is 22"}
    names = [f"site {number}" for number in range(1_001)]
    layer([pixel_box(0, 0, 9, 9)] * 1_001, name=names).to_file(sites := folder / "sites.gpkg")
    samples = "watershed,date,TSS", (f"{name},2020-06-01,90" for name in names)
    practices = "practice,cost_per_ha,TSS", (f"pond {number},1,0.5" for number in range(201))
    outlets = "name,lon,lat", (f"{number},-78.79,35.76" for number in range(20_001))
    dem = write_raster(folder / "dem.tif", codes)
    return [
        ("limit is 20 MB", {"loads": {"coefficients": sparse("big.csv", 10**10)}}),
        ("1,000,000 cells", table("long.csv", header + "1\n" * 9_000_000)),
        ("1,000,000 cells", table("wide.csv", "a," * 9_000_000)),
        ("1,000,000 cells", {"loads": {"coefficients": "cells.xlsx"}}),
        ("2,001 rows", table("rows.csv", header + "".join(f"{n},0,1\n" for n in range(2_001)))),
        (
            "50,000 pollutants",
            table(
                "many.csv", "code,impervious," + ",".join(f"p{n}" for n in range(50_000)) + "\n1,0"
            ),
        ),
        (
            "2,000 different values",
            {"land_use": {"labels": write_raster(folder / "ids.tif", codes)}},
        ),
        ("256", {"land_use": {"labels": write_raster(folder / "300.tif", codes % 300)}}),
        ("at most 250", {"land_use": {"rules": [rule] * 251}}),
        ("limit is 200 MB", {"land_use": {"labels": None, "model": sparse("model.json", 10**10)}}),
        ("10,000 files", {"scenes": {"catalog": "many.tar"}}),
        ("10,000 files", {"area": {"watersheds": "many.zip"}}),
        ("50,000 items", {"scenes": {"catalog": "items.json"}}),
        ("limit is 100,000,000,000", {"area": {"resolution": 0.001}}),
        ("limit is 200,000", {"area": {"resolution": 1}, "output": {"chunk": 2}}),
        ("limit is 2 MB", {"output": {"scenario": "x" * 3_000_000}}),
        ("limit is 200 MB", {"monitoring": {"samples": sparse("storms.csv", 10**10)}}),
        ("1,000", {"monitoring": {"samples": text("sites.csv", *samples), "catchments": sites}}),
        ("200", {"priorities": {"budget": 1, "practices": text("ours.csv", *practices)}}),
        ("limit is 20,000", {"terrain": {"dem": dem, "outlets": text("outlets.csv", *outlets)}}),
        ("can route", {"area": None, "terrain": {"dem": vast_dem(folder), "subbasin_ha": 100}}),
        ("limit is 2,000", {"area": {"watersheds": {"huc": list(range(10**11, 10**11 + 2_001))}}}),
        ("at most 20", {"land_use": {"steps": [{"classes": [11, 22]}] * 21}}),
        ("limit is 100", {"history": {"maps": dict.fromkeys(range(1900, 2001), "labels.tif")}}),
        ("in the future", {"history": {"years": ["1990/2999"] * 100_000}}),
        ("over 50 dots", {"output" + ".a" * 500_000: {}}),
    ]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap")
def test_each_limit(town, monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")  # as the command sets it
    monkeypatch.setenv("MALLOC_ARENA_MAX", "2")  # arenas reserve address space by the core
    phrases, changes = zip(*too_much(town), strict=True)
    files = [town.pipeline(**c).rename(town.folder / f"{n}.toml") for n, c in enumerate(changes)]
    done = subprocess.run([sys.executable, "-c", CAPPED, *files], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    for phrase, message in zip(phrases, map(json.loads, done.stdout.splitlines()), strict=True):
        assert phrase in message
        assert len(message) < 600
    assert not town.out.exists()
