"""The package in examples/ is built as a wheel, installed apart from stormgrid, and used."""

import json
import os
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import pandas as pd
import pytest
from hatchling.builders.wheel import WheelBuilder

from tests.stages.history.growing_town import GrowingTown
from tests.synthetic import to_toml

ROOT = Path(__file__).resolve().parents[1]
EXAMPLE = ROOT / "examples/stormgrid-harvest"
SCRIPT = """
import json, sys, xarray, stormgrid
from distributed import Client, LocalCluster

def refusal(action):
    try:
        action()
    except stormgrid.InputError as error:
        return str(error)

def loads():
    return stormgrid.estimate_loads("2004.tif", "nlcd", 1000, layers=["paved_rain"])

if __name__ == "__main__":
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    found = {}
    with LocalCluster(n_workers=1, **options) as cluster, Client(cluster) as client:
        stormgrid.run("run.toml", client, progress=False)
        stormgrid.history("history.toml", client, progress=False)
        found["sums"] = [
            float(loads().paved_rain.sum()),
            float(xarray.open_zarr("run/mosaic.zarr").paved_rain.sum()),
            float(xarray.open_zarr("out/history.zarr").paved_rain.sel(year=2004).sum()),
        ]
    with Client(sys.argv[1]) as bare:
        found["run"] = refusal(lambda: stormgrid.run("run.toml", bare, progress=False))
        found["lazy"] = refusal(loads)
    print(json.dumps(found))
"""


def test_the_example_package(tmp_path, client):
    (wheel,) = WheelBuilder(str(EXAMPLE)).build(directory=str(tmp_path), versions=["standard"])
    zipfile.ZipFile(wheel).extractall(site := tmp_path / "site")
    town = GrowingTown(tmp_path, years=())
    keys = town.map_pipeline(output={"layers": ["paved_rain"]}, harvest={"caught_share": 0.5})
    of_run = {"history": None, "land_use": {"map": "2004.tif"}}
    (tmp_path / "history.toml").write_text(to_toml(keys))
    keys["output"]["path"] = "run"
    (tmp_path / "run.toml").write_text(to_toml(keys | of_run))
    (tmp_path / "job.py").write_text(SCRIPT)

    def python(*arguments):
        paths = os.pathsep.join([str(site), str(ROOT)])
        environment = os.environ | {"PYTHONPATH": paths, "PYTHONDONTWRITEBYTECODE": "1"}
        done = subprocess.run(
            [sys.executable, *arguments],
            cwd=tmp_path,
            env=environment,
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    found = json.loads(python("job.py", client.scheduler.address))
    assert found["sums"][0] > 0 and found["sums"] == pytest.approx([found["sums"][0]] * 3)
    for refusal in (found["run"], found["lazy"]):
        assert "cannot import the package stormgrid_harvest" in refusal
    totals, harvest = (pd.read_csv(tmp_path / f"run/{n}.csv") for n in ("watersheds", "harvest"))
    paved_m2 = totals.impervious * totals.mapped_ha * 10_000  # under one metre of rain
    assert harvest.harvest_m3.tolist() == pytest.approx((0.5 * paved_m2).tolist(), rel=1e-4)
    assert town.table("harvest").year.unique().tolist() == [2000, 2002, 2004]
    for folder in ("run", "out"):
        assert "Where cisterns would catch most" in (tmp_path / folder / "report.html").read_text()

    assert "Nothing is new" in python("-m", "stormgrid", "update", "run.toml")
    source = site / "stormgrid_harvest/__init__.py"
    source.write_text(
        source.read_text().replace('* layers["impervious"]', '* layers["impervious"] * 2')
    )
    assert "Cisterns would catch most in: " in python("-m", "stormgrid", "update", "run.toml")
    edited = pd.read_csv(tmp_path / "run/harvest.csv")
    assert edited.harvest_m3.tolist() == pytest.approx((2 * harvest.harvest_m3).tolist())


def test_the_guide_shows_the_example_as_it_is():
    guide = (ROOT / "docs/guides/extend.md").read_text()
    shown = re.findall(r"```(?:toml|python)\n(.*?)```", guide, re.DOTALL)
    files = EXAMPLE / "pyproject.toml", EXAMPLE / "stormgrid_harvest/__init__.py"
    assert shown[:2] == [path.read_text() for path in files]
