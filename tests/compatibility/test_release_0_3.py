"""A model, a cube and a mosaic that the commit 289111b wrote from a synthetic scene."""

import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import stormgrid

STORED = Path(__file__).with_name("release-0.3")


def test_its_model_and_cube_give_its_mosaic_and_totals():
    mosaic = xr.open_zarr(STORED / "mosaic.zarr", chunks=None)
    land_use = stormgrid.classify(xr.open_zarr(STORED / "cube.zarr"), STORED / "model.json")
    loads = stormgrid.estimate_loads(land_use, "nsqd", 1000)
    np.testing.assert_array_equal(loads.land_use, mosaic.land_use)
    np.testing.assert_allclose(loads["load"], mosaic["load"], rtol=1e-5)
    totals = stormgrid.watershed_totals(STORED / "mosaic.zarr", cell_size_m=10_000).iloc[0]
    expected = json.loads((STORED / "expected.json").read_text())
    assert {key: totals[key] for key in expected} == pytest.approx(expected, rel=1e-5)
