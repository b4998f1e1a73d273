"""Exports as tiles and on workers, and what other tools make of their STAC."""

import json
import shutil
from pathlib import Path

import numpy as np
import odc.stac
import openpyxl
import pystac
import pytest
import rasterio
import rasterio.warp
import stackstac
import xarray as xr
from rio_cogeo import cog_validate

import stormgrid
from stormgrid import InputError, StormgridError
from stormgrid.catalog.items import new_collection
from stormgrid.catalog.publish import undated
from tests.stac_schemas import assert_valid_stac
from tests.synthetic import TRANSFORM, Town, answer, write_raster

RELEASED = Path(__file__).parents[1] / "compatibility"


@pytest.fixture(scope="module")
def mapped(tmp_path_factory):
    """A run from scaled scenes with gaps. Its first 48-pixel tile has no land use at all."""
    town = Town(tmp_path_factory.mktemp("town"))
    for name, band in town.bands.items():
        band[:48, :48] = 0
        write_raster(town.folder / f"town/{name}.tif", band, nodata=0)
    stormgrid.run(town.pipeline(output={"chunk": 70}), progress=False)
    return town


def export(run, out, **options):
    return stormgrid.export(run, out, progress=False, **options)


def items_in(folder):
    for path in (folder / "catalog.json", *folder.glob("items/*.json")):
        assert_valid_stac(path)
    collection = pystac.Collection.from_file(folder / "catalog.json")
    collection.make_all_asset_hrefs_absolute()
    return list(collection.get_items())


def by_odc(items, asset):
    """(time, y, x) as stored, on the grid that odc-stac itself finds."""
    return odc.stac.load([item for item in items if asset in item.assets], [asset])[asset]


def by_stackstac(items, asset):
    """(time, y, x) as values, with NaN for nodata. This is the manual's recipe."""
    items = [item.clone() for item in items if asset in item.assets]
    for item in items:
        item.properties["proj:epsg"] = item.ext.proj.epsg
    stack = stackstac.stack(items, [asset], snap_bounds=False, xy_coords="center")
    return stack.squeeze("band").compute(scheduler="sync").groupby("time").first()


def assert_both_load(items, asset, store, name, **at):
    stored = xr.open_zarr(store, chunks=None, mask_and_scale=False)[name].sel(at)
    decoded = xr.open_zarr(store, chunks=None)[name].sel(at)
    for loaded, expected in (by_odc(items, asset), stored), (by_stackstac(items, asset), decoded):
        np.testing.assert_allclose(loaded.squeeze(), expected.squeeze(), rtol=1e-12, atol=0)
        for axis in "xy":
            np.testing.assert_allclose(loaded[axis], expected[axis], rtol=0, atol=1e-6)


def contents(folder):
    paths = (path for path in folder.rglob("*.*") if ".stormgrid" not in path.parts)
    return {p.relative_to(folder).as_posix(): p.read_bytes() for p in paths if p.is_file()}


@pytest.mark.parametrize(("tile", "n_items"), [(8192, 1), (48, 5)])
def test_odc_stac_and_stackstac_load_the_store_s_values(mapped, tmp_path, tile, n_items):
    export(mapped.out, tmp_path / "first", tile=tile)
    moved = (tmp_path / "first").rename(tmp_path / "moved")
    items, mosaic = items_in(moved), mapped.out / "mosaic.zarr"
    assert len(items) == n_items
    assert mapped.mosaic().land_use[:48, :48].isnull().all()
    assert_both_load(items, "land_use", mosaic, "land_use")
    assert_both_load(items, "load_TSS", mosaic, "load", pollutant="TSS")
    collection = pystac.Collection.from_file(moved / "catalog.json")
    assert all(item.assets.keys() == collection.item_assets.keys() for item in items)
    assert set(odc.stac.load(items).data_vars) == collection.item_assets.keys()
    assert items[0].assets["load_TSS"].extra_fields["unit"] == "kg/ha/yr"
    water = items[0].assets["land_use"].extra_fields["classification:classes"][0]
    assert (water["value"], water["name"]) == (11, "open_water")
    boxes = []
    for item in items:
        with rasterio.open(item.assets["runoff"].href) as file:
            boxes.append(rasterio.warp.transform_bounds(file.crs, "EPSG:4326", *file.bounds))
    extent = [*np.min(boxes, 0)[:2], *np.max(boxes, 0)[2:]]
    assert collection.extent.spatial.bboxes[0] == pytest.approx(extent, abs=1e-6)
    assert [str(t.date()) for t in collection.extent.temporal.intervals[0]] == ["2020-06-01"] * 2


