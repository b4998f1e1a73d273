"""Sentinel-2, HLS and Landsat ARD, as synthetic files in each publisher's layout."""

import json
import tarfile

import numpy as np
import pytest
import rasterio
import xarray as xr
from affine import Affine

import stormgrid
from stormgrid import InputError
from stormgrid.lazy.bands import LazyCube
from tests.synthetic import BANDS, CRS, LEFT, TOP, command, item_for, on_grid, write_raster

pytestmark = pytest.mark.filterwarnings("ignore:There is no QA band")

TRUE = dict(zip(BANDS, (0.03, 0.06, 0.04, 0.38, 0.17, 0.08), strict=True))
MSI = dict(zip(("B02", "B03", "B04", "B8A", "B11", "B12"), TRUE.values(), strict=True))
MSI["B08"] = 0.34
OLI = dict(zip(("B02", "B03", "B04", "B05", "B06", "B07"), TRUE.values(), strict=True))
SAFE = "S2A_MSIL2A_20230601T155819_N0509_R097_T17SPV_20230601T221000"
TAKE = "T17SPV_20230601T155819"
SIDE_M = 360


def write(path, value, dtype="uint16", metres=30):
    path.parent.mkdir(parents=True, exist_ok=True)
    side, is_jp2 = SIDE_M // metres, path.suffix == ".jp2"
    place = {"crs": CRS, "transform": Affine(metres, 0, LEFT, 0, -metres, TOP), "dtype": dtype}
    driver = "JP2OpenJPEG" if is_jp2 else "GTiff"
    lossless = {"reversible": True, "quality": 100} if is_jp2 else {}
    with rasterio.open(path, "w", driver, side, side, 1, **place, **lossless) as file:
        file.write(np.broadcast_to(np.rint(value), (side, side)).astype(dtype), 1)
    return path


def sentinel_item(folder, raised, fields=None, key="{}", suffix=".tif", **properties):
    files = {
        key.format(band): write(folder / f"{band}{suffix}", value * 10_000 + raised)
        for band, value in MSI.items()
    }
    item = item_for("tile", files, constellation="sentinel-2", **properties)
    for asset in item["assets"].values():
        asset |= fields or {}
    return item


def load(folder, *items, **criteria):
    if items:
        (folder := folder / "items.json").write_text(json.dumps(list(items)))
    return stormgrid.load_cube(stormgrid.search(folder, **criteria)).compute()


def assert_true_reflectance(cube):
    assert cube.attrs["quantity"] == "surface reflectance"
    for band, value in TRUE.items():
        found = [float(cube[band].min()), float(cube[band].max())]
        assert found == pytest.approx([value, value], abs=1e-4), band


STATED = {"raster:bands": [{"scale": 0.0001, "offset": -0.1, "nodata": 0}]}
NEW = {"s2:processing_baseline": "05.09"}


@pytest.mark.parametrize(
    ("raised", "fields", "properties"),
    [
        (0, None, {"s2:processing_baseline": "02.12"}),
        (1000, None, NEW),
        (1000, None, {"s2:product_uri": f"{SAFE}.SAFE"}),
        (1000, None, {"processing:version": "05.00"}),
        (1000, STATED, NEW),
        (0, STATED, NEW | {"earthsearch:boa_offset_applied": True}),
        (0, {"raster:scale": 0.0001, "raster:offset": 0}, NEW),
        (1000, {"raster:scale": 0.0001, "raster:offset": -1000}, {}),
        (1000, {"raster:bands": [{"scale": 1, "offset": 0}]}, NEW),
    ],
)
def test_the_sentinel_2_offset_is_taken_off_once(tmp_path, raised, fields, properties):
    assert_true_reflectance(load(tmp_path, sentinel_item(tmp_path, raised, fields, **properties)))


