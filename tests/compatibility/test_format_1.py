"""What format 1 stored opens whole. The files are of a synthetic scene, and never change."""

import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import stormgrid
from tests.synthetic import answer

STORED = Path(__file__).with_name("format-1")
EXPECTED = json.loads((STORED / "expected.json").read_text())


@pytest.mark.parametrize("name", ["cube", "mosaic"])
def test_every_variable_of_a_store(name):
    store = xr.open_zarr(STORED / f"{name}.zarr").load()
    assert (store.format_version, store.rio.crs.to_epsg()) == (1, 32617)
    found = {key: [int(v.count()), float(v.astype(float).sum())] for key, v in store.items()}
    assert found == {key: pytest.approx(both) for key, both in EXPECTED[name].items()}


def test_the_model_makes_the_mosaic_from_the_cube(tmp_path):
    model = stormgrid.load_model(STORED / "model.json")
    mapped = stormgrid.classify(xr.open_zarr(STORED / "cube.zarr"), model)
    mosaic = xr.open_zarr(STORED / "mosaic.zarr")
    np.testing.assert_array_equal(mapped.land_use, mosaic.land_use)
    np.testing.assert_allclose(mapped.confidence, mosaic.confidence, atol=1e-3)
    model.save(tmp_path / "again.json")
    old, new = (json.loads(p.read_text()) for p in (STORED / "model.json", tmp_path / "again.json"))
    assert new["accuracy"].items() >= old["accuracy"].items()


def test_a_model_of_signatures():
    mapped = stormgrid.classify(
        xr.open_zarr(STORED / "cube.zarr"), STORED / "maximum_likelihood.json"
    )
    assert float(mapped.land_use.sum()) == EXPECTED["maximum_likelihood"]


def test_the_mosaic_gives_its_totals_and_serves_as_a_map(tmp_path):
    mosaic = STORED / "mosaic.zarr"
    first = stormgrid.watershed_totals(xr.open_zarr(mosaic), cell_size_m=10_000).iloc[0]
    loads = {"coefficients": "nlcd", "rainfall_mm": 1000}
    again = stormgrid.run(
        {"land_use": {"map": mosaic}, "loads": loads, "output": {"path": tmp_path}}
    )
    for key, value in EXPECTED["totals"].items():
        assert [first[key], again.record[key]] == pytest.approx([value] * 2, rel=1e-5)
    assert answer("assess", mosaic, "--sample", 20, "--out", tmp_path / "p.gpkg")["points"] == 20
