"""A rerun mends a damaged chunk, and no reader takes one for good."""

import shutil

import numpy as np
import pytest
import xarray as xr

import stormgrid
from tests.synthetic import command
from tests.wrong_numbers.places import QUICK, Place, differences, result_in, time_kept

SETTINGS = {"land_use": QUICK, "output": {"chunk": 16}}


def flip(chunk, at=None):
    data = bytearray(chunk.read_bytes())
    data[len(data) * 3 // 4 if at is None else at] ^= 0x11
    with time_kept(chunk):
        chunk.write_bytes(data)


def swap(chunk):
    """Both chunks are sound, but each lies in the other's place."""
    other = chunk.with_name("1")
    first, second = chunk.read_bytes(), other.read_bytes()
    assert first != second
    with time_kept(chunk), time_kept(other):
        chunk.write_bytes(second)
        other.write_bytes(first)


def delete(chunk):
    chunk.unlink()


def assert_names_the_chunk(message, layer, damage):
    damaged = ["c/0/0", "c/0/1"] if damage is swap else ["c/0/0"]
    assert any(f"{layer}/{key}" in message for key in damaged), message
    assert "again" in message


each_damage = pytest.mark.parametrize("damage", [flip, swap, delete])


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """Two chunks, which are mirror images, so that their files tend to be of one size."""
    place = Place(tmp_path_factory.mktemp("damaged"))
    half = np.random.default_rng(0).choice(np.uint8([22, 41, 82]), (16, 16))
    place.scene(np.hstack([half, half[:, ::-1]]))
    place.run(**SETTINGS)
    shutil.copytree(place.out, place.folder / "sound")
    return place, result_in(place.out)


@pytest.fixture
def finished(original):
    place, _ = original
    shutil.rmtree(place.out)
    shutil.copytree(place.folder / "sound", place.out)
    return place


@each_damage
@pytest.mark.parametrize("update", [False, True], ids=["run", "update --verify"])
@pytest.mark.parametrize("chunk", ["cube.zarr/red/c/0/0/0", "mosaic.zarr/runoff/c/0/0"])
def test_a_rerun_mends_it(original, finished, chunk, update, damage):
    damage(finished.out / chunk)
    finished.run(update=update, verify=update, **SETTINGS)
    assert differences(result_in(finished.out), original[1]) == []


@each_damage
@pytest.mark.parametrize("reader", ["export", "compare", "assess"])
def test_a_command_names_it(finished, place, reader, damage):
    out = finished.out
    layer, arguments = {
        "export": ("runoff", ["export", out, "--layers", "runoff", "--out", place.out]),
        "compare": ("runoff", ["compare", finished.folder / "sound", out, "--out", place.out]),
        "assess": ("land_use", ["assess", out, finished.folder / "labels.tif"]),
    }[reader]
    damage(out / "mosaic.zarr" / layer / "c/0/0")
    result = command(*arguments)
    assert result.exit_code in (1, 2)
    assert isinstance(result.exception, SystemExit), repr(result.exception)
    assert "Traceback" not in result.stderr
    assert_names_the_chunk(result.stderr, layer, damage)


@each_damage
def test_a_run_on_the_stored_map_names_it(finished, place, damage):
    damage(finished.out / "mosaic.zarr/land_use/c/0/0")
    with pytest.raises(stormgrid.StormgridError) as raised:
        place.run(land_use={"map": str(finished.out)})
    assert_names_the_chunk(str(raised.value), "land_use", damage)


@each_damage
def test_watershed_totals_names_it(finished, damage):
    damage(finished.out / "mosaic.zarr/runoff/c/0/0")
    with pytest.raises(stormgrid.StormgridError) as raised:
        stormgrid.watershed_totals(xr.open_zarr(finished.out / "mosaic.zarr"))
    assert_names_the_chunk(str(raised.value), "runoff", damage)


@pytest.mark.parametrize(
    ("store", "layer", "key"), [("cube.zarr", "red", "c/0/0/0"), ("mosaic.zarr", "runoff", "c/0/0")]
)
def test_xarray_alone_never_returns_flipped_values(finished, store, layer, key):
    def read():
        return xr.open_zarr(finished.out / store, chunks=None)[layer].to_numpy()

    right, chunk = read(), finished.out / store / layer / key
    for at in np.linspace(0, chunk.stat().st_size - 1, 12, dtype=int):
        flip(chunk, at)
        try:
            found = read()
        except (ValueError, RuntimeError):  # a codec's refusal
            found = right
        np.testing.assert_array_equal(found, right)
        flip(chunk, at)