@pytest.mark.parametrize("stored", [1400, 0.04])
def test_float_bands_may_hold_counts_or_reflectance(tmp_path, stored):
    file = write_raster(tmp_path / "B04.tif", np.full((4, 4), stored, "float32"))
    cube = load(tmp_path, item_for("tile", {"B04": file}, **NEW))
    assert float(cube.red.mean()) == pytest.approx(0.04)


def test_a_remote_catalog_may_link_to_jpeg_2000(site):
    item = sentinel_item(site.folder, 1000, key="{}_20m", suffix=".jp2", **NEW)
    item["assets"] = {"B02_60m": {"href": "absent.jp2"}} | item["assets"]
    for asset in item["assets"].values():
        asset["href"] = f"{site.url}/{asset['href'].replace(chr(92), '/').rpartition('/')[2]}"
    (site.folder / "item.json").write_text(json.dumps(item))
    assert_true_reflectance(load(f"{site.url}/item.json"))


def test_a_remote_link_named_jp2_cannot_be_another_format(site):
    item = sentinel_item(site.folder, 1000, **NEW)
    (site.folder / "B04.tif").rename(site.folder / "B04.jp2")
    item["assets"] = {"B04": {"href": f"{site.url}/B04.jp2"}}
    (site.folder / "item.json").write_text(json.dumps(item))
    with pytest.raises(InputError, match=r"Could not read.*B04\.jp2"):
        load(f"{site.url}/item.json")


def write_sentinel_bands(folder):
    for band, value in MSI.items():
        metres = 20 if band in ("B8A", "B11", "B12") else 10
        write(folder / f"{TAKE}_{band}_{metres}m.jp2", value * 10_000 + 1000, metres=metres)
    classes = np.full((18, 18), 4)
    classes[0, :12] = range(12)
    write(folder / f"{TAKE}_SCL_20m.jp2", classes, "uint8", 20)


def test_a_safe_folder_is_read_at_10_m_and_masked(tmp_path):
    granule = tmp_path / f"{SAFE}.SAFE/GRANULE/L2A"
    write_sentinel_bands(granule / "IMG_DATA")
    write(granule / f"IMG_DATA/R60m/{TAKE}_B02_60m.jp2", 9000, metres=60)
    write(granule / "QI_DATA/MSK_DETFOO_B02.jp2", 3)
    cube = load(tmp_path, platforms="sentinel-2", max_cloud=10)
    assert_true_reflectance(cube)
    assert cube.red.shape == (1, 36, 36)
    assert np.flatnonzero(cube.red[0, 0, :24:2].notnull()).tolist() == [2, 4, 5, 6, 7]


def test_loose_bands_need_their_metadata_or_an_index(tmp_path):
    write_sentinel_bands(bands := tmp_path / "bands")
    with pytest.raises(InputError, match=r"raised by 1,000.*MTD_MSIL2A"):
        load(bands)
    flags = ["--bands", "red", "--date", "2023-06-01", "--scale", "0.0001", "--offset", "-0.1"]
    command("index", *bands.glob("*B04*.jp2"), *flags, "--out", tmp_path / "own")
    assert float(load(tmp_path / "own").red.mean()) == pytest.approx(TRUE["red"])
    metadata = f"<a><PRODUCT_URI>{SAFE}.SAFE</PRODUCT_URI></a>"
    (bands / "MTD_MSIL2A.xml").write_text(metadata.replace("T17SPV", "T17SQV"))
    with pytest.raises(InputError, match="raised by 1,000"):
        load(bands)
    (bands / "MTD_MSIL2A.xml").write_text(metadata)
    assert_true_reflectance(load(bands))
    command("index", bands, "--out", tmp_path / "indexed")
    assert_true_reflectance(load(tmp_path / "indexed"))


