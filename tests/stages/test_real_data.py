import numpy as np
import pytest
import rasterio
import xarray as xr

import stormgrid
from tests.synthetic import BANDS, item_for, write_catalog

TO_NLCD = dict(zip("1234567", (22, 82, 71, 52, 41, 11, 31), strict=True))


def raleigh_catalog(shared, folder):
    numbers = dict(zip((*BANDS, "lwir"), (10, 20, 30, 40, 50, 70, 61), strict=True))
    files = {band: shared / f"data/raleigh/lsat7_2000_{n}.tif" for band, n in numbers.items()}
    return write_catalog(folder, [item_for("raleigh", files)])


@pytest.mark.parametrize(
    ("labels", "column", "at_least"),
    [("landclass96.tif", None, 0.70), ("landclass96_roi.shp", "id", 0.55)],
)
def test_raleigh(shared, tmp_path, labels, column, at_least):
    data = shared / "data/raleigh"
    result = stormgrid.run(
        {
            "area": {"watersheds": data / "basins.gpkg"},
            "scenes": {"catalog": raleigh_catalog(shared, tmp_path)},
            "land_use": {"labels": data / labels, "column": column, "classes": TO_NLCD},
            "loads": {"coefficients": "nlcd", "rainfall_mm": 1170},
            "output": {"path": tmp_path / "out", "chunk": 256},
        }
    )
    assert result.record["bands"] == [*BANDS, "lwir"]
    assert result.record["overall_accuracy"] > at_least
    assert len(result.totals) == 43
    assert result.totals.coverage.min() > 0.9


def test_nlcd_as_downloaded(shared, tmp_path):
    path = shared / "data/nlcd-philadelphia/nlcd_2021.tif"
    loads = {"coefficients": "nlcd", "rainfall_mm": 1100}
    result = stormgrid.run(
        {"land_use": {"map": path}, "loads": loads, "output": {"path": tmp_path}}
    )
    with rasterio.open(path) as file:
        codes = file.read(1)
    np.testing.assert_array_equal(xr.open_zarr(tmp_path / "mosaic.zarr").land_use.fillna(0), codes)
    assert result.totals.mapped_ha.sum() == pytest.approx(np.count_nonzero(codes) * 0.09)
