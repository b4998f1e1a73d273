"""[terrain] in a whole run, on a synthetic slope that drains east."""

import numpy as np
import pytest
import rasterio
import xarray as xr
from affine import Affine

import stormgrid
from stormgrid.errors import InputError

PLACE = Affine(30, 0, 700_000, 0, -30, 4_000_000)
EAST = np.ones((6, 8), np.uint8)
SLOPE = np.tile(np.arange(80, 40, -5, dtype=np.float32), (6, 1))


def write(path, values, place=PLACE, nodata=None):
    size = values.shape[1], values.shape[0], 1
    with rasterio.open(
        path, "w", "GTiff", *size, "EPSG:32617", place, values.dtype, nodata
    ) as file:
        file.write(values, 1)
    return str(path)


@pytest.fixture
def run(tmp_path):
    cover = np.ones((6, 8), np.uint8)
    cover[2, 3] = cover[4, 0] = 0
    (tmp_path / "table.csv").write_text("code,name,impervious,TP,e_coli\n1,town,0.5,0.3,2000\n")
    pipeline = {
        "land_use": {"map": write(tmp_path / "map.tif", cover, nodata=0)},
        "loads": {"coefficients": str(tmp_path / "table.csv"), "rainfall_mm": 1000},
        "output": {"path": str(tmp_path / "out")},
    }

    def run(key, values, place=PLACE, area=None, **options):
        terrain = {
            key: write(tmp_path / "terrain.tif", values, place)
            if values is not None
            else str(tmp_path / "terrain.tif")
        }
        return stormgrid.run(pipeline | {"terrain": terrain, "area": area or {}}, **options)

    return run


def test_loads_arrive_with_their_units_and_gaps_and_a_rerun_mends_damage(run, tmp_path):
    totals = run("dem", SLOPE).totals
    routed = xr.open_zarr(tmp_path / "out/routed.zarr").load()
    assert routed.drained_ha[1, :7].values == pytest.approx(0.09 * np.arange(1, 8), rel=1e-3)
    assert routed.upstream_load[0, :, 6].sum() == pytest.approx(totals.TP_kg.sum() * 40 / 46, 1e-5)
    assert routed.stream_concentration[:, 1, -1].values == pytest.approx([0.3, 2000], rel=1e-5)
    assert routed.upstream_load.units == "kg/yr; billion CFU/yr for e_coli"
    assert routed.mapped_share[2, 2:5].values == pytest.approx([1, 3 / 4, 4 / 5], rel=1e-5)
    assert routed.upstream_load[:, 4, 0].isnull().all()
    assert routed.is_cut_off.all()
    assert run("dem", None).record["computed_chunks"]["routed"] == 0
    (tmp_path / "out/routed.zarr/drained_ha/c/0/0").write_bytes(b"damaged")
    run("dem", None)
    assert xr.open_zarr(tmp_path / "out/routed.zarr").identical(routed)
    stormgrid.export(tmp_path / "out", tmp_path / "tif")
    assert list((tmp_path / "tif").glob("upstream_load*.tif"))


def test_what_falls_off_the_dem_is_told(run):
    heights = SLOPE.copy()
    heights[0] = -9999
    record = run("dem", heights).record
    assert record["unrouted_share"]["TP"] == pytest.approx(8 / 46, rel=1e-4)
    assert "lies off the DEM" in (told := " ".join(record["warnings"])) and "-9999" in told


@pytest.mark.parametrize("area", [{}, {"bbox": [-78.779, 36.122, -78.774, 36.125]}])
def test_a_large_dem_is_cropped_to_the_area(run, area):
    wide = PLACE @ Affine.translation(-500, -500)
    record = run("dem", np.ones((1000, 1000), np.uint8), wide, area, dry_run=True).record
    assert 133**2 < record["terrain_cells"] < 160**2


def test_bad_terrain_is_refused_before_the_work(run, tmp_path, monkeypatch):
    with pytest.raises(InputError, match=r"holds '3'\. ESRI's D8"):
        run("flow_direction", EAST * 3)
    with pytest.raises(InputError, match="does not overlap the DEM"):
        run("dem", SLOPE, PLACE @ Affine.translation(900, 0))
    with pytest.raises(InputError, match="only nodata or sea"):
        run("dem", SLOPE * 0)
    monkeypatch.setattr("stormgrid.stages.terrain.dem._MOST_CELLS", 12)
    with pytest.raises(InputError, match="cells of 60 m or more"):
        run("dem", SLOPE)
    assert not (tmp_path / "out/mosaic.zarr").exists()