def write_hls(folder, kind):
    name = f"HLS.{kind}.T17SPV.2023152T155819.v2.0"
    values = {f"B{n:02}": 0.25 for n in range(1, 12)} | (OLI if kind == "L30" else MSI)
    files = {b: write(folder / f"{name}.{b}.tif", v * 10_000, "int16") for b, v in values.items()}
    flags = np.full((12, 12), 64)
    flags[0, :7] = 2, 4, 8, 16, 255, 32, 0
    files["Fmask"] = write(folder / f"{name}.Fmask.tif", flags, "uint8")
    return item_for(name, files)


@pytest.mark.parametrize("kind", ["L30", "S30"])
@pytest.mark.parametrize("is_folder", [False, True])
def test_hls_bands_go_by_the_numbers_of_their_own_product(tmp_path, kind, is_folder):
    item = write_hls(tmp_path, kind)
    cube = load(tmp_path, *([] if is_folder else [item]))
    assert_true_reflectance(cube)
    assert np.flatnonzero(cube.red.isnull()).tolist() == [0, 1, 2, 3, 4]
    assert ("lwir" in cube) == (kind == "L30")
    if kind == "L30":
        assert float(cube.lwir.mean()) == pytest.approx(298.15)


def write_ard(folder):
    name = "LC08_CU_027011_20230601_20230612_02"
    for band, value in OLI.items():
        write(folder / f"{name}_SR_B{band[2]}.TIF", (value + 0.2) / 0.0000275)
    write(folder / f"{name}_ST_B10.TIF", 44_000)
    write(folder / f"{name}_TOA_B4.TIF", 1)
    write(folder / f"{name}_QA_PIXEL.TIF", np.where(np.eye(12), 22280, 21824))


def test_a_tarred_ard_tile_is_read_as_level_2(tmp_path):
    write_ard(tmp_path / "tile")
    with tarfile.open(tmp_path / "tile.tar", "w") as tar:
        tar.add(tmp_path / "tile", ".")
    cube = load(tmp_path / "tile.tar", platforms="L8")
    assert_true_reflectance(cube)
    assert int(cube.red.isnull().sum()) == 12


def test_sentinel_2_beside_landsat_shares_the_reflective_bands(tmp_path):
    write_ard(tmp_path)
    write_sentinel_bands(tmp_path / f"{SAFE}.SAFE")
    with pytest.warns(match="Sentinel-2") as caught:
        cube = load(tmp_path)
    assert any("share the cube" in str(warning.message) for warning in caught)
    assert_true_reflectance(cube)
    assert "lwir" not in cube


@pytest.mark.parametrize(("dtype", "fill"), [("uint16", 0), ("uint16", 65535), ("int16", -9999)])
def test_a_fill_in_every_band_is_a_gap_without_a_tag(tmp_path, dtype, fill):
    bands = {"red": [[fill, 0, 7, 7]], "green": [[fill, 5, 0, 7]]}
    arrays = {name: np.array(rows * 2, dtype) for name, rows in bands.items()}
    files = {name: write_raster(tmp_path / f"{name}.tif", a) for name, a in arrays.items()}
    expected = [np.nan, 0, 7, 7]
    np.testing.assert_array_equal(load(tmp_path, item_for("own", files)).red[0, 0], expected)
    lazy = LazyCube.of(xr.Dataset({name: on_grid(a) for name, a in arrays.items()}))
    np.testing.assert_array_equal(lazy.bands["red"][0, 0].compute(), expected)


@pytest.mark.parametrize(("name", "flags"), [("SCL", [4, 9, 3]), ("Fmask", [0, 2, 255])])
def test_a_lazy_cube_is_masked_by_its_own_cloud_band(name, flags):
    layers = {"red": np.ones((2, 3), "float32"), name: np.array([flags] * 2, "uint8")}
    lazy = LazyCube.of(xr.Dataset({key: on_grid(values) for key, values in layers.items()}))
    assert list(lazy.bands) == ["red"]
    np.testing.assert_array_equal(lazy.bands["red"][0, 0].compute(), [1, np.nan, np.nan])
