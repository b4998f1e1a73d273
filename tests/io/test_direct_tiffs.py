"""TIFFs that are decoded directly read as GDAL reads them, and damage is never read as pixels."""

import struct
import tracemalloc
from contextlib import suppress
from uuid import uuid4

import numpy as np
import pytest
import rasterio
from affine import Affine
from hypothesis import given, settings
from hypothesis import strategies as st

from stormgrid.errors import StormgridError, UnreadableError
from stormgrid.grid.encoding import Encoding
from stormgrid.grid.resample import View
from stormgrid.grid.wanted import Wanted
from stormgrid.grid.windows import whole
from stormgrid.io.raster_files import band_file
from stormgrid.io.rasters import Raster, open_raster
from stormgrid.io.reading import fetch_bands
from stormgrid.io.tiff.decoding import _place
from tests.synthetic import write_raster
from tests.test_fuzz import many

TILED = {"tiled": True, "blockxsize": 32, "blockysize": 16}
VALUES = np.random.default_rng(0).integers(1, 9_000, (70, 90), np.uint16)


@st.composite
def layouts(draw):
    dtype = draw(st.sampled_from(["u1", "i1", "u2", "i2", "u4", "i4", "i8", "f4", "f8"]))
    options = {
        "compress": draw(st.sampled_from(["none", "deflate", "deflate", "zstd", "zstd", "lzw"])),
        "endianness": draw(st.sampled_from(["little", "big"])),
        "bigtiff": draw(st.sampled_from(["yes", "no"])),
        "interleave": draw(st.sampled_from(["pixel", "band"])),
        "sparse_ok": draw(st.booleans()),
        "nodata": draw(st.sampled_from([None, 0, 7])),
    }
    if options["compress"] != "none":
        options["predictor"] = draw(st.integers(1, 3 if dtype[0] == "f" else 2))
    if draw(st.booleans()):
        sides = st.sampled_from([16, 32, 48, 128])
        options |= {"tiled": True, "blockxsize": draw(sides), "blockysize": draw(sides)}
    else:
        options["blockysize"] = draw(st.integers(1, 80))
    shape = draw(st.sampled_from([1, 1, 3, 5])), draw(st.integers(1, 75)), draw(st.integers(1, 99))
    return dtype, shape, options


@settings(max_examples=150)
@given(layout=layouts(), data=st.data())
def test_any_layout_reads_as_gdal_reads_it(site, layout, data):
    (dtype, shape, options), rng = layout, np.random.default_rng(0)
    values = np.frombuffer(rng.bytes(np.prod(shape) * int(dtype[1])), dtype).reshape(shape).copy()
    values = rng.normal(0, 1e3, shape).astype(dtype) if dtype[0] == "f" else values
    values[:, :48, :48] = options["nodata"] or 0  # a sparse file leaves these blocks out
    path = write_raster(site.folder / f"{uuid4().hex}.tif", values, **options)
    band = data.draw(st.integers(1, shape[0]))
    top, left = (data.draw(st.integers(-9, size - 1)) for size in shape[1:])
    height, width = (data.draw(st.integers(10, 110)) for _ in "yx")
    window = slice(top, top + height), slice(left, left + width)
    with rasterio.open(path) as file:
        expected = np.ma.masked_all((shape[1] + 130, shape[2] + 130), dtype)
        expected[9 : 9 + shape[1], 9 : 9 + shape[2]] = file.read(band)
    expected = expected[top + 9 : top + 9 + height, left + 9 : left + 9 + width]
    is_data = ~expected.mask & (expected.data != options["nodata"])
    is_left_to_gdal = options["compress"] == "lzw" or (
        (options["endianness"], options.get("predictor")) == ("big", 3)
    )
    for href in (path, f"{site.url}/{path.name}"):
        raster = open_raster(href, "raster", band)
        found = raster.read(raster.grid, window)
        assert band_file(raster).is_direct != is_left_to_gdal
        assert found.values.dtype == dtype
        np.testing.assert_array_equal(found.valid, is_data)
        np.testing.assert_array_equal(found.values[is_data], expected.data[is_data])


