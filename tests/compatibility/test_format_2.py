"""What 0.3 stored opens whole. The files are of synthetic scenes, and never change.

Its model has format 2, for texture, steps and imperviousness. Its stores still have format 1.
"""

import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import stormgrid

STORED = Path(__file__).with_name("format-2")
EXPECTED = json.loads((STORED / "expected.json").read_text())


@pytest.mark.parametrize("name", ["cube", "mosaic", "routed", "history", "impervious", "water"])
def test_every_variable_of_a_store(name):
    store = xr.open_zarr(STORED / f"{name}.zarr", chunks=None).load()
    assert (store.complete, store.rio.crs.to_epsg()) == (True, 32617)
    found = {key: [int(v.count()), float(v.astype(float).sum())] for key, v in store.items()}
    assert found == {key: pytest.approx(both) for key, both in EXPECTED[name].items()}


def test_the_model_makes_the_mosaic_from_the_cube():
    assert json.loads((STORED / "model.json").read_text())["format_version"] == 2
    mapped = stormgrid.classify(xr.open_zarr(STORED / "cube.zarr"), STORED / "model.json").load()
    mosaic = xr.open_zarr(STORED / "mosaic.zarr", chunks=None)
    np.testing.assert_array_equal(mapped.land_use, mosaic.land_use)
    is_built = (mosaic.land_use == 22).to_numpy()
    np.testing.assert_allclose(
        mapped.impervious_estimate.values[is_built], mosaic.impervious.values[is_built], atol=1e-5
    )


def test_a_monitored_mosaic_gives_its_totals():
    first = stormgrid.watershed_totals(STORED / "mosaic.zarr", cell_size_m=10_000).iloc[0]
    for key, value in EXPECTED["totals"].items():
        assert first[key] == pytest.approx(value, rel=1e-5)
    assert first.TP_kg_low < first.TP_kg < first.TP_kg_high


def test_a_map_of_impervious_surface_feeds_the_loads():
    surface = STORED / "impervious.zarr"
    loads = stormgrid.estimate_loads(
        STORED / "mosaic.zarr", "nlcd", rainfall_mm=1000, impervious=surface
    )
    assert int(loads.impervious.count()) == 6  # 90 by 60 m
