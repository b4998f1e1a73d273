import contextlib
import json
import os
import pty
import subprocess
import sys

import numpy as np
import psutil
import pytest
from affine import Affine
from typer.testing import CliRunner

from stormgrid.cli.main import app
from tests.synthetic import TRANSFORM, layer, pixel_box, write_raster

COMMAND = [sys.executable, "-m", "stormgrid"]
FAR = TRANSFORM @ Affine.translation(9000, 0)


def invoke(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)))


def test_a_run_prints_json_and_closes_its_cluster(town):
    pipeline = town.pipeline(output={"chunk": 64})
    command = [*COMMAND, "run", pipeline, "--workers", "2", "--json"]
    process = psutil.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, start_new_session=True
    )
    stdout, stderr = process.communicate(timeout=300)  # workers share these pipes until they end
    assert process.returncode == 0, stderr
    result = json.loads(stdout)
    assert result["complete"] is True
    assert result["TSS_kg"] == town.record()["TSS_kg"] > 0
    assert "41     -> deciduous_forest" in stderr
    assert "Mapping loads: 4/4 chunks" in stderr


def test_a_terminal_gets_a_progress_bar_and_a_summary(town, client):
    layer([pixel_box(0, 0, 50, 50)], name=["[bold]x[/]"]).to_file(town.basins)
    ours, theirs = pty.openpty()
    command = [*COMMAND, "run", town.map_pipeline(), "--scheduler", client.scheduler.address]
    environment = os.environ | {"TERM": "xterm"}
    process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=theirs, env=environment)
    os.close(theirs)
    screen = b""
    with contextlib.suppress(OSError):  # how Linux ends a terminal
        while piece := os.read(ours, 4096):
            screen += piece
    stdout = process.communicate()[0].decode()
    assert b"100%" in screen
    assert "Highest-loading areas" in stdout
    assert "[bold]x[/]" in stdout


def test_a_dry_run_writes_nothing(town):
    result = invoke("run", town.pipeline(), "--dry-run")
    assert result.exit_code == 0
    assert "120 x 96 pixels" in result.stdout
    assert "-> cultivated_crops" in result.stderr
    assert not town.out.exists()


def test_help_does_not_import_the_scientific_stack():
    command = [sys.executable, "-X", "importtime", *COMMAND[1:], "run", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "Example:" in done.stdout
    assert "numpy" not in done.stderr


@pytest.fixture
def messy_town(town):
    folder = town.folder
    write_raster(folder / "no_crs.tif", town.truth, crs=None)
    write_raster(folder / "far.tif", town.truth, transform=FAR)
    write_raster(folder / "extra.tif", np.where(town.truth == 82, 99, town.truth))
    write_raster(folder / "dry.tif", np.where(town.truth == 82, -5, 900).astype("f4"))
    layer([pixel_box(0, 0, 9, 9, FAR)], use=[11]).to_file(folder / "far.gpkg")
    layer([pixel_box(0, 0, 5, 5)], use=[11]).to_file(folder / "clouded.gpkg")
    return town


@pytest.mark.parametrize(
    ("changes", "phrases"),
    [
        ({"land_use": {"labels": "label.tif"}}, ["label.tif does not exist", "'labels.tif'?"]),
        ({"scenes": {"catalog": "none.json"}}, ["none.json does not exist"]),
        ({"loads": {"rainfall_mm": None, "rainfal_mm": 1}}, ["'rainfal_mm'", "'rainfall_mm'?"]),
        ({"area": {"chunk": 5}}, ["'chunk'", "under [output]"]),
        ({"lods": {}}, ["'lods'", "'loads'?"]),
        ({"land_use": {"labels": "extra.tif"}}, ["99 have no row", "[land_use.classes]"]),
        ({"land_use": {"labels": None, "map": "extra.tif"}}, ["99 have no row"]),
        ({"loads": {"coefficients": "santa-monica"}}, ["11, 22, 41, 82", "bare number"]),
        ({"land_use": {"labels": "far.tif"}}, ["far.tif", "no class on any pixel", "CRS"]),
        ({"land_use": {"labels": "far.gpkg"}}, ["far.gpkg", "no class on any pixel"]),
        ({"land_use": {"labels": "clouded.gpkg"}}, ["clouded.gpkg", "cloud or nodata"]),
        ({"area": {"watersheds": "far.gpkg"}}, ["misses", "watersheds"]),
        ({"area": {"name_column": "nam"}}, ["'nam'", "'name'?"]),
        ({"land_use": {"labels": "no_crs.tif"}}, ["no_crs.tif", "CRS", "rio edit-info"]),
        ({"land_use": {"labels": "stac.json"}}, ["stac.json"]),
        ({"loads": {"rainfall_mm": -360}}, ["-360", "negative"]),
        ({"loads": {"rainfall_mm": {"path": "dry.tif", "units": "m"}}}, ["dry.tif", "30,000"]),
        ({"loads": {"rainfall_mm": "far.tif"}}, ["far.tif", "no data over"]),
        ({"land_use": {"map": "labels.tif"}}, ["exactly one", "labels and map"]),
        ({"scenes": None}, ["Add [scenes]"]),
        ({"output": {"chunk": 0}}, ["chunk = 0"]),
        ({"output": {"path": "labels.tif/out"}}, ["not a folder"]),
        ({"area": {"crs": "EPSG:0"}}, ["EPSG:0", "EPSG:5070"]),
        ({"area": {"crs": "EPSG:4326", "resolution": 30}}, ["in degrees"]),
        ({"area": {"resolution": 0.0001}}, ["limit"]),
        ({"land_use": {"labels": "data\\labels.tif"}}, ["forward slashes"]),
    ],
)
def test_bad_input_gets_exit_2_and_one_message(messy_town, changes, phrases):
    result = invoke("run", messy_town.pipeline(**changes))
    assert result.exit_code == 2, result.output
    (message,) = [line for line in result.stderr.splitlines() if line.startswith("Error:")]
    assert all(phrase in message for phrase in phrases), message
    assert not messy_town.out.exists()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_pipeline_file_saved_on_windows(town, encoding):
    path = town.pipeline()
    text = path.read_text().replace("[scenes]", "[scenes]\ndates = 2020-06-01")
    path.write_text(text, encoding=encoding, newline="\r\n")
    assert invoke("run", path, "--dry-run").exit_code == 0
    path.write_text(text.replace('"out"', r'"C:\Users\me"'), encoding=encoding)
    assert '"C:/Users/me"' in invoke("run", path).stderr
