import json

import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
import xarray as xr
from affine import Affine
from rasterio.enums import ColorInterp

import stormgrid
from stormgrid.engine.memory import IDLE_BYTES
from stormgrid.impervious import planes
from tests.synthetic import (
    LEFT,
    TOP,
    answer,
    command,
    item_for,
    layer,
    pixel_box,
    to_toml,
    write_catalog,
    write_raster,
)

METRE = Affine(1, 0, LEFT, 0, -1, TOP)
SHAPE = 120, 600  # two tiles across


class Street:
    """Grass, roofs, trees and paving in 20 m patches, at the corner of the test town."""

    def __init__(self, folder):
        rng, self.folder, self.out = np.random.default_rng(0), folder, folder / "out"
        self.labels = rng.integers(1, 5, (6, 30)).repeat(20, 0).repeat(20, 1).astype(np.uint8)
        colours = np.array(
            [
                [0] * 4,
                [170, 90, 80, 90],
                [90, 140, 70, 200],
                [130, 130, 135, 80],
                [60, 100, 60, 170],
            ]
        )
        noisy = colours.T[:, self.labels] + rng.normal(0, 14, (4, *SHAPE))
        self.image, self.truth = noisy.clip(1, 255).astype(np.uint8), np.isin(self.labels, [1, 3])
        self.image[:, :10, :10] = 0
        self.write("ortho.tif", self.image)
        self.write("known.tif", self.labels * (np.arange(600) < 400).astype(np.uint8))

    def write(self, name, values, transform=METRE):
        return write_raster(
            self.folder / name, values, 0, transform=transform, photometric="minisblack"
        )

    def pipeline(self, output=None, area=None, **keys):
        given = {"image": "ortho.tif", "labels": "known.tif", "classes": [1, 3], "samples": 2000}
        (path := self.folder / "street.toml").write_text(
            to_toml({"impervious": given | keys, "output": output, "area": area})
        )
        return path

    def run(self, client=None, **keys):
        self.record = stormgrid.map_impervious(self.pipeline(**keys), client).record
        return xr.open_zarr(self.out / "impervious.zarr").impervious.to_numpy()


@pytest.fixture
def street(tmp_path):
    return Street(tmp_path)


@pytest.mark.parametrize("method", ["combined", "objects"])
def test_it_maps_unlabelled_ground_and_keeps_gaps(street, method):
    mapped = street.run(method=method)
    assert (mapped == street.truth)[:, 400:].mean() > 0.97
    assert np.isnan(mapped).sum() == 100
    assert street.record["impervious"] == pytest.approx(np.nanmean(mapped), abs=1e-4)
    assert street.record["overall_accuracy"] > 0.95


def test_chunks_workers_and_tile_files_change_nothing(street, client):
    whole = street.run()
    for left in (0, 250, 500):
        street.write(
            f"tiles/{left}.TIF",
            street.image[..., left : left + 260],
            METRE @ Affine.translation(left, 0),
        )
    np.testing.assert_array_equal(street.run(client, image="tiles", output={"chunk": 100}), whole)
    items = [item_for(path.stem, {"image": path}) for path in (street.folder / "tiles").iterdir()]
    np.testing.assert_array_equal(
        street.run(image=write_catalog(street.folder / "stac", items)), whole
    )


def test_tiles_leave_no_seam(street, monkeypatch):
    tiled = street.run()
    monkeypatch.setattr("stormgrid.impervious.mapping.TILE", 2 * planes.TILE)
    street.out = street.folder / "one"
    at_seam = np.s_[:, planes.TILE - 8 : planes.TILE + 8]
    assert (street.run(output={"path": "one"}) == tiled)[at_seam].mean() > 0.995


def test_near_infrared_tagged_as_alpha_and_16_bits(street):
    with rasterio.open(street.folder / "ortho.tif", "r+") as file:
        file.colorinterp = ColorInterp.red, ColorInterp.green, ColorInterp.blue, ColorInterp.alpha
    street.run()
    assert "nir_over_red" in (street.out / ".stormgrid/impervious.json").read_text()
    street.write("deep.tif", street.image[2::-1].astype(np.uint16) * 40)
    assert (
        street.run(image="deep.tif", bands=["blue", "green", "red"]) == street.truth
    ).mean() > 0.97


