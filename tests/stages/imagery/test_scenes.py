"""Runs on several scenes, and what they say about them."""

import numpy as np
import pystac
import pytest
import xarray as xr
from affine import Affine

import stormgrid
from stormgrid import InputError, StormgridError
from tests.stac_schemas import assert_valid_stac
from tests.synthetic import TRANSFORM, answer, cube_of, write_catalog, write_scene


def test_a_scene_cut_in_two_gives_the_same_map(town):
    stormgrid.run(town.pipeline())
    whole = town.mosaic()
    parts = [
        write_scene(
            town.folder, f"part{left}", {k: v[:, left : left + 75] for k, v in town.bands.items()},
            transform=TRANSFORM @ Affine.translation(left, 0),
        )
        for left in (45, 0)
    ]  # fmt: skip
    write_catalog(town.folder, parts)
    stormgrid.run(town.pipeline(output={"chunk": 50}))
    xr.testing.assert_equal(town.mosaic(), whole)


def test_each_date_range_is_a_set_of_inputs(town):
    """Pitfall 16: times keep their microseconds."""
    write_catalog(
        town.folder, [town.item, write_scene(town.folder, "b", town.bands, date="2020-12-01")]
    )
    starts = ["2020-05-01T17:37:26.656958", "2020-11-17T17:37:29"]
    stormgrid.run(town.pipeline(scenes={"dates": [f"{starts[0]}/2020-06", f"{starts[1]}/2021"]}))
    np.testing.assert_array_equal(
        xr.open_zarr(town.out / "cube.zarr").time, np.array(starts, "M8[ns]")
    )
    model = stormgrid.load_model(town.out / "model.json")
    assert len(model.inputs) == 12
    with pytest.raises(InputError, match="trained on 2 date ranges"):
        stormgrid.classify(stormgrid.load_cube(stormgrid.search(town.catalog)), model)


@pytest.mark.parametrize("damage", ["cut", "absent"])
def test_a_damaged_file_stops_the_run_unless_skipped(town, damage):
    """Pitfall 4."""
    stormgrid.run(town.pipeline())
    clean = town.mosaic()
    other = write_scene(
        town.folder, "other", {k: v // 2 for k, v in town.bands.items()}, date="2020-07-01"
    )
    write_catalog(town.folder, [town.item, other])
    red = town.folder / "other/red.tif"
    red.write_bytes(red.read_bytes()[:20_000]) if damage == "cut" else red.unlink()
    with pytest.raises(StormgridError, match=r"other/red\.tif"):
        stormgrid.run(town.pipeline(output={"chunk": 32}))
    stormgrid.run(town.pipeline(scenes={"skip_unreadable": True}, output={"chunk": 32}))
    xr.testing.assert_equal(town.mosaic(), clean)
    record = town.record()
    assert [skip["file"] for skip in record["skipped"]] == [str(red)]
    assert [scene["id"] for scene in record["scenes"]] == ["town"]
    assert "other" not in (town.out / "results.json").read_text()


@pytest.mark.parametrize(
    ("name", "convert", "reason"),
    [
        ("LC08_L2SP_016035_20200601_02_T1", lambda v: v, "raw counts, and the scenes hold surface"),
        ("floats", lambda v: np.float32(v / 1e5), "their units differ"),
        ("bytes", lambda v: np.uint8(v // 256), "their units differ"),
    ],
)
def test_a_model_refuses_another_kind_of_imagery(town, name, convert, reason):
    stormgrid.run(town.pipeline())
    write_catalog(
        town.folder,
        [write_scene(town.folder, name, {k: convert(v) for k, v in town.bands.items()})],
    )
    with pytest.raises(InputError, match=reason):
        stormgrid.run(town.pipeline(land_use={"labels": None, "model": "out/model.json"}))
    assert town.record()["complete"]
    cube = stormgrid.load_cube(stormgrid.search(town.catalog))
    with pytest.raises(InputError, match=reason):
        stormgrid.classify(cube, town.out / "model.json").load()


def test_the_results_are_valid_stac(town):
    stormgrid.run(town.pipeline())
    moved = town.out.rename(town.folder / "moved")
    for name in ("catalog.json", "collection.json", "results.json"):
        assert_valid_stac(moved / name)
    (item,) = pystac.Catalog.from_file(moved / "catalog.json").get_items()
    assert [each.id for each in item.get_collection().get_items()] == [item.id]
    assert item.get_single_link("derived_from").href == str(town.folder / "town.json")
    mosaic = item.assets["mosaic"]
    assert {"value": 11, "name": "open_water"} in mosaic.extra_fields["classification:classes"]
    assert "load" in xr.open_zarr(mosaic.get_absolute_href())
    item.make_asset_hrefs_absolute()
    xr.testing.assert_identical(
        xr.open_dataset(mosaic, engine="stac"), xr.open_zarr(moved / "mosaic.zarr")
    )


def test_a_dry_run_states_the_cost(town):
    record = stormgrid.run(town.pipeline(output={"chunk": 64}), dry_run=True).record
    assert (record["bytes_to_read"], record["tasks"]) == (96 * 120 * 6 * 2, 4 * 4)
    assert 1e8 < record["peak_memory_bytes"] < 1e9
    assert not town.out.exists()


def test_a_run_does_not_replace_an_index(town):
    answer(
        "index", town.folder / "town/red.tif", "--bands", "red", "--date", "2020", "-o", town.out
    )
    with pytest.raises(InputError, match="is a catalog of scenes"):
        stormgrid.run(town.pipeline(scenes={"catalog": "out/catalog.json"}))


def test_scaled_and_unscaled_scenes_do_not_mix(town):
    scaled = {"red": {"raster:bands": [{"scale": 1e-4}]}}
    with pytest.raises(InputError, match=r"town holds raw counts, and b holds scaled"):
        cube_of(town.item, write_scene(town.folder, "b", town.bands, fields=scaled))


def test_another_season_earns_a_warning(town):
    model = stormgrid.train(cube_of(town.item), town.labels, context=False)
    with pytest.warns(stormgrid.StormgridWarning, match="another season"):
        stormgrid.classify(
            cube_of(write_scene(town.folder, "b", town.bands, date="2021-01-01")), model
        )
