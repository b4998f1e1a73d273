"""A layer that is too large for the client gives the results that it would if it were small."""

import json
import pickle
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from affine import Affine
from odc.geo.crs import CRS
from odc.geo.geobox import GeoBox

import stormgrid
from stormgrid.errors import StormgridWarning
from stormgrid.grid import packed_outlines
from stormgrid.grid.shapes import boxes_to_pixels, shapes_to_pixels
from stormgrid.io import vector_batches
from stormgrid.loads import intervals
from stormgrid.zonal import staged, zones
from tests.synthetic import layer, pixel_box

pytestmark = pytest.mark.filterwarnings("ignore::stormgrid.errors.StormgridWarning")


def count_as_large(monkeypatch):
    """Any layer is then spooled, and is read, staged and summed a few outlines at a time."""
    monkeypatch.setattr(packed_outlines, "LARGE_BYTES", 0)
    monkeypatch.setattr(packed_outlines, "_WIDE_PIXELS", 40)
    monkeypatch.setattr(vector_batches, "_FEATURES_AT_ONCE", 5)
    monkeypatch.setattr(intervals, "_DRAWN_AT_ONCE", 1_000)
    for module, name in (
        (packed_outlines, "BATCH_BYTES"),
        (zones, "BATCH_BYTES"),
        (staged, "PAGE_BYTES"),
    ):
        monkeypatch.setattr(module, name, 4_000)


def discs(radius_m=170):
    """16 pixels apart. The last row and column leave a map of 56 pixels a side."""
    corners = [(left, top) for top in range(0, 64, 16) for left in range(0, 64, 16)]
    return [pixel_box(x, y, x + 14, y + 14).centroid.buffer(radius_m) for x, y in corners]


def write_inputs(place, shapes, name="sheds.gpkg", side=56, **columns):
    codes = np.array([22, 24, 41, 82], np.uint8)
    place.raster("map.tif", np.random.default_rng(0).choice(codes, (side, side)))
    names = [f"W{at}" for at in range(len(shapes))]
    layer(shapes, name=names, **columns).to_crs(4326).to_file(place.folder / name)
    return {
        "area": {"watersheds": name},
        "land_use": {"map": "map.tif", "legend": "nlcd"},
        "loads": {"coefficients": "nsqd"},
        "output": {"chunk": 16},
    }


def assert_same_tables(place, small, large):
    assert large.record["grid"] == small.record["grid"]
    assert large.record["warnings"] == small.record["warnings"]
    for key in ("mapped_pixels", "area_ha", "outside_ha", "TSS_kg", "TSS_kg_high"):
        assert large.record[key] == pytest.approx(small.record[key], rel=1e-6)
    for path in small.path.glob("*.csv"):
        pd.testing.assert_frame_equal(place.table(path.name, "large"), pd.read_csv(path), rtol=1e-9)


@pytest.mark.parametrize("name", ["sheds.gpkg", "sheds.geojson", "sheds.shp.zip"])
def test_totals_and_outlines_are_those_of_a_small_layer(place, monkeypatch, name):
    bow_tie = shapely.Polygon(np.array(pixel_box(2, 2, 9, 9).exterior.coords)[[0, 2, 1, 3]])
    beyond, wide = pixel_box(90, 90, 95, 95), pixel_box(3, 20, 70, 23)
    islet, pond = pixel_box(30, 2, 30.05, 2.05), pixel_box(20, 30, 20.05, 30.05)
    with_specks = pixel_box(10, 10, 50, 50).difference(pond).union(islet)
    sections = write_inputs(place, [*discs(300), bow_tie, None, beyond, wide, with_specks], name)
    small = place.run("small", **sections)
    count_as_large(monkeypatch)
    with pytest.warns(StormgridWarning, match="1 invalid shapes"):
        large = place.run("large", **sections)

    assert_same_tables(place, small, large)
    assert not isinstance(vars(large)["totals"], gpd.GeoDataFrame), "no outline is read yet"
    assert not (small.path / "watersheds.parquet").exists()
    assert not (large.path / ".stormgrid/outlines").exists()
    for found in (
        pickle.loads(pickle.dumps(large)).totals,  # noqa: S301
        large.totals,
        gpd.read_file(large.path / "watersheds.gpkg"),
        gpd.read_parquet(large.path / "watersheds.parquet"),
    ):
        assert found.crs == small.totals.crs
        assert found.geometry.geom_equals_exact(small.totals.geometry, 0).all()
        assert list(found.columns) == list(small.totals.columns)
        np.testing.assert_array_equal(found.TSS_kg, small.totals.TSS_kg)


def test_links_samples_plans_and_comparisons_work_on_a_large_layer(place, monkeypatch):
    sections = write_inputs(place, discs(), side=80, to=["", *(f"W{at // 2}" for at in range(15))])
    sections["area"]["downstream_column"] = "to"
    rows = [f"W{3 + 6 * (day % 2)},2020-05-0{day},{40 + 9 * day}" for day in range(1, 8)]
    samples = place.text("samples.csv", "\n".join(["watershed,date,TSS (mg/L)", *rows]))
    sections |= {"monitoring": {"samples": samples}, "priorities": {"budget": 100_000}}
    small = place.run("small", **sections)
    count_as_large(monkeypatch)
    large = place.run("large", **sections)

    assert_same_tables(place, small, large)
    compared = stormgrid.compare(small.path, large.path, out=place.folder / "both", progress=False)
    assert compared["compared_ha"] == pytest.approx(small.record["mapped_ha"])


