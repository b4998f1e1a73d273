"""What scenarios treat and cost, and the land that is treated already."""

import numpy as np
import pandas as pd
import pytest
import shapely

import stormgrid
from stormgrid import InputError
from tests.synthetic import layer, pixel_box, write_raster

PAVED_HA_PER_PIXEL = 0.09 * 0.85


@pytest.fixture
def paved(town):
    write_raster(town.folder / "paved.tif", np.full(town.shape, 24, np.uint8))
    layer([pixel_box(40, 0, 50, 10), pixel_box(45, 0, 50, 10)]).to_file(town.folder / "site.gpkg")
    return town


def test_scenarios_say_what_they_treat_and_cost(paved):
    pond = {"polygons": "site.gpkg", "practice": "wet_pond", "treated_share": 0.5}
    sweep = {"polygons": "site.gpkg", "removal": {"TSS": 0.1}}
    park = {"polygons": "site.gpkg", "land_use": 41}
    steps = {
        "pond": [pond],
        "series": [pond, sweep | {"cost_per_ha": "$1,000"}],
        "unpriced": [sweep],
        "park": [park | {"cost_per_ha": 100}],
        "unpriced park": [park],
    }
    scenarios = [{"name": name, "steps": each} for name, each in steps.items()]
    result = stormgrid.run(
        paved.map_pipeline("paved.tif", scenarios=scenarios, output={"chunk": 48})
    )
    found = pd.read_csv(paved.out / "scenarios.csv").set_index(["watershed", "scenario"])
    west, site_ha = found.loc["west"], 100 * PAVED_HA_PER_PIXEL
    ponds = site_ha / 2 * 61_700
    np.testing.assert_allclose(west.treated_ha, [site_ha / 2, site_ha, site_ha, 0, 0], rtol=2e-3)
    np.testing.assert_allclose(
        west.cost, [ponds, ponds + 1_000 * site_ha, np.nan, 900, np.nan], rtol=2e-3
    )
    assert west.TSS_removed_share["pond"] == pytest.approx(0.84 * 50 / (50.5 * 96), rel=1e-3)
    assert np.isnan(west.BOD_removed_share["pond"])
    assert (found.loc["east", ["treated_ha", "cost", "TSS_removed_share"]] == 0).all(axis=None)
    overall = result.record["scenarios"]
    assert overall[0]["TSS_removed_share"] == pytest.approx(0.84 * 50 / (120 * 96), rel=1e-3)
    assert overall[0]["cost"] == pytest.approx(ponds, rel=2e-3)
    assert overall[2]["cost"] is None


def test_a_negative_cost(paved):
    scenarios = [{"name": "a", "steps": [{"practice": "wet_pond", "cost_per_ha": -5}]}]
    with pytest.raises(InputError, match="cost of 0 or more"):
        stormgrid.run(paved.map_pipeline("paved.tif", scenarios=scenarios))


def test_existing_facilities_and_the_applied_scenario_count_once(paved):
    bow_tie = shapely.Polygon(np.array(pixel_box(60, 0, 70, 10).exterior.coords)[[0, 1, 3, 2]])
    shapes = [pixel_box(45, 0, 50, 20), pixel_box(45, 5, 50, 15), bow_tie]
    layer(shapes).to_crs("ESRI:102719").to_file(paved.folder / "drained.gpkg")  # in US feet
    pond = {"polygons": "site.gpkg", "practice": "wet_pond", "treated_share": 0.5}
    result = stormgrid.run(
        paved.map_pipeline(
            "paved.tif",
            scenarios=[{"name": "built", "steps": [pond]}],
            priorities={
                "pollutant": "TSS",
                "budget": 1e12,
                "treatable_share": 1,
                "existing": "drained.gpkg",
            },
            output={"chunk": 48, "scenario": "built"},
        )
    )
    west, east = 100 + 50 / 2, 50  # pixels
    treated = result.record["already_treated"]
    assert treated["impervious_ha"] == pytest.approx((west + east) * PAVED_HA_PER_PIXEL, rel=2e-3)
    assert treated["impervious_share"] == pytest.approx((west + east) / (96 * 120), rel=1e-3)
    planned = pd.read_csv(paved.out / "priorities.csv").groupby("watershed").treated_ha.sum()
    whole = result.totals.set_index("watershed").eval("impervious * mapped_ha")
    left_out = (whole - planned)[["west", "east"]]
    np.testing.assert_allclose(left_out, np.array([west, east]) * PAVED_HA_PER_PIXEL, rtol=5e-3)


def test_facilities_as_points_are_refused(paved):
    layer([pixel_box(0, 0, 5, 5).centroid]).to_file(paved.folder / "ponds.gpkg")
    priorities = {"pollutant": "TSS", "budget": 1e6, "existing": "ponds.gpkg"}
    with pytest.raises(InputError, match=r"existing drainage areas.*no polygon"):
        stormgrid.run(paved.map_pipeline("paved.tif", priorities=priorities))