@pytest.mark.parametrize("is_differenced", [False, True])
def test_placing_blocks_matches_numpy(is_differenced):
    blocks = np.random.default_rng(0).integers(2**16, size=(4, 5, 6, 3), dtype=np.uint16)
    decoded = blocks.cumsum(axis=2, dtype=np.uint16) if is_differenced else blocks
    mosaic = decoded.reshape(2, 2, 5, 6, 3).transpose(4, 0, 2, 1, 3).reshape(3, 10, 12)
    expected, out = np.zeros((2, 2, 9, 9), np.uint16)
    expected[:, :7, :8] = mosaic[[2, 0], 2:9, 3:11]
    corners = np.array([[0, 0], [0, 6], [5, 0], [5, 6]]) - (2, 3)
    _place(blocks, corners, np.array([7, 8]), np.array([2, 0]), is_differenced, out)
    np.testing.assert_array_equal(out, expected)


@pytest.mark.parametrize("compress", ["deflate", "lzw"])
@pytest.mark.parametrize("crs", [None, "EPSG:5070"])
def test_only_the_blocks_of_wanted_pixels_are_fetched(site, compress, crs):
    values = np.random.default_rng(0).integers(1, 2**16, (512, 512), np.uint16)
    tiles = {"tiled": True, "blockxsize": 128, "blockysize": 128, "compress": compress}
    write_raster(site.folder / "a.tif", values, **tiles)
    remote, local = (open_raster(f"{home}/a.tif", "raster") for home in (site.url, site.folder))
    grid = local.grid.to_crs(crs) if crs else local.grid
    wanted = np.zeros(grid.shape, bool)
    wanted[[200, 400], [200, 330]] = True
    site.reads.clear()
    (found,) = fetch_bands([remote], Wanted(View(grid, whole(grid)), wanted)).decode()
    np.testing.assert_array_equal(found.values[wanted], local.read(grid, whole(grid))[0][wanted])
    assert found.valid[wanted].all()
    assert len(site.reads) == 2
    assert sum(site.reads) < 3 * values[:128, :128].nbytes


def test_gdal_is_not_asked_about_a_file_that_is_as_its_item_says(site, monkeypatch):
    path = write_raster(site.folder / "a.tif", VALUES, 0, compress="deflate", **TILED)
    with rasterio.open(path, "r+") as file:
        file.update_tags(AREA_OR_POINT="Point")  # as Landsat's are
    grid = open_raster(path, "band").grid
    half_off = type(grid)(grid.shape, grid.affine @ Affine.translation(0.5, 1.5), grid.crs)
    stated, misstated = (
        Raster(f"{site.url}/a.tif", 1, each, Encoding("uint16", 0)) for each in (grid, half_off)
    )
    np.testing.assert_array_equal(misstated.read(grid, whole(grid)).values, VALUES)
    monkeypatch.delattr(rasterio, "open")
    np.testing.assert_array_equal(stated.read(grid, whole(grid)).values, VALUES)


