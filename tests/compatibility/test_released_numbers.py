"""Saved models and released tables give the numbers that they gave."""

import json
import shutil

import pandas as pd
import pytest
import xarray as xr

import stormgrid
from tests.compatibility.released_pipelines import (
    PIPELINES,
    STORED,
    figures_of,
    pipeline_file,
    town_with_inputs,
)
from tests.synthetic import answer

NUMBERS = json.loads((STORED / "numbers.json").read_text())


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    return town_with_inputs(tmp_path_factory.mktemp("released"))


@pytest.mark.parametrize("name", PIPELINES)
def test_a_pipeline_gives_its_released_numbers(town, name):
    found = figures_of(stormgrid.run(pipeline_file(town, name), progress=False).path)
    for key, released in NUMBERS[name].items():
        if not key.endswith(".csv"):
            assert found[key] == pytest.approx(released, rel=1e-5), key
            continue
        table = pd.DataFrame(**found[key])[released["columns"]]
        expected = pd.DataFrame(**released)
        if key == "scenarios.csv":
            expected = with_uncredited_totals(expected)
        pd.testing.assert_frame_equal(table, expected, rtol=1e-5, obj=key)


def with_uncredited_totals(released):
    """A correction: a total that a practice has no rate for was blank, and is the untreated one."""
    other = released[released.scenario == "paved"].set_index("watershed")
    for column in released.columns[released.columns.str.endswith("_kg")]:
        untreated = released.watershed.map(other[column] + other[f"{column}_removed"])
        released[column] = released[column].astype(float).fillna(untreated)
    return released


def test_a_released_folder_exports_compares_and_updates(town):
    released = STORED / "out"
    out = shutil.copytree(released, town.folder / "out")
    assert "load_TSS.tif" in answer("export", out)["files"]
    model = (out / "model.json").read_bytes()

    pipeline = town.pipeline(land_use={"inputs": ["red", "blue"]}, area={"watersheds": "pond.gpkg"})
    shutil.copy(STORED / "pond.gpkg", town.folder)
    record = stormgrid.run(pipeline, update=True, progress=False).record
    assert (out / "model.json").read_bytes() == model
    assert not list(out.glob("*.edited-*"))
    old, new = (xr.open_zarr(folder / "mosaic.zarr").land_use for folder in (released, out))
    # The release cut a pixel's context short at the edge of the grid.
    inner = {"y": slice(0, -10), "x": slice(0, -10)}
    assert old.shape == new.shape
    xr.testing.assert_equal(old.isel(inner), new.isel(inner))

    change = answer("compare", released, out, "--out", town.folder / "change")
    assert change["TSS_kg_after"] == pytest.approx(record["TSS_kg"], rel=1e-5)
    assert change["TSS_kg_before"] == pytest.approx(record["TSS_kg"], rel=0.03)
