"""Texture: its kernels beside NumPy, its seams, and what training does with it."""

import json

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.lib.stride_tricks import sliding_window_view
from odc.geo.geobox import GeoBox
from odc.geo.xr import xr_coords

import stormgrid
from stormgrid.errors import InputError
from stormgrid.grid.encoding import FLOAT32, Encoding
from stormgrid.landuse import texture_kernels as kernels
from stormgrid.landuse.kernels import squares_around
from stormgrid.landuse.texture import STATISTICS, BandWindow, CompiledTexture, TextureTable
from stormgrid.landuse.training.cross_validation import window_candidates

ENCODINGS = (Encoding("uint8", 0), Encoding("uint16", 0, 2.75e-5, -0.2), FLOAT32)


def numpy_codes(values, window):
    """(y, x, statistic)."""
    low, gain = window.scale
    levels = np.floor(np.clip((values - low) * gain + np.float32(1.5), 1, kernels.TOP_LEVEL))
    padded = np.pad(np.nan_to_num(levels).astype(int), window.size // 2)
    near = sliding_window_view(padded, (window.size, window.size))
    count, total, squares = (each.sum(axis=(2, 3)) for each in (near > 0, near, near**2))
    variance = np.float32(count * squares - total**2) / np.float32(np.maximum(count, 1) ** 2)
    fraction, power = np.frexp(variance + np.float32(1))
    deviation = 8 * (power - 1) + (16 * fraction).astype(int) - 7
    mean = total // np.maximum(2 * count, 1) + (count > 0)
    return np.dstack([mean, deviation * (count >= kernels.FEWEST_FOR_DEVIATION)])


@settings(max_examples=30, deadline=None)
@given(st.sampled_from(ENCODINGS), st.sampled_from([0, 0.3, 0.9, 1]), st.integers(0, 2**20))
def test_any_part_of_a_scene_gets_the_bits_that_numpy_gives_the_whole(encoding, gaps, seed):
    rng = np.random.default_rng(seed)
    shape, n_classes = tuple(rng.integers(1, 30, 2)), int(rng.integers(2, 12))
    stored = rng.uniform(1, 255, shape).astype(encoding.dtype)
    low, high = encoding.decode(np.array([30, 220], encoding.dtype))
    stored[rng.random(shape) < gaps] = encoding.fill
    values = encoding.decode(stored)
    windows = [BandWindow(0, size, float(low), 509 / float(high - low)) for size in (3, 9)]
    every = [
        TextureTable(w, statistic, np.arange(1, 256), rng.integers(-9, 9, (255, n_classes)) / 4)
        for w in windows
        for statistic in STATISTICS
    ]
    tables = [every[at] for at in rng.permutation(4)[: rng.integers(1, 5)]]
    codes = {window: numpy_codes(values, window) for window in windows}
    expected = sum(t.by_code[codes[t.window][..., STATISTICS.index(t.statistic)]] for t in tables)

    top, left = rng.integers(shape)
    bottom, right = rng.integers((top, left), shape) + 1
    y, x = max(top - 4, 0), max(left - 4, 0)
    texture = CompiledTexture.of(tables, [encoding]).over([stored[y : bottom + 4, x : right + 4]])
    scratch = kernels.texture_scratch(texture, right - left)
    for row in range(top, bottom):
        scores = np.zeros((n_classes, right - left), np.float32)
        kernels.add_texture(texture, row - y, left - x, row == top, scratch, scores)
        np.testing.assert_array_equal(scores.T, expected[row, left:right])

    rows, columns = rng.integers(shape, size=(5, 2)).T.copy()
    needed, starts = squares_around(rows, columns, 5, *shape)
    for w in windows:
        found = kernels.codes_around(values.take(needed), needed >= 0, starts, w.size, *w.scale)
        np.testing.assert_array_equal(found, codes[w][rows, columns])


@pytest.fixture(scope="module")
def scene():
    """Two classes hold the same two values, one in specks and one in blocks."""
    rng, coords = (
        np.random.default_rng(0),
        xr_coords(
            GeoBox.from_bbox((600_000, 3_900_000, 602_880, 3_902_880), "EPSG:32617", resolution=30)
        ),
    )
    labels = np.kron(np.indices((2, 2)).sum(axis=0) % 2, np.ones((48, 48), int))
    blocks = np.kron(np.indices((16, 16)).sum(axis=0) % 2, np.ones((6, 6)))
    specks = np.indices(labels.shape).sum(axis=0) % 2
    red = 0.1 + 0.2 * np.where(labels, blocks, specks) + rng.normal(0, 0.01, labels.shape)
    red[40:44, 10:30] = np.nan
    bands = {"red": red, "nir08": rng.normal(0.3, 0.01, labels.shape)}
    cube = xr.Dataset({k: (("y", "x"), v.astype(np.float32)) for k, v in bands.items()}, coords)
    labels = xr.DataArray(labels + 1, coords, ("y", "x"))
    return cube, labels, stormgrid.train(cube, labels, samples=2000, context=3)


def test_texture_tells_apart_what_values_cannot_and_noise_is_dropped(scene):
    cube, labels, model = scene
    plain = stormgrid.train(cube, labels, samples=2000, context=3, texture=False)
    assert not plain.context.texture
    assert plain.to_dict()["format_version"] == 1
    assert plain.accuracy["overall_accuracy"] < 0.65
    mapped = (stormgrid.classify(cube, model).land_use == labels).mean()
    assert mapped > 0.8
    assert model.accuracy["overall_accuracy"] == pytest.approx(float(mapped), abs=0.04)
    assert len(model.context.texture) < 4


def test_the_map_is_the_same_in_any_chunks_and_from_the_saved_model(scene, tmp_path):
    cube, _, model = scene
    model.save(tmp_path / "model.json")
    loaded = stormgrid.load_model(tmp_path / "model.json")
    whole = stormgrid.classify(cube, model).compute()
    xr.testing.assert_equal(stormgrid.classify(cube.chunk(y=37, x=41), loaded).compute(), whole)


@pytest.mark.parametrize("damage", [{"input": 2}, {"size": 11}, {"breaks": [0]}, {"gain": 0}])
def test_a_damaged_table_is_refused(scene, tmp_path, damage):
    document = scene[2].to_dict()
    document["context"]["texture"][0] |= damage
    (tmp_path / "model.json").write_text(json.dumps(document))
    with pytest.raises(InputError, match="its texture"):
        stormgrid.load_model(tmp_path / "model.json")


@pytest.mark.parametrize(("site_pixels", "widest"), [(1, 5), (4, 9), (10, 21), (300, 21)])
def test_larger_training_sites_admit_wider_windows(site_pixels, widest):
    assert max(map(max, window_candidates(True, 30, site_pixels))) == widest
