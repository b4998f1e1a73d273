import numpy as np
import pytest
import shapely
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import stormgrid
from stormgrid import InputError, StormgridWarning
from stormgrid.landuse.rules.apply import neighbour_rule
from tests.synthetic import TRANSFORM, Town, layer, pixel_box, write_raster


def rule(then, *when, name=None):
    return {"then": then, "when": list(when), "name": name or str(then)}


def test_stefanovs_two_hypotheses(town):
    """Pixels: xeric; in a water right; smooth; mesic to recode; rough; without texture."""
    write_raster(town.folder / "first.tif", np.uint8([[1, 1, 1, 2, 2, 2]]))
    write_raster(town.folder / "texture.tif", np.float32([[10, 20, 9, 9, 10, np.nan]]))
    layer([pixel_box(1, 0, 2, 1)]).to_file(town.folder / "rights.gpkg")
    layer([pixel_box(3, 0, 6, 1)]).to_file(town.folder / "dedicated.gpkg")
    land_use = {
        "classes": {"1": 22, "2": 23, "undisturbed": "shrub_scrub"},
        "layers": {
            "texture": "texture.tif",
            "water rights": "rights.gpkg",
            "dedicated": "dedicated.gpkg",
        },
        "rules": [
            rule(
                1,
                "class is 1",
                "outside water rights",
                "outside dedicated",
                "texture >= 10",
                name="xeric",
            ),
            rule("undisturbed", "class is 2", "inside dedicated", "texture < 10"),
            rule(2, "class is undisturbed", name="idle"),
        ],
    }
    with pytest.warns(StormgridWarning, match="'idle' never fired"):
        record = stormgrid.run(town.map_pipeline("first.tif", area=None, land_use=land_use)).record
    assert town.mosaic().land_use.values.tolist() == [[1, 1, 1, 52, 2, 2]]
    assert town.mosaic().rule.values.tolist() == [[0, 0, 0, 2, 0, 0]]
    assert [found["pixels_matched"] for found in record["rules"]] == [1, 1, 0]
    assert [found["changed_ha"] for found in record["rules"]] == pytest.approx(
        [0, 0.09, 0], rel=1e-3
    )


def test_the_buffer_rule_and_the_first_match(town):
    write_raster(town.folder / "shore.tif", np.uint8([[11] + [24] * 8]))
    rules = [
        rule(31, "class is 24", "distance to open_water <= 150"),
        rule(21, "distance to 11 <= 180 m", "class is not 11"),
    ]
    stormgrid.run(town.map_pipeline("shore.tif", area=None, land_use={"rules": rules}))
    assert town.mosaic().land_use.values.tolist() == [[11, 31, 31, 31, 31, 31, 21, 24, 24]]


@given(seed=st.integers(0, 999))
def test_the_neighbour_rule_matches_a_plain_loop(seed):
    classes = np.random.default_rng(seed).integers(4, size=(6, 7), dtype=np.uint16)
    padded, expected = np.pad(classes, 1, constant_values=3), classes.copy()
    for (row, column), own in np.ndenumerate(classes):
        around = padded[row : row + 3, column : column + 3].ravel()
        votes = np.bincount(around, minlength=4)[:3]
        if own < 3 and (around[1::2] == own).sum() < 3 and votes[own] < votes.max():
            expected[row, column] = votes.argmax()
    np.testing.assert_array_equal(neighbour_rule(classes, 3), expected)


@pytest.fixture(scope="module")
def ruled(tmp_path_factory):
    town = Town(tmp_path_factory.mktemp("ruled"))
    layer([shapely.LineString([TRANSFORM @ (-3, 10.2), TRANSFORM @ (110.4, 99)])]).to_file(
        town.folder / "road.gpkg"
    )
    layer([pixel_box(0, 0, 60, 50), pixel_box(60, 0, 99, 50)], zone=["R-1", "C"]).to_file(
        town.folder / "zones.gpkg"
    )
    town.land_use = {
        "context": False,
        "inputs": ["red", "blue"],
        "neighbour_rule": True,
        "layers": {"road": "road.gpkg", "zoning": {"path": "zones.gpkg", "column": "zone"}},
        "rules": [
            rule(24, "distance to road < 70"),
            rule(
                90,
                ["class is 41", "distance to 11 <= 130"],
                ["zoning is r-1", "confidence < 0.5", "ndvi > 0", "variance > 1"],
            ),
        ],
    }
    town.result = stormgrid.run(town.pipeline(land_use=town.land_use))
    return town


@settings(max_examples=3)
@given(chunk=st.integers(17, 70))
def test_chunk_size_changes_no_rule(ruled, chunk):
    again = stormgrid.run(
        ruled.pipeline(land_use=ruled.land_use, output={"path": "again", "chunk": chunk})
    )
    xr.testing.assert_equal(xr.open_zarr(again.path / "mosaic.zarr", chunks=None), ruled.mosaic())
    assert again.record["reference"] == ruled.result.record["reference"]


def test_accuracy_before_and_after(ruled):
    mosaic, record = ruled.mosaic(), ruled.result.record
    agreement = (mosaic.land_use == ruled.truth).sum() / mosaic.land_use.count()
    assert record["reference"]["after_rules"]["overall_accuracy"] == pytest.approx(agreement)
    assert record["reference"]["before_rules"]["overall_accuracy"] > agreement
    assert set(np.unique(mosaic.rule.fillna(0))) == {0, 1, 2, 3}
    assert mosaic.confidence.where(mosaic.rule > 0).count() == 0


@pytest.mark.parametrize(
    ("then", "condition", "message"),
    [
        ("open_watr", "class is 22", "Did you mean 'open_water'"),
        (11, "class is deciduous_forst", "Did you mean 'deciduous_forest'"),
        (11, "inside zonning", "Did you mean 'zoning'"),
        (11, "ndiv > 0", "Did you mean 'ndvi'"),
        (11, "zoning is R-2", "Did you mean 'R-1'"),
        (11, "distance to road < 9e9", "100 pixels"),
        (11, "__import__('os')", "not understood"),
    ],
)
def test_mistakes_are_found_while_planning(ruled, then, condition, message):
    with pytest.raises(InputError, match=message):
        stormgrid.run(
            ruled.pipeline(land_use=ruled.land_use | {"rules": [rule(then, condition)]}),
            dry_run=True,
        )


@pytest.mark.parametrize("zones", [["Mixed or Commercial", "R-1"], [1, 2]])
def test_ground_outside_a_layer_has_no_value(town, zones):
    write_raster(town.folder / "row.tif", np.uint8([[41, 41, 41]]))
    layer([pixel_box(0, 0, 1, 1), pixel_box(1, 0, 2, 1)], zone=zones).to_file(
        town.folder / "z.gpkg"
    )
    land_use = {
        "layers": {"z": {"path": "z.gpkg", "column": "zone"}},
        "rules": [rule(22, f"z is not {zones[0]}")],
    }
    stormgrid.run(town.map_pipeline("row.tif", area=None, land_use=land_use))
    assert town.mosaic().land_use.values.tolist() == [[41, 22, 41]]