def test_a_file_that_is_written_again_is_read_anew(tmp_path):
    raster = open_raster(write_raster(tmp_path / "a.tif", VALUES, compress="deflate"), "band")
    raster.read(raster.grid, whole(raster.grid))
    write_raster(tmp_path / "a.tif", VALUES // 7, compress="zstd", **TILED)
    np.testing.assert_array_equal(raster.read(raster.grid, whole(raster.grid))[0], VALUES // 7)


def with_tag(data, code, value, of_count=False):
    """A little-endian TIFF with one tag's first value, or its count, replaced."""
    data, (at,) = bytearray(data), struct.unpack_from("<I", data, 4)
    for entry in range(at + 2, at + 2 + 12 * struct.unpack_from("<H", data, at)[0], 12):
        found, kind, count, place = struct.unpack_from("<HHII", data, entry)
        if found == code and of_count:
            struct.pack_into("<I", data, entry + 4, value)
        elif found == code and count == 1:
            struct.pack_into("<HII", data, entry + 2, 4, 1, value)
        elif found == code:
            struct.pack_into(
                "<H" if kind == 3 else "<I", data, place, value % 256 ** (2 * kind - 4)
            )
    return bytes(data)


def one_huge_tile(data):
    for code in (256, 257, 322, 323):
        data = with_tag(data, code, 60_000)
    return with_tag(with_tag(data, 324, 1, of_count=True), 325, 1, of_count=True)


DAMAGE = {
    "cut": lambda data: data[:-300],
    "a flipped bit": lambda data: data[:5_000] + bytes([data[5_000] ^ 4]) + data[5_001:],
    "zeroed": lambda data: data[:5_000] + bytes(2_000) + data[7_000:],
    "wider": lambda data: with_tag(data, 256, 2**31),
    "narrower": lambda data: with_tag(data, 256, 40),
    "no width": lambda data: with_tag(data, 256, 0),
    "wider tiles": lambda data: with_tag(data, 322, 40),
    "huge tiles": lambda data: with_tag(data, 322, 2**30),
    "one huge tile": one_huge_tile,
    "fewer bits": lambda data: with_tag(data, 258, 8),
    "many bands": lambda data: with_tag(data, 277, 60_000),
    "a tile past the end": lambda data: with_tag(data, 324, 2**31),
    "a short tile": lambda data: with_tag(data, 325, 10),
    "a long tile": lambda data: with_tag(data, 325, 65_000),
    "too few tiles": lambda data: with_tag(data, 324, 3, of_count=True),
}


def sound_file(site):
    """Its bytes, and a raster for each of the two places where a damaged copy will lie."""
    if not (path := site.folder / "sound.tif").exists():
        write_raster(path, VALUES, 0, compress="deflate", predictor=2, **TILED)
    grid, name = open_raster(path, "band").grid, f"{uuid4().hex}.tif"
    homes = site.folder, site.url
    return path.read_bytes(), [Raster(f"{h}/{name}", 1, grid, Encoding("uint16", 0)) for h in homes]


@pytest.mark.parametrize("damage", DAMAGE)
def test_damage_is_an_error_that_names_the_file(site, damage):
    data, rasters = sound_file(site)
    (site.folder / rasters[0].href).write_bytes(DAMAGE[damage](data))
    for raster in rasters:
        tracemalloc.start()
        with pytest.raises(UnreadableError, match=raster.name):
            raster.read(raster.grid, whole(raster.grid))
        assert tracemalloc.get_traced_memory()[1] < 50e6
        tracemalloc.stop()


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
@many
@given(st.data())
def test_a_fuzzed_file_is_refused_or_reads_truly_or_as_gdal_does(site, data):
    sound, rasters = sound_file(site)
    changed = bytearray(sound)
    for _ in range(data.draw(st.integers(1, 3))):
        byte = data.draw(st.sampled_from([0, 1, 2, 3, 4, 16, 127, 255]))
        changed[data.draw(st.integers(2, 420))] = byte
    (path := site.folder / rasters[0].href).write_bytes(changed)
    for raster in rasters:
        with suppress(StormgridError):
            if band_file(raster).is_direct and band_file(raster).grid == raster.grid:
                found = raster.read(raster.grid, whole(raster.grid)).values
                with suppress(rasterio.RasterioIOError), rasterio.open(path) as file:
                    # GDAL passes over some damaged tags, such as the predictor, that still serve.
                    assert np.array_equal(found, VALUES) or np.array_equal(found, file.read(1))
            else:
                assert raster.read(raster.grid, whole(raster.grid)).valid.shape == VALUES.shape
