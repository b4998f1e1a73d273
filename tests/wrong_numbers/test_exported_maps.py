"""A run's map keeps its meaning when it leaves the run's folder."""

import shutil

import pytest
import xarray as xr

import stormgrid
from tests.wrong_numbers.places import stripes


def test_an_exported_map_keeps_its_rows(place):
    place.raster("map.tif", stripes(11, 41))
    first = place.run(land_use={"map": "map.tif", "classes": {"11": 22}})
    stormgrid.export(first, layers="land_use", progress=False)
    again = place.run("again", land_use={"map": "out/export/land_use.tif"})
    loads = stormgrid.estimate_loads(place.out / "export/land_use.tif", "nlcd", 1000)
    found = [again.record["TSS_kg"], stormgrid.watershed_totals(loads).TSS_kg.sum()]
    assert found == pytest.approx([first.record["TSS_kg"]] * 2)


def test_a_damaged_chunk_is_named_in_a_store_that_was_copied_alone(place):
    place.raster("map.tif", stripes(22, 41))
    copy = shutil.copytree(place.run().path / "mosaic.zarr", place.folder / "copy/mosaic.zarr")
    chunk = copy / "runoff/c/0/0"
    chunk.write_bytes(chunk.read_bytes()[:-2] + b"??")
    with pytest.raises(stormgrid.StormgridError, match="runoff/c/0/0 is damaged"):
        stormgrid.watershed_totals(xr.open_zarr(copy))
