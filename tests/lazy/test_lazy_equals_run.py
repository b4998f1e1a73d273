"""The lazy functions give what `run` gives, since they wrap the same steps."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import stormgrid
from stormgrid.grid.encoding import FLOAT32
from stormgrid.io.zarr.schema import Total, Variable
from stormgrid.loads import layers
from tests.synthetic import Town, layer, on_grid, pixel_box

RULES = [
    {"name": "shore", "then": "woody_wetlands", "when": ["class is 41", "distance to 11 < 65"]},
    {"then": 24, "when": ["class is 22", "zoning is dense", "ndvi > -1"]},
]
TABLE = pd.DataFrame(
    {
        "code": [11, 22, 24, 41, 82, 90],
        "name": ["water", "housing", "downtown", "forest", "crops", "woody_wetlands"],
        "impervious": [0, 0.4, 0.9, 0, 0.05, 0],
        "is_connected": [0, 0, 1, 0, 0, 0],
        "TSS": [0, 120, 160, 40, 210, 10],
    }
)
LOADS = {"retention_radius_m": 70, "levels": {"TSS": [50, 300]}}
ZONING = layer([pixel_box(0, 0, 70, 50)], zone=["dense"])
SCENARIO = {
    "name": "growth",
    "steps": [
        {"polygons": layer([pixel_box(30.5, 20, 90, 70.25)]), "only": [82], "land_use": 22},
        {"only": [22], "practice": "wet_pond", "treated_share": 0.4},
    ],
}


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    return Town(tmp_path_factory.mktemp("lazy"))


def test_with_rules_and_a_scenario(town):
    zoning, derived = {"zoning": {"path": ZONING, "column": "zone"}}, ["level", "avoided_load"]
    training = {"method": "maximum_likelihood", "context": 3, "samples": 2000}
    rules = {"rules": RULES, "layers": zoning, "neighbour_rule": True}
    result = stormgrid.run(
        {
            "area": {"watersheds": town.basins},
            "scenes": {"catalog": town.catalog},
            "land_use": {"labels": town.labels, **training, **rules},
            "loads": {"coefficients": TABLE, "rainfall_mm": 900, **LOADS},
            "scenarios": [SCENARIO],
            "output": {"path": town.out, "chunk": 64, "layers": derived, "scenario": "growth"},
        },
        progress=False,
    )
    assert all(rule["changed_ha"] > 0 for rule in result.record["rules"])
    assert result.record["scenarios"][0]["TSS_kg_removed"] != 0

    cube = stormgrid.load_cube(stormgrid.search(town.catalog), chunk=50)
    first = stormgrid.classify(cube, stormgrid.train(cube, town.labels, **training))
    ruled = stormgrid.apply_rules(
        first, RULES, TABLE, cube=cube, layers=zoning, neighbour_rule=True
    )
    loads = stormgrid.estimate_loads(ruled, TABLE, 900, layers=derived, scenario=SCENARIO, **LOADS)
    loads = loads.assign(rule=ruled["rule"]).compute()
    xr.testing.assert_equal(loads, town.mosaic())
    totals = stormgrid.watershed_totals(loads, town.basins)
    pd.testing.assert_frame_equal(totals, result.totals, rtol=1e-6)


def test_a_new_layer_is_stored_and_totalled_by_both(town, monkeypatch):
    """Its one definition is all that it takes."""
    monkeypatch.setitem(layers.DERIVED, "rainfall", None)  # so that it is removed afterwards

    @layers.derived(Variable(FLOAT32, {"units": "mm"}, total=Total("rain_m3", "sum", 1e-3)))
    def rainfall(model, rows, arrays):
        return arrays["runoff"] + arrays["retained"]

    pipeline = town.map_pipeline(output={"path": "layer", "layers": ["rainfall"]})
    of_run = stormgrid.run(pipeline, progress=False).totals
    loads = stormgrid.estimate_loads(town.labels, "nlcd", 1000, layers=["rainfall"])
    for totals in (of_run, stormgrid.watershed_totals(loads, town.basins)):
        np.testing.assert_allclose(totals["rain_m3"], totals["area_ha"] * 10_000, rtol=1e-6)


def test_rules_need_the_cube_that_was_classified(town):
    cube = stormgrid.load_cube(stormgrid.search(town.catalog)).isel(x=slice(10))
    with pytest.raises(stormgrid.InputError, match="not on the grid of the land use"):
        stormgrid.apply_rules(town.labels, RULES[:1], "nlcd", cube=cube)
    with pytest.raises(stormgrid.InputError, match=r"no key 'than'.*'then'"):
        stormgrid.apply_rules(town.labels, [{"than": 22, "when": "class is 41"}], "nlcd")


@pytest.mark.parametrize("outlets", [None, layer([pixel_box(60, 40, 61, 41).centroid], name=["a"])])
def test_routing(town, tmp_path, outlets):
    rows, columns = np.indices(town.shape)
    dem = on_grid((200 - rows + abs(columns - 60)).astype("f4"))
    pipeline = {
        "area": {"watersheds": town.basins},
        "land_use": {"map": town.labels},
        "loads": {"coefficients": "nlcd", "storm_mm": 20},
        "terrain": {"dem": dem, "outlets": outlets},
        "output": {"path": tmp_path},
    }
    stormgrid.run(pipeline, progress=False)
    loads = stormgrid.estimate_loads(town.labels, "nlcd", storm_mm=20)
    routed = stormgrid.route_loads(loads, dem, outlets=outlets)
    stored = xr.open_zarr(tmp_path / "routed.zarr")
    xr.testing.assert_equal(routed, stored)
    assert routed["upstream_load"].attrs == stored["upstream_load"].attrs
    table = pd.read_csv(tmp_path / "outlets.csv")
    np.testing.assert_allclose([row["TSS_kg"] for row in routed.outlets], table["TSS_kg"], 1e-5)
    routed.to_netcdf(tmp_path / "routed.nc")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "routed.nc"), routed)
    with pytest.raises(stormgrid.InputError, match="Give a `dem`"):
        stormgrid.route_loads(loads)
