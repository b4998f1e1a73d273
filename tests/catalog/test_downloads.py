import json
import re
import shutil
import tarfile

import numpy as np
import pytest
import rasterio
import xarray as xr

import stormgrid
from stormgrid import InputError
from stormgrid.catalog.mtl import parse_mtl
from tests.synthetic import BANDS, CLEAR, command, write_raster

OLI = "LC08_L2SP_008059_20191201_20200825_02_T1"
PRODUCTS = [
    OLI,
    "LE07_L2SP_090084_20210331_20210426_02_T1",
    "LT05_L2SP_090084_19980308_20200909_02_T1",
]


def read(folder, ending):
    with rasterio.open(next(folder.glob(f"*{ending}"))) as file:
        return file.read(), file.transform


def cube_in(catalog, **options):
    return stormgrid.load_cube(stormgrid.search(catalog), **options).load()


def index(*arguments):
    return command("index", *arguments, "--json")


@pytest.mark.parametrize("product", PRODUCTS)
def test_level_2_reflectance(shared, product):
    folder = shared / "data/landsat-level2" / product
    cube, (qa, transform) = cube_in(folder), read(folder, "QA_PIXEL.TIF")
    saturated = read(folder, "QA_RADSAT.TIF")[0] & (126 if product == OLI else 95) > 0
    assert cube.rio.transform() == transform
    for band, number in zip(BANDS, "234567" if product == OLI else "123457", strict=True):
        counts = read(folder, f"SR_B{number}.TIF")[0]
        usable = (qa & 63 == 0) & (qa > 0) & ~saturated & (counts > 0)
        assert usable.any()
        np.testing.assert_allclose(
            cube[band], np.where(usable, counts * 2.75e-5 - 0.2, np.nan), atol=1e-6
        )


def test_level_1_reflectance(shared):
    folder = shared / "data/landsat-level1"
    text = next(folder.glob("*MTL.txt")).read_text()
    sun = np.sin(np.radians(float(re.search(r"SUN_ELEVATION = (.*)", text)[1])))
    cube, bqa = cube_in(folder), read(folder, "BQA.TIF")[0].astype(int)
    for band, number in zip(BANDS, "234567", strict=True):
        expected = (read(folder, f"_B{number}.TIF")[0] * 2e-5 - 0.1) / sun
        np.testing.assert_allclose(cube[band], np.where(bqa == 2720, expected, np.nan), atol=1e-5)


def test_every_form_of_mtl_gives_the_level_1_factors(shared):
    by_product = {}
    for path in sorted((shared / "data/stac/mtl").iterdir()):
        mtl = parse_mtl(path.read_text(), path.name)
        by_product.setdefault(path.stem, set()).add((mtl.rescaling("RADIANCE", "3"), mtl.time))
        assert (
            mtl.number(
                "REFLECTANCE_MULT_BAND_3", ("LEVEL1_RADIOMETRIC_RESCALING", "RADIOMETRIC_RESCALING")
            )
            != 2.75e-5
        )
    assert {len(readings) for readings in by_product.values()} == {1}


@pytest.mark.parametrize("form", ["flat.tar", "nested.tar.gz", "no MTL", "lower case"])
def test_products_as_people_keep_them(shared, tmp_path, form):
    source, kept = shared / "data/landsat-level2" / OLI, tmp_path / "a b/deep"
    kept.mkdir(parents=True)
    if ".tar" in form:
        with tarfile.open(kept / form, "w:gz" if form.endswith("gz") else "w") as tar:
            tar.add(source, "inner" if "nested" in form else ".")
    else:
        for path in source.glob("*.TIF" if form == "no MTL" else "*"):
            shutil.copy(path, kept / (path.name.lower() if form == "lower case" else path.name))
    before = set(kept.iterdir())
    np.testing.assert_array_equal(cube_in(tmp_path).red, cube_in(source).red)
    assert index(kept, "--out", tmp_path / "a b/stac").exit_code == 0
    assert set(kept.iterdir()) == before
    moved = (tmp_path / "a b").rename(tmp_path / "moved")
    np.testing.assert_array_equal(cube_in(moved / "stac").red, cube_in(source).red)