def test_a_vrt_joins_the_tiles_that_have_data(mapped, tmp_path):
    files = answer(
        "export", mapped.out, "-o", tmp_path, "--tile", 48, "--layers", "land_use,runoff"
    )["files"]
    assert {"runoff/r001c002.tif", "runoff.vrt"} < set(files)
    assert "runoff/r000c000.tif" not in files
    assert cog_validate(tmp_path / "runoff/r001c002.tif", strict=True)[0]
    stored = xr.open_zarr(mapped.out / "mosaic.zarr", mask_and_scale=False)
    for name in ("runoff", "land_use"):
        with rasterio.open(tmp_path / f"{name}.vrt") as file:
            np.testing.assert_array_equal(file.read(1), stored[name])
            assert (file.transform, file.crs) == (stored.rio.transform(), stored.rio.crs)
            assert file.read_masks(1)[0, 0] == 0
    with rasterio.open(tmp_path / "land_use.vrt") as file:
        assert file.tags(1)["CLASS_41"] == "deciduous forest"
        assert file.colormap(1)[41] == (17, 119, 51, 255)


def test_workers_write_the_same_files_as_threads(mapped, tmp_path, client):
    layers = "land_use,load,red"
    export(mapped.out, tmp_path / "threads", layers=layers, tile=64)
    export(mapped.out, tmp_path / "cluster", layers=layers, tile=64, client=client)
    assert contents(tmp_path / "cluster") == contents(tmp_path / "threads")


def test_another_export_removes_only_its_own_stale_files(mapped, tmp_path):
    out, fresh = tmp_path / "out", tmp_path / "fresh"
    export(mapped.out, out, layers="runoff,land_use", tile=48)
    (out / "runoff/r009c009.tif").write_bytes(b"mine")
    (out / "runoff/r001c001.tif").write_bytes(b"edited")
    with pytest.warns(stormgrid.StormgridWarning, match="was changed after"):
        export(mapped.out, out, layers="runoff,land_use")
    export(mapped.out, fresh, layers="runoff,land_use")
    kept = {"runoff/r009c009.tif": b"mine", "runoff/r001c001.edited-1.tif": b"edited"}
    assert contents(out) == contents(fresh) | kept
    export(mapped.out, fresh, layers="runoff,land_use", tile=48)
    assert not list(fresh.glob("*.tif*"))
    (out / "runoff/r000c001.tif").write_bytes(b"mine")
    with pytest.raises(InputError, match="is in the way"):
        export(mapped.out, out, layers="runoff", tile=48)


def test_a_failed_export_leaves_no_catalog_or_vrt(mapped, tmp_path):
    run = shutil.copytree(mapped.out, tmp_path / "run")
    export(run, None, layers="runoff", tile=48)
    whole = contents(run / "export")
    (run / "mosaic.zarr/runoff/c/1/1").unlink()
    with pytest.raises(StormgridError, match="damaged or missing"):
        export(run, None, layers="runoff", tile=48)
    assert not {"catalog.json", "runoff.vrt"} & contents(run / "export").keys()
    export(mapped.out, run / "export", layers="runoff", tile=48)
    assert contents(run / "export") == whole


def test_the_run_s_own_catalog_is_never_replaced(mapped, tmp_path):
    run = shutil.copytree(mapped.out, tmp_path / "run")
    with pytest.warns(stormgrid.StormgridWarning, match="is not an export's"):
        assert export(run, run, layers="runoff")["catalog"] == "export-catalog.json"
    assert (run / "catalog.json").read_bytes() == (mapped.out / "catalog.json").read_bytes()


