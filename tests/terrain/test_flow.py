"""Directions, the coast, and the mass that reaches the outlets, on synthetic ground."""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pytest
import shapely
from affine import Affine
from hypothesis import given, settings
from hypothesis import strategies as st
from odc.geo.geobox import GeoBox
from odc.geo.xr import xr_zeros

from stormgrid.errors import InputError
from stormgrid.grid.ground import pixel_areas_m2
from stormgrid.grid.windows import whole
from stormgrid.io.layers.layer import Layer
from stormgrid.io.layers.open import open_band
from stormgrid.terrain.directions import flow_from_codes, flow_from_heights
from stormgrid.terrain.inputs import Surface, metres_in, read_heights_m
from stormgrid.terrain.kernels import D8_CODES, descend, share_out
from stormgrid.terrain.routing import Accumulated
from stormgrid.terrain.transfer import transfer


def utm(shape, size=30):
    return GeoBox(shape, Affine(size, 0, 700_000, 0, -size, 4_000_000), "EPSG:32617")


def cone():
    """An island of radius 12 cells, with 0 all round."""
    return np.maximum(60 - 5 * np.hypot(*np.ogrid[-15:16, -15:16]), 0).astype(np.float32)


def test_descent_equals_its_numpy_twin():
    heights = np.random.default_rng(0).random((9, 11), np.float32)
    heights[4, 4] = np.nan
    descend(heights, np.full(9, 30.0), np.full(9, 12.0), d8 := np.zeros((9, 11), np.uint8))
    around = np.lib.stride_tricks.sliding_window_view(
        np.pad(heights, 1, constant_values=np.nan), (3, 3)
    )
    distances = np.maximum(np.hypot([[30], [0], [30]], [12, 0, 12]), 1)
    slopes = np.nan_to_num((heights[..., None, None] - around) / distances).reshape(9, 11, 9)
    assert (d8 == np.where(slopes.max(-1) > 0, D8_CODES.ravel()[slopes.argmax(-1)], 0)).all()


def test_shares_equal_the_overlaps_of_polygons():
    turn = Affine.translation(1, -1) @ Affine.rotation(25) @ Affine.scale(1.3)
    x, y = turn @ tuple(np.meshgrid(np.arange(5.0), np.arange(5.0)))
    amounts = np.random.default_rng(0).random((1, 4, 4))
    share_out(x, y, amounts, sums := np.full((1, 4, 4), np.nan), covered := np.zeros((4, 4)))
    cells = np.array([shapely.box(c, r, c + 1, r + 1) for r, c in np.ndindex(4, 4)])
    pixels = shapely.transform(cells, lambda *xy: turn @ xy, interleaved=False)
    overlaps = shapely.area(shapely.intersection(cells[:, None], pixels))
    assert covered.ravel() == pytest.approx(overlaps.sum(1))
    assert np.nan_to_num(sums.ravel()) == pytest.approx(overlaps @ amounts.ravel() / 1.3**2)


@pytest.mark.parametrize("size", [7, 31, 100])
def test_an_even_load_stays_even_on_another_grid(size):
    grid = utm((12, 12))
    source = GeoBox.from_geopolygon(grid.extent.buffer(200).to_crs("EPSG:5070"), size)
    sums, covered = transfer(
        lambda window: pixel_areas_m2(source, window)[None], 1, source, grid, whole(grid)
    )
    assert sums[0] == pytest.approx(pixel_areas_m2(grid, whole(grid)), rel=1e-4)
    assert covered == pytest.approx(1)