def test_level_1_needs_its_mtl(tmp_path):
    write_raster(tmp_path / "LC09_L1TP_016035_20230601_20230607_02_T1_B4.TIF", np.uint16([[9]]))
    with pytest.raises(InputError, match="no MTL file"):
        cube_in(tmp_path)


def test_sensors_share_a_cube_and_counts_are_scaled_once(tmp_path):
    """Pitfalls 1 and 4."""
    products = {
        "LT04_L2SP_016035_19880601_20200917_02_T1": {
            "SR_B3": 10_000,
            "SR_B4": 20_000,
            "ST_B6": 40_000,
        },
        "LC09_L2SP_016035_20230601_20230607_02_T1": {
            "SR_B4": 10_000,
            "SR_B5": 20_000,
            "ST_B10": 44_000,
        },
        "LC08_L2SR_016035_20230609_20230617_02_T1": {"SR_B4": 10_000},
    }
    for product, files in products.items():
        for suffix, count in (files | {"QA_PIXEL": CLEAR}).items():
            write_raster(tmp_path / f"{product}_{suffix}.TIF", np.uint16([[count]]))
    pixel = cube_in(tmp_path).squeeze()
    assert (pixel.nir08 - pixel.red) / (pixel.nir08 + pixel.red) == pytest.approx(0.647, abs=1e-3)
    assert pixel.lwir == pytest.approx(42_000 * 0.00341802 + 149)
    assert pixel.clear_looks == 3


def test_chiapas_on_two_dates(shared, tmp_path):
    stacks = []
    for name, date in (("1999322EDC01", "1999-11-18"), ("2002106EDC00", "2002-04-16")):
        path = shared / f"data/chiapas/LE7022049{name}_stack.gtif"
        bands = ",".join([*BANDS, "lwir", "mask"])
        options = "--bands", bands, "--date", date, "--drop", "2,4", "--scale", 1e-4
        assert index(path, *options, "--out", tmp_path).exit_code == 0
        stack = read(path.parent, path.name)[0]
        stacks.append(np.where(np.isin(stack[7], (2, 4)), np.nan, stack[2] / 1e4))
    cube = cube_in(tmp_path).squeeze()
    np.testing.assert_allclose(cube.red, np.nanmedian(stacks, axis=0), atol=6e-5)
    np.testing.assert_array_equal(cube.clear_looks, np.isfinite(stacks).sum(axis=0))
    assert set(np.unique(cube.clear_looks)) == {1, 2}
    np.testing.assert_allclose(cube_in(tmp_path, dates=["1999", "2002"]).red, stacks, atol=1e-6)


def test_adjacent_scenes_of_one_day(shared, tmp_path):
    for folder in sorted((shared / "data/adjacent-scenes").iterdir()):
        files, mask = sorted(folder.glob("*band?.img")), next(folder.glob("*cfmask.img"))
        options = (
            "--bands",
            ",".join(BANDS),
            "--date",
            "2010-07-08",
            "--mask",
            mask,
            "--drop",
            "2,4",
        )
        result = index(*files, *options, "--out", tmp_path / "both.json")
    assert json.loads(result.stdout)["items"] == 2
    items = stormgrid.search(tmp_path / "both.json")
    both = stormgrid.load_cube(items, chunk=100).squeeze().load()
    assert both.clear_looks.max() == 1
    alone = [stormgrid.load_cube(item).red.squeeze() for item in items]
    first, second = (a.reindex_like(both, method="nearest", tolerance=251) for a in alone)
    xr.testing.assert_equal(both.red.notnull(), (first.notnull() | second.notnull()))
    assert ((both.red == first) | (both.red == second) | both.red.isnull()).all()
    assert (first.notnull() & second.notnull()).sum() > 1000


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ([], "--bands"),
        (["--bands", "red"], "--date"),
        (["--bands", "red", "--date", "2020", "--scale", "0"], "above 0"),
        (["--bands", "rde", "--date", "2020"], "Did you mean 'red'"),
        (["--bands", "red,blue", "--date", "2020"], "hold 1 bands, and 2 are named"),
        (["--bands", "red", "--date", "2020", "--drop", "4"], "go together"),
    ],
)
def test_mistakes_in_index(town, options, message):
    result = index(town.labels, *options, "--out", town.out)
    assert (result.exit_code, town.out.exists()) == (2, False)
    assert message in result.stderr
