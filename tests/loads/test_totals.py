import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
from affine import Affine
from exactextract import exact_extract
from exactextract.raster import NumPyRasterSource
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy.ndimage import convolve

import stormgrid
from stormgrid import InputError, StormgridWarning
from stormgrid.loads.kernels import disc_sums
from stormgrid.zonal.kernels import coverage_fraction, ring_edges, zone_sums
from tests.synthetic import layer, on_grid, pixel_box

SIZE = 12


def random_shape(rng):
    """A ragged shape with holes that may leave the grid, sometimes with vertices on grid lines."""
    points = rng.uniform(-4, SIZE + 4, (8, 2))
    points = points.round() if rng.random() < 0.5 else points
    ragged = shapely.make_valid(shapely.Polygon(points), method="structure", keep_collapsed=False)
    return ragged.difference(shapely.Point(rng.uniform(0, SIZE, 2)).buffer(2))


def shapely_shares(shape):
    columns, rows = np.meshgrid(np.arange(SIZE), np.arange(SIZE))
    return shapely.area(
        shapely.intersection(shape, shapely.box(columns, rows, columns + 1, rows + 1))
    )


@given(seed=st.integers(0, 10**6))
def test_shares_match_shapely_and_exactextract(seed):
    shape = random_shape(np.random.default_rng(seed))
    found = coverage_fraction(ring_edges(np.array([shape]))[0], 0, 0, SIZE, SIZE)
    np.testing.assert_allclose(found, shapely_shares(shape), atol=1e-8)
    raster = NumPyRasterSource(found[::-1].copy(), 0, 0, SIZE, SIZE)
    feature = {"type": "Feature", "properties": {}, "geometry": shape.__geo_interface__}
    theirs = exact_extract(raster, feature, ["values", "coverage"])[0]["properties"]
    np.testing.assert_allclose(theirs["values"], theirs["coverage"], atol=1e-6)


@given(seed=st.integers(0, 10**6))
def test_sums_match_numpy(seed):
    rng = np.random.default_rng(seed)
    shapes = np.array([random_shape(rng) for _ in range(3)])
    areas, layers = rng.uniform(1, 2, (SIZE, SIZE)), rng.random((4, SIZE, SIZE), np.float32)
    classes = rng.integers(3, size=(SIZE, SIZE), dtype=np.uint32)
    shares = [shapely_shares(shape) for shape in shapes]
    weights = np.array(shares) * areas
    expected = np.einsum("zyx,yxc,qyx->zcq", weights, np.eye(3)[classes], [areas * 0 + 1, *layers])
    rows = zone_sums(*ring_edges(shapes), areas, classes, 3, layers[:1], layers[1:])
    found = np.zeros_like(expected)
    found[rows[:, 0].astype(int), rows[:, 1].astype(int)] = rows[:, 2:]
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-7)


def test_disc_sums_match_a_convolution():
    values, reaches = np.random.default_rng(0).integers(9, size=(7, 9)), np.array([0, 2, 3, 2, 0])
    disc = (np.abs(np.arange(-3, 4)) <= reaches[:, None]).astype(int)
    np.testing.assert_array_equal(
        disc_sums(values, np.tile(reaches, (7, 1))), convolve(values, disc, mode="constant")
    )


def forest_loads(shape=(10, 10), **place):
    return stormgrid.estimate_loads(on_grid(np.full(shape, 41), **place), "nlcd", 1000)


def test_small_outlying_and_masked_polygons_state_their_areas():
    """Pitfall 24."""
    codes = np.full((10, 10), 41)
    codes[8:] = 0
    loads = stormgrid.estimate_loads(on_grid(codes), "nlcd", 1000)
    shapes = {
        "pixel": pixel_box(2, 2, 3, 3),
        "ninth": pixel_box(2, 2, 2 + 1 / 3, 2 + 1 / 3),
        "half out": pixel_box(5, 0, 15, 10),
        "holed": pixel_box(0, 0, 4, 4).difference(pixel_box(1, 1, 3, 3)),
        "masked": pixel_box(0, 8, 10, 10),
        "away": pixel_box(50, 50, 60, 60),
    }
    with pytest.warns(StormgridWarning, match="'half out', 'masked', 'away'"):
        totals = stormgrid.watershed_totals(loads, layer(shapes.values(), name=list(shapes)))
    in_pixels = totals[["area_ha", "mapped_ha", "masked_ha", "outside_ha"]] / totals.area_ha[0]
    expected = [
        [1, 1, 0, 0],
        [1 / 9, 1 / 9, 0, 0],
        [100, 40, 10, 50],
        [12, 12, 0, 0],
        [20, 0, 20, 0],
        [100, 0, 0, 100],
    ]
    np.testing.assert_allclose(in_pixels, expected, rtol=1e-4, atol=1e-6)
    np.testing.assert_allclose(totals.coverage, [1, 1, 0.4, 1, 0, 0], rtol=1e-4)
    shares = totals.TSS_kg / totals.TSS_kg[0]
    np.testing.assert_allclose(shares, [1, 1 / 9, 40, 12, np.nan, np.nan], rtol=1e-4)