def test_ids_follow_the_pipeline_and_not_the_moment(town):
    def ids(folder="out", **changes):
        output = {"path": folder, **changes.pop("output", {})}
        result = stormgrid.run(town.map_pipeline(output=output, **changes), progress=False)
        export(result, None, layers="runoff,confidence", tile=64)
        names = ("catalog.json", "results.json", "export/catalog.json")
        own = [json.loads((result.path / name).read_text())["id"] for name in names]
        items = items_in(result.path / "export")
        assert all(item.properties["stormgrid:undated"] for item in items)
        assert all("confidence" in item.assets for item in items)  # though it is blank throughout
        return {*own, *(item.id for item in items)}

    first = ids()
    assert len(first) == 3 + 4
    assert ids(output={"chunk": 64}) == first
    assert not first & ids("other")
    assert not first & ids(loads={"rainfall_mm": 900})


@pytest.mark.parametrize(
    ("store", "name", "days"),
    [
        ("format-1/mosaic", "land_use", ["2020-06-01"]),
        ("format-1/cube", "red", None),
        ("format-2/cube", "nir08", None),
        ("format-2/history", "impervious", "years"),
        ("format-2/history", "last_change", None),
        ("format-2/water", "water_class", None),
        ("format-2/impervious", "impervious", None),
        ("format-2/routed", "upstream_runoff", None),
    ],
)
def test_every_kind_of_released_store_loads(tmp_path, store, name, days):
    copy = shutil.copytree(RELEASED / f"{store}.zarr", tmp_path / f"{Path(store).name}.zarr")
    for file in ("run.json", "results.json"):
        shutil.copy(RELEASED / "format-1-runs/out" / file, tmp_path)
    export(tmp_path, None, layers=name)
    items = items_in(tmp_path / "export")
    assert_both_load(items, name, copy, name)
    opened = xr.open_zarr(copy)
    if days == "years":
        days = [f"{year}-01-01" for year in opened.year.to_numpy()]
    elif "time" in opened.dims:
        days = [str(day)[:10] for day in opened.time.to_numpy()]
    elif "dates" in opened.attrs:
        days = [opened.attrs["dates"][0][:10]]
    assert days is None or [str(item.datetime.date()) for item in items] == days


def test_routed_layers_keep_their_own_grid(town):
    heights = np.add.outer(np.arange(48), np.arange(60)).astype(np.float32) + 5
    write_raster(town.folder / "dem.tif", heights, transform=TRANSFORM @ rasterio.Affine.scale(2))
    export(stormgrid.run(town.map_pipeline(terrain={"dem": "dem.tif"}), progress=False), None)
    items = items_in(town.out / "export")
    assert [item.ext.proj.shape for item in items] == [[96, 120], [48, 60]]
    assert_both_load(
        items, "upstream_load_TP", town.out / "routed.zarr", "upstream_load", pollutant="TP"
    )


def test_an_extent_may_cross_the_antimeridian():
    def extent(*boxes):
        when = undated(pystac.utils.str_to_datetime("2020-01-01T00:00:00Z"))
        items = {str(box): {"bbox": box, "properties": when, "links": []} for box in boxes}
        return new_collection("id", "", items, "catalog.json")[0]["extent"]["spatial"]["bbox"][0]

    assert extent([-2, 0, -1, 1], [-1, 1, 3, 2]) == [-2, 0, 3, 2]
    assert extent([177, 0, 179, 1], [179, 0, -179, 1], [-179, 0, -177, 1]) == [177, 0, -177, 1]


def test_a_table_too_large_for_a_sheet_is_left_out(mapped, tmp_path):
    run = shutil.copytree(mapped.out, tmp_path / "run")
    (run / "levels.csv").write_text("n\n" + "1\n" * 2**20)
    with (run / "sources.csv").open("r+b") as file:
        file.truncate(5 * 10**9)  # sparse, and far too large to read
    with pytest.warns(stormgrid.StormgridWarning, match="left out of the workbook") as caught:
        export(run, None, layers="tables")
    assert len(caught) == 2
    assert openpyxl.load_workbook(run / "export/tables.xlsx").sheetnames == ["watersheds"]


def test_a_tile_must_have_a_size(mapped, tmp_path):
    with pytest.raises(InputError, match="`tile` is 0"):
        export(mapped.out, tmp_path, tile=0)