@settings(max_examples=20, deadline=None)
@given(
    seed=st.integers(0, 2**32),
    size_m=st.floats(8, 120),
    crs=st.sampled_from(["EPSG:32617", "EPSG:5070", "EPSG:4326"]),
    step_m=st.sampled_from([0.001, 1, 20]),
)
def test_the_load_that_leaves_by_all_outlets_is_the_mosaic_s(seed, size_m, crs, step_m):
    rng, source = np.random.default_rng(seed), utm((9, 13))
    size = size_m / 1e5 if crs == "EPSG:4326" else size_m
    grid = GeoBox.from_geopolygon(source.extent.buffer(50).to_crs(crs), size)
    heights = 1 + np.round(rng.uniform(0, 60, grid.shape.yx) / step_m) * step_m
    amounts = np.where(rng.random((9, 13)) < 0.2, np.nan, rng.lognormal(0, 2, (2, 9, 13)))
    flow = flow_from_heights(heights.astype(np.float32), grid)
    with TemporaryDirectory() as folder:
        routed = Accumulated.of(flow, lambda w: amounts[:, *w], 2, source, Path(folder))
        sums, _ = routed.read(whole(grid))
    leaving = np.nansum(sums.reshape(2, -1)[:, flow.network.idxs_pit], 1)
    assert leaving == pytest.approx(np.nansum(amounts, (1, 2)), rel=1e-5)


@pytest.mark.parametrize("sea", [0, np.nan])
def test_an_island_is_whole(sea):
    flow = flow_from_heights(np.where(cone() > 0, cone(), np.float32(sea)), utm((31, 31)))
    assert (flow.is_land == (cone() > 0)).all()
    assert not flow.is_cut_off.any()


def test_a_coastal_plain_at_zero_is_land():
    is_land = np.hypot(*np.ogrid[-20:21, -20:21]) < 19
    heights = np.where(is_land, np.pad(cone(), 5), np.float32(np.nan))
    assert (flow_from_heights(heights, utm((41, 41))).is_land == is_land).all()


def test_heights_in_feet_become_metres():
    layer = Layer.of(xr_zeros(utm((2, 2)), "float32") + 100)
    dem = Surface(open_band(layer, "DEM"), "The DEM", None, metres_in("US survey foot", False))
    assert read_heights_m(dem, utm((2, 2))) == pytest.approx(30.48)


def test_a_gap_in_the_hills_flags_what_lies_below_it():
    heights = cone()
    heights[15, 18] = np.nan
    flow = flow_from_heights(heights, utm((31, 31)))
    assert flow.is_cut_off[15, 19:26].all()
    assert not flow.is_cut_off[:, :15].any()


def test_a_burned_stream_passes_under_an_embankment():
    rows, columns = np.mgrid[:12, :9]
    heights = (100 - rows + 0.2 * abs(columns - 4)).astype(np.float32)
    heights[6, 1:] += 10
    plain, burned = (
        flow_from_heights(heights.copy(), utm((12, 9)), stream).drained_ha[7, 4]
        for stream in (None, (columns == 4) & (rows > 0))
    )
    assert plain < 0.2 and burned > 1.5


@pytest.mark.parametrize("codes", [[1, 16], [1, 16, 0]])
def test_directions_that_loop_are_refused(codes):
    with pytest.raises(InputError, match="2 cells into a loop"):
        flow_from_codes(np.array([codes], np.uint8), utm((1, len(codes))))


def test_layers_routed_in_groups_are_as_if_routed_together(tmp_path, monkeypatch):
    rng, source = np.random.default_rng(0), utm((9, 13))
    grid = source.zoom_out(1.7)
    flow = flow_from_heights(rng.uniform(1, 60, grid.shape.yx).astype(np.float32), grid)
    amounts = np.where(rng.random((14, 9, 13)) < 0.03, np.nan, rng.lognormal(0, 2, (14, 9, 13)))

    def routed(at_once):
        monkeypatch.setattr("stormgrid.terrain.routing.LAYERS_AT_ONCE", at_once)
        sums = Accumulated.of(flow, lambda w: amounts[:, *w], 14, source, tmp_path)
        return *sums.read(whole(grid)), sums.landed

    for grouped, together in zip(routed(4), routed(14), strict=True):
        np.testing.assert_array_equal(grouped, together)