def test_roads_are_burned_in_and_a_rerun_resumes(street):
    line = shapely.LineString([METRE @ (0, 50), METRE @ (600, 50)])
    layer([line], wide=[6]).to_crs(4326).to_file(street.folder / "roads.gpkg")
    plain = street.run(output={"chunk": 512})
    burned = street.run(roads="roads.gpkg", road_width_m="wide", output={"chunk": 512})
    plain[47:53] = 1
    np.testing.assert_array_equal(burned, plain)
    (street.out / "impervious.zarr/impervious/c/0/1").write_bytes(b"cut")
    np.testing.assert_array_equal(
        street.run(roads="roads.gpkg", road_width_m="wide", output={"chunk": 512}), plain
    )
    assert street.record["computed_chunks"] == {"impervious": 1}


def test_it_feeds_loads_in_the_same_folder_and_exports(street, town):
    layer([pixel_box(0, 0, 10, 4), pixel_box(10, 0, 30, 4)], name=["in", "part"]).to_file(
        town.basins
    )
    assert answer(
        "impervious", street.pipeline(area={"watersheds": "basins.gpkg"}), "--workers", 1
    )["complete"]
    assert pd.read_csv(street.out / "impervious.csv").coverage.round(2).tolist() == [1, 0.5]
    fine = xr.open_zarr(street.out / "impervious.zarr").impervious.to_numpy()
    stormgrid.run(town.map_pipeline(loads={"impervious": "out/impervious.zarr"}))
    expected = np.nanmean(fine.reshape(4, 30, 20, 30), axis=(1, 3))
    np.testing.assert_allclose(town.mosaic().impervious[:, :20], expected, atol=1e-6)
    assert json.loads((street.out / "impervious.json").read_text())["command"] == "impervious"
    street.run()
    assert (town.record()["command"], street.record["report"]) == ("run", "impervious.html")
    assert answer("export", street.out / "impervious.zarr")["files"][:2] == [
        "confidence.tif",
        "impervious.tif",
    ]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"image": "known.tif"}, "too few bands: 1"),
        ({"classes": [7]}, "no label is impervious"),
        ({"classes": [1, 2, 3, 4]}, "every label is impervious"),
        ({"bands": ["red", "green", "nir"]}, "each once"),
        ({"methods": "objects"}, "Did you mean 'method'"),
    ],
)
def test_bad_input(street, keys, message):
    result = command("impervious", street.pipeline(**keys))
    assert (result.exit_code, street.out.exists()) == (2, False)
    assert message in result.stderr


def test_on_a_real_orthophoto(shared, tmp_path):
    with rasterio.open(shared / "data/orthophoto/industrial_labels.tif") as file:
        labels, place = file.read(1), {"crs": file.crs, "transform": file.transform}
    known = (np.indices(labels.shape) // 128).sum(axis=0) % 2 == 0
    given = {
        "image": shared / "data/orthophoto/industrial_rgbn.tif",
        "bands": ["red", "green", "blue"],
        "labels": write_raster(tmp_path / "half.tif", labels * known, 0, **place),
        "classes": [1, 3],
    }
    stormgrid.map_impervious({"impervious": given, "output": {"path": tmp_path}})
    mapped = xr.open_zarr(tmp_path / "impervious.zarr").impervious.to_numpy()
    assert (mapped != np.isin(labels, [1, 3]))[~known].mean() < 0.068 * 2 / 3


@pytest.mark.parametrize("collar", [0, 255])
def test_an_untagged_collar_is_a_gap_and_other_files_are_no_tiles(street, collar):
    image = street.image.clip(1, 254)
    image[:, :, :30], image[0, 60:80, 100:120] = collar, collar
    write_raster(street.folder / "tiles/a.tif", image[:3], transform=METRE)
    street.write("tiles/known.tif", street.labels)
    with pytest.warns(stormgrid.StormgridWarning, match="corners"):
        mapped = street.run(image="tiles", labels="tiles/known.tif")
    assert (np.isnan(mapped) == (np.arange(600) < 30)).all()
    assert np.isfinite(street.run(image="tiles/a.tif", image_nodata=-1)).all()


def test_a_remote_photo_is_fetched_once(site):
    street = Street(site.folder)
    tiles = {"tiled": True, "blockxsize": 64, "blockysize": 64, "photometric": "minisblack"}
    photo = write_raster(site.folder / "ortho.tif", street.image, 0, transform=METRE, **tiles)
    street.run(image=f"{site.url}/ortho.tif")
    assert 0.9 < sum(site.reads) / photo.stat().st_size < 1.1


def test_a_dry_run_gives_tasks_bytes_and_memory(street):
    record = stormgrid.map_impervious(street.pipeline(), dry_run=True).record
    assert record["tasks"] > record["chunks"] > 0  # training has tasks too
    assert record["bytes_to_read"] > 0
    assert record["peak_memory_bytes"] > IDLE_BYTES + street.image.nbytes