def test_a_changed_outline_redoes_only_its_own_chunks(place, monkeypatch):
    count_as_large(monkeypatch)
    shapes = discs()
    place.run(**write_inputs(place, shapes))
    shapes[5] = shapes[5].buffer(-40)
    layer(shapes, name=[f"W{at}" for at in range(16)]).to_crs(4326).to_file(
        place.folder / "sheds.gpkg"
    )
    left_over = place.out / ".stormgrid/outlines" / f"{'0' * 32}.1.wkb"
    left_over.parent.mkdir()
    left_over.write_bytes(b"of a run that was killed")

    rerun = stormgrid.run(place.folder / "pipeline.toml", update=True, progress=False)
    fresh = place.run("fresh", **write_inputs(place, shapes))

    assert 1 <= rerun.record["computed_chunks"]["mosaic"] <= 4 < rerun.record["chunks"]
    pd.testing.assert_frame_equal(rerun.totals, fresh.totals)
    assert not left_over.exists()


def test_names_stay_with_their_outlines_when_a_database_has_an_index_of_names(tmp_path):
    path, names = tmp_path / "sheds.gpkg", list("dcba")
    layer(discs()[:4], name=names).to_file(path)
    with closing(sqlite3.connect(path)) as database:
        database.execute("CREATE INDEX by_name ON sheds (name)")
    read = zones.read_watersheds(path, None, None)
    assert dict(zip(read.names, read.outlines.shapes(), strict=True)) == dict(
        zip(names, discs(), strict=False)
    )
    assert read.names == names


@pytest.mark.parametrize("crs", ["EPSG:5070", "EPSG:32610", "EPSG:3413"])
def test_a_box_in_pixels_holds_its_outline(crs):
    rng, degrees = np.random.default_rng(0), CRS("EPSG:4326")
    corners = rng.uniform([-125, 25], [-70, 60], (200, 2))
    bounds = np.hstack([corners, corners + 10 ** rng.uniform(-4, 0.5, (200, 2))])
    grid = GeoBox((100, 100), Affine(30, 0, 0, 0, -30, 0), crs)
    exact = shapely.bounds(shapes_to_pixels(shapely.box(*bounds.T), degrees, grid))
    room = (boxes_to_pixels(bounds, degrees, grid) - exact) * [-1, -1, 1, 1]
    assert (room > 0).all()
    assert (room.max(axis=1) < 1 + 0.05 * (exact[:, 2:] - exact[:, :2]).max(axis=1)).all()


def test_a_large_layer_maps_the_same_tiles(monkeypatch):
    """They decide which labels a model learns from."""
    rng, grid = np.random.default_rng(0), GeoBox((3000, 4000), Affine.scale(30, -30), "EPSG:5070")
    centres = shapely.points(rng.uniform([-5e3, -95e3], [125e3, 5e3], (150, 2)))
    radii = 10 ** rng.uniform(2, 4.2, 150)
    rings = shapely.difference(
        *(shapely.buffer(centres, share * radii, quad_segs=100) for share in (1, 0.6))
    )
    frame = layer(rings, "EPSG:5070").to_crs(4326)

    def tiles():
        return zones.watershed_zones(zones.read_watersheds(frame, None, None), grid).tiles().tiles

    small = tiles()
    count_as_large(monkeypatch)
    assert 0.3 < small.mean() < 0.9
    np.testing.assert_array_equal(tiles(), small)


_MEASURED_RUN = """
import json, re, sys
from pathlib import Path
from distributed import Client
import stormgrid

with Client(sys.argv[2]) as client:
    record = stormgrid.run(sys.argv[1], client, progress=False).record
peak_kb = re.search(r"VmHWM:\\s*(\\d+)", Path("/proc/self/status").read_text())[1]
print(json.dumps(record | {"measured": int(peak_kb) * 1024}))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="peak memory is read from Linux's /proc")
def test_the_estimates_hold_for_a_large_layer_on_a_cluster(place):
    from distributed import Client, LocalCluster

    cells = [pixel_box(x, y, x + 4, y + 4) for x, y in 4 * np.indices((45, 45)).reshape(2, -1).T]
    sections = write_inputs(
        place, shapely.buffer(shapely.centroid(cells), 55, quad_segs=150), side=180
    )
    pipeline = place.pipeline(**sections | {"output": {"chunk": 64}})
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "memory_limit": 0}
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        command = [sys.executable, "-c", _MEASURED_RUN, pipeline, cluster.scheduler_address]
        record = json.loads(subprocess.check_output(command))
        (status,) = client.run(lambda: Path("/proc/self/status").read_text()).values()

    assert (place.out / "watersheds.parquet").exists()
    assert record["area_ha"] == pytest.approx(len(cells) * np.pi * 55**2 / 1e4, rel=2e-3)
    assert int(status.partition("VmHWM:")[2].split()[0]) * 1024 <= record["peak_memory_bytes"]
    assert record["measured"] <= record["client_memory_bytes"] <= 3 * record["measured"]