@pytest.mark.parametrize(
    ("crs", "transform"),
    [
        ("EPSG:2264", Affine(100, 0, 2_100_000, 0, -100, 740_000)),  # US survey feet
        ("EPSG:4326", Affine(0.0003, 0, 10, 0, -0.0002, 60)),
        ("EPSG:4326", Affine(0.25, 0, 170, 0, -0.25, -30)),
        ("EPSG:3857", Affine(30, 0, 1_000_000, 0, -30, 8_400_000)),
        ("EPSG:3857", Affine(5000, 0, 1_000_000, 0, -5000, 8_400_000)),
        ("EPSG:2154", Affine(0.02, 0, 650_000, 0, -0.02, 6_860_000)),
        ("EPSG:32617", Affine(30, 0, 200_000, 0, 30, -3_000_000)),  # south up
    ],
)
def test_areas_are_true_ground_areas(crs, transform):
    basin = layer([pixel_box(3.3, 2.1, 37.2, 28.9, transform)], crs)
    on_globe = basin.segmentize(abs(transform.a)).to_crs(4326)
    totals = stormgrid.watershed_totals(
        forest_loads((30, 40), crs=crs, transform=transform), on_globe
    )
    area_m2 = abs(pyproj.Geod(ellps="WGS84").geometry_area_perimeter(on_globe.iloc[0])[0])
    assert totals.area_ha[0] == pytest.approx(area_m2 / 1e4, rel=2e-4)
    assert totals.runoff_m3[0] == pytest.approx(area_m2 * 0.1, rel=2e-4)
    assert totals.coverage[0] == 1


@settings(max_examples=10)
@given(chunk=st.integers(9, 40))
@example(chunk=4)
def test_a_partition_adds_up_in_any_chunking(chunk):
    rng = np.random.default_rng(0)
    land_use = on_grid(rng.choice([11, 23, 41, 82], (30, 40)))
    extent = pixel_box(0, 0, 40, 30)
    seeds = shapely.multipoints(rng.uniform(extent.bounds[:2], extent.bounds[2:], (9, 2)))
    parts = shapely.intersection(shapely.voronoi_polygons(seeds, extend_to=extent).geoms, extent)
    loads = stormgrid.estimate_loads(land_use.chunk(chunk), "nlcd", 800)
    total = stormgrid.watershed_totals(
        stormgrid.estimate_loads(land_use, "nlcd", 800), layer([extent])
    )
    for basins in (layer(shapely.segmentize(parts, 0.3)), None):
        found = stormgrid.watershed_totals(loads, basins)
        assert found.TN_kg.sum() == pytest.approx(total.TN_kg[0], rel=1e-9)


def test_untidy_watersheds(tmp_path):
    a, b, c, d = pixel_box(0, 0, 4, 4).exterior.coords[:4]
    shapes = [shapely.force_3d(pixel_box(0, 0, 4, 4), 9), shapely.Polygon([a, c, b, d]), None]
    layer(shapes, HUC12=["030202", "030203", None]).to_file(tmp_path / "basins.shp.zip")
    with pytest.warns(StormgridWarning, match="repaired"):
        totals = stormgrid.watershed_totals(forest_loads(), tmp_path / "basins.shp.zip")
    assert totals.watershed.tolist() == ["030202", "030203", "unnamed 3"]
    assert totals.TSS_kg[1] == pytest.approx(totals.TSS_kg[0] / 2)
    assert pd.isna(totals.TSS_kg[2])


def test_a_file_of_several_layers_needs_one_named(tmp_path):
    for name in ("old", "new"):
        layer([pixel_box(0, 0, 4, 4)], name=[name]).to_file(tmp_path / "all.gpkg", layer=name)
    with pytest.raises(InputError, match="several layers"):
        stormgrid.watershed_totals(forest_loads(), tmp_path / "all.gpkg")
    totals = stormgrid.watershed_totals(forest_loads(), tmp_path / "all.gpkg", layer="new")
    assert totals.watershed.tolist() == ["new"]
