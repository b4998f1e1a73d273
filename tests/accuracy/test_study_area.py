"""`assess` and `compare` count only what lies inside a run's watersheds."""

import shutil
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

import stormgrid
from stormgrid.commands.assess import reference
from tests.synthetic import TRANSFORM, Town, layer, pixel_box, write_raster

TRIANGLE = shapely.Polygon([TRANSFORM @ xy for xy in [(0, 0), (119.7, 0), (0, 95.2)]])
ROWS, COLUMNS = np.indices(Town.shape)
X, Y = TRANSFORM @ (COLUMNS + 0.5, ROWS + 0.5)
INSIDE = shapely.contains_xy(TRIANGLE, X, Y)
MAPPED = np.where(ROWS < 30, 22, 41).astype(np.uint8)
MAPPED[70:, 70:] = 11  # a lake outside the triangle, in a tile that it touches
MAPPED[60:64, 60:64] = 11


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    town = Town(tmp_path_factory.mktemp("triangle"))
    write_raster(town.labels, MAPPED)
    nested = pixel_box(3.3, 3.3, 20.4, 40.4)
    layer([TRIANGLE, nested], name=["all", "part"]).to_file(town.basins)
    result = stormgrid.run(town.map_pipeline(), progress=False)
    assert (town.mosaic().land_use == 11).any()
    return result


@pytest.mark.parametrize(("store", "chunk"), [("", 1024), ("mosaic.zarr", 40)])
def test_areas_and_the_matrix(run, tmp_path, monkeypatch, store, chunk):
    monkeypatch.setattr(reference, "_CHUNKS", (chunk, chunk))
    wrong_outside = write_raster(tmp_path / "true.tif", np.where(INSIDE, MAPPED, np.uint8(82)))
    figures = stormgrid.assess(run.path / store, wrong_outside)
    assert (figures["classes"], figures["warnings"]) == ([22, 41], [])
    counts = [(MAPPED[INSIDE] == code).sum() for code in (22, 41)]
    assert figures["matrix"] == np.diag(counts).tolist()
    bands = [pixel_box(0, 0, 120, 30), pixel_box(0, 30, 120, 96)]
    on_map_ha = shapely.area(shapely.intersection(bands, TRIANGLE)) / 10_000
    areas_ha = figures["areas"]["mapped_area"]
    assert areas_ha == pytest.approx(on_map_ha, rel=5e-4)  # UTM's scale is not quite 1
    assert sum(areas_ha) == pytest.approx(run.totals.mapped_ha[0], rel=1e-6)


def test_sample_points(run, tmp_path):
    drawn = stormgrid.assess(run, sample=300, out=tmp_path / "points.gpkg")
    points = gpd.read_file(drawn["output"])
    assert (len(points), list(drawn["strata"])) == (300, ["22", "41"])
    assert points.within(TRIANGLE).all()


def test_a_sample_that_reaches_outside_is_still_random_inside(run, tmp_path):
    stormgrid.assess(run.path.parent / "labels.tif", sample=200, out=tmp_path / "points.gpkg")
    points = gpd.read_file(tmp_path / "points.gpkg").cx[: X.max() - 60, :]
    figures = stormgrid.assess(run, points.assign(reference=points.stratum))
    n_inside = points.within(TRIANGLE).sum()
    assert (np.sum(figures["matrix"]), figures["areas"]["caveat"]) == (n_inside, None)
    assert f"{len(points) - n_inside} pixels outside" in figures["warnings"][0]
    with pytest.raises(stormgrid.InputError, match="only outside the run's watersheds"):
        stormgrid.assess(run, layer([pixel_box(70, 70, 80, 80)], use=[11]))


def test_a_mosaic_without_its_watersheds_says_so(run, tmp_path):
    alone = shutil.copytree(run.path / "mosaic.zarr", tmp_path / "mosaic.zarr")
    figures = stormgrid.assess(alone, run.path.parent / "labels.tif")
    assert figures["classes"] == [11, 22, 41]
    assert "every mapped pixel counts" in figures["warnings"][0]


def test_a_class_that_only_touches_a_watershed(town):
    write_raster(town.labels, np.where(COLUMNS < 10, 22, 11).astype(np.uint8))
    layer([pixel_box(0, 0, 10.2, 10)], name=["box"]).to_file(town.basins)
    figures = stormgrid.assess(stormgrid.run(town.map_pipeline()), town.labels)
    assert figures["matrix"] == [[100]]
    assert "11 only touches the watersheds, on 0.18 ha" in figures["warnings"][0]


def test_a_folder_of_the_first_release(town):
    released = Path(__file__).parents[1] / "compatibility/format-1-runs/out"
    areas = stormgrid.assess(released, town.labels)["areas"]
    watersheds = gpd.read_file(released / "watersheds.gpkg")
    assert watersheds.union_all().area == pytest.approx(watersheds.area.sum())
    assert sum(areas["mapped_area"]) == pytest.approx(watersheds.mapped_ha.sum(), rel=1e-5)


def test_a_comparison_counts_what_is_inside_both_runs(run, town):
    write_raster(town.labels, MAPPED)
    halves = stormgrid.run(town.map_pipeline())
    inside = run.totals.iloc[0]
    change = stormgrid.compare(halves, run, town.folder / "change")
    assert change["compared_ha"] == pytest.approx(inside.mapped_ha, rel=1e-5)
    assert change["TSS_kg_after"] == pytest.approx(inside.TSS_kg, rel=1e-5)
    assert change["coverage"] == pytest.approx(TRIANGLE.area / (120 * 96 * 900), rel=1e-4)
    assert change["low_coverage"] is True
    outlines = halves.totals.geometry
    expected = outlines.intersection(TRIANGLE).area / outlines.area
    per_watershed = pd.read_csv(town.folder / "change/changes.csv")
    assert per_watershed.coverage.tolist() == pytest.approx(expected.tolist(), rel=1e-4)

    layer([pixel_box(70, 70, 80, 80)], name=["lake"]).to_file(town.basins)
    with pytest.raises(stormgrid.InputError, match="do not overlap"):
        stormgrid.compare(stormgrid.run(town.map_pipeline()), run, town.folder / "change")
