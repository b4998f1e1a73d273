import numpy as np
import openpyxl
import pytest
import rasterio
import xarray as xr
from rio_cogeo import cog_validate

import stormgrid
from tests.synthetic import CRS, TRANSFORM, answer, command, layer, pixel_box, write_raster


def test_exports_are_valid_and_equal_the_store(town):
    write_raster(town.labels, np.tile(town.truth, (12, 10)), nodata=11)
    layer([pixel_box(0, 0, 1200, 1100), pixel_box(0, 0, 9, 9)], name=["=SUM(1)", "007"]).to_file(
        town.basins
    )
    stormgrid.run(town.map_pipeline())
    written = answer("export", town.out, "--layers", "land_use,load,tables", "--pollutants", "tss")
    assert written["files"] == [
        "land_use.tif",
        "load_TSS.tif",
        "land_use.tif.aux.xml",
        "tables.xlsx",
    ]
    mosaic = xr.open_zarr(town.out / "mosaic.zarr", mask_and_scale=False).sel(pollutant="TSS")
    for name, path in (("load", "load_TSS.tif"), ("land_use", "land_use.tif")):
        assert cog_validate(town.out / "export" / path, strict=True)[0]
        with rasterio.open(town.out / "export" / path) as file:
            assert (file.crs, file.transform, bool(file.overviews(1))) == (CRS, TRANSFORM, True)
            assert file.units[0] == mosaic[name].attrs.get("units")
            np.testing.assert_array_equal(file.read(1), mosaic[name])
            if name == "land_use":
                assert (file.tags(1)["CLASS_41"], file.colormap(1)[41]) == (
                    "deciduous forest",
                    (17, 119, 51, 255),
                )
    sheet = openpyxl.load_workbook(town.out / "export/tables.xlsx")["watersheds"]
    assert [(cell.value, cell.data_type) for cell in sheet["A"][1:]] == [
        ("=SUM(1)", "s"),
        ("007", "s"),
    ]
    assert "Did you mean 'runoff'" in command("export", town.out, "--layers", "runof").stderr


@pytest.mark.skipif(
    rasterio.env.GDALVersion.runtime() < rasterio.env.GDALVersion(3, 11),
    reason="GDAL reads zarr 3 from 3.11",
)
def test_gdal_opens_the_mosaic_in_the_right_place(town):
    """Pitfall 17."""
    stormgrid.run(town.map_pipeline())
    with rasterio.open(f'ZARR:"{town.out}/mosaic.zarr":/land_use') as file:
        assert (file.crs, file.transform) == (CRS, TRANSFORM)
        np.testing.assert_array_equal(file.read(1), town.truth)


def test_init_writes_a_file_that_runs(town):
    path = town.folder / "my job/first.toml"
    arguments = (
        "init",
        path,
        "--watersheds",
        town.basins,
        "--map",
        town.labels,
        "--rainfall-mm",
        900,
    )
    assert answer(*arguments)["need_a_row"] == []
    assert stormgrid.run(path).totals.watershed.tolist() == ["west", "east"]
    assert command(*arguments).exit_code == 2


def test_init_lists_what_needs_a_row(town):
    shapes = [pixel_box(10 * n, 10, 10 * n + 9, 40) for n in range(3)]
    layer(shapes, id=[1, 2, 3], LandUse=["Open water", "Pine forest", 'R-1 "a"']).to_file(
        town.folder / "uses.gpkg"
    )
    path = town.folder / "first.toml"
    found = answer("init", path, "--labels", town.folder / "uses.gpkg", "--catalog", town.catalog)
    assert (found["guessed"], found["need_a_row"]) == ({"Pine forest": "mixed_forest"}, ['R-1 "a"'])
    assert "have no row" in command("run", path, "--dry-run").stderr
    path.write_text(path.read_text().replace('# "R-1', '"R-1').replace('= ""', "= 22"))
    assert stormgrid.run(path).record["complete"]
