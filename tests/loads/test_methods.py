"""Runoff methods, levels and InVEST's inputs, against published figures."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from affine import Affine

import stormgrid
from stormgrid import InputError, StormgridWarning
from stormgrid.loads.coefficients import load_coefficients
from stormgrid.loads.levels import natural_breaks
from tests.synthetic import TRANSFORM, layer, on_grid, pixel_box, write_raster

INVEST = (
    "lucode,RC_A,rc_b,rc_c,rc_d,pe_a,pe_b,pe_c,pe_d,root_depth,is_connected,EMC_N\n"
    "1,0,.1,.2,.4,.3,.2,.1,0,9,0,2\n2,1,1,1,1,0,0,0,0,9,1,2\n"
)


def table(tmp_path, text):
    (tmp_path / "table.csv").write_text(text)
    return tmp_path / "table.csv"


@pytest.mark.parametrize(
    ("expected", "options", "within"),
    [
        ("invest-totals.csv", {}, 1e-3),
        ("invest-totals-adjusted.csv", {"retention_radius_m": 100}, 1e-2),
    ],
)
def test_puerto_rico_agrees_with_invest(shared, tmp_path, expected, options, within):
    data = shared / "data/puerto-rico"
    files = {
        "coefficients": "biophysical.csv",
        "rainfall_mm": "rainfall_mm.tif",
        "soil_groups": "soil_groups.tif",
    }
    loads = {
        key: data / name
        for key, name in (files | ({"roads": "roads.gpkg"} if options else {})).items()
    }
    pipeline = {
        "area": {"watersheds": data / "basins.gpkg"},
        "land_use": {"map": data / "land_cover.tif"},
        "loads": loads | options,
    }
    found = stormgrid.run(pipeline | {"output": {"path": tmp_path, "chunk": 200}}).totals
    theirs = pd.read_csv(data / expected).rename(columns={"retention_m3": "retained_m3"}).dropna()
    assert len(theirs) == len(found) - 1
    for column in theirs.columns[1:]:
        assert np.isfinite(found[column]).all()
        np.testing.assert_allclose(found[column][theirs.index], theirs[column], rtol=within)
    lazy = stormgrid.estimate_loads(data / "land_cover.tif", **loads, **options).runoff
    stored = xr.open_zarr(tmp_path / "mosaic.zarr").runoff[3:-3, 3:-3]
    # A run leaves out ground that is far from every basin.
    inside = (
        stored.copy(data=np.ones(stored.shape)).rio.clip(
            found.geometry, found.crs, all_touched=True, drop=False
        )
        == 1
    )
    lazy = lazy.sel(x=stored.x, y=stored.y, method="nearest").to_numpy()
    np.testing.assert_array_equal(lazy[inside], stored.to_numpy()[inside])


def test_an_invest_table_with_soils_stored_as_floats(tmp_path):
    soils = on_grid(np.float32([[1, 2, 4, np.nan]]))
    loads = stormgrid.estimate_loads(
        on_grid(np.ones((1, 4), int)),
        table(tmp_path, INVEST),
        1000,
        soil_groups=soils,
        layers=["avoided_load"],
    )
    np.testing.assert_allclose(loads.runoff, [[0, 100, 400, np.nan]], rtol=1e-6)
    np.testing.assert_allclose(loads.percolation, [[300, 200, 0, np.nan]], rtol=1e-6)
    np.testing.assert_allclose(loads.avoided_load, [[[20, 18, 12, np.nan]]], rtol=1e-6)
    totals = stormgrid.watershed_totals(loads, layer([pixel_box(0, 0, 4, 1)])).iloc[0]
    found = totals[["N_kg", "N_kg_avoided", "retained_m3", "percolation_m3", "coverage"]].tolist()
    assert found == pytest.approx([0.9, 4.5, 2250, 450, 0.75], rel=1e-3)


def test_the_tr_55_table(tmp_path):
    inches = np.array([1, 2, 3, 5, 10])
    expected = [
        [0, 0, 0.08, 0.32, 0.56],
        [0.02, 0.24, 0.56, 1.09, 1.48],
        [0.19, 0.71, 1.25, 1.98, 2.45],
        [0.98, 2.04, 2.89, 3.88, 4.42],
        [4.23, 6.22, 7.52, 8.78, 9.4],
    ]
    numbers, rain = np.meshgrid([55, 70, 80, 90, 95], inches * 25.4)
    path = table(tmp_path, "code,CN,P\n" + "".join(f"{n},{n},1\n" for n in numbers[0]))
    loads = stormgrid.estimate_loads(
        on_grid(numbers), path, storm_mm=on_grid(rain), runoff="curve_number"
    )
    np.testing.assert_allclose(loads.runoff / 25.4, expected, atol=0.01)
    assert (loads.runoff.units, loads["load"].units) == ("mm/storm", "kg/ha/storm")
    assert set(stormgrid.watershed_totals(loads).period) == {"per storm"}
    year = stormgrid.estimate_loads(
        on_grid(numbers), path, 20 * 3 * 25.4, runoff="curve_number", rain_days=20
    )
    np.testing.assert_allclose(year.runoff[2], 20 * loads.runoff[2], rtol=1e-5)


def test_the_simple_method_example(tmp_path):
    side = np.sqrt(10 * 4046.8564)
    site = on_grid(np.ones((2, 2), int), "EPSG:5070", Affine(side / 2, 0, 0, 0, -side / 2, 2e6))
    loads = stormgrid.estimate_loads(
        site, table(tmp_path, "code,impervious,P\n1,50%,0.26"), 40 * 25.4, runoff="simple"
    )
    np.testing.assert_allclose(loads.runoff, 18 * 25.4, rtol=1e-6)
    assert stormgrid.watershed_totals(loads).P_kg.sum() == pytest.approx(4.811, abs=1e-3)


@pytest.mark.parametrize(
    ("method", "expected"),
    [(None, [275, 625, 0]), ("morgan", [275, 600, 0]), ("table", [100, 100, 0])],
)
def test_a_finer_impervious_raster_is_averaged(tmp_path, method, expected):
    percent = np.uint8([[100, 0, 100, 100, 0, 0], [0, 0, 0, 100, 0, 0]])
    measured = write_raster(tmp_path / "i.tif", percent, transform=TRANSFORM @ Affine.scale(0.5))
    loads = stormgrid.estimate_loads(
        on_grid(np.array([[41, 41, 11]])), "nlcd", 1000, impervious=measured, runoff=method
    )
    np.testing.assert_allclose(loads.runoff[0], expected, rtol=1e-6)
    np.testing.assert_allclose(loads.impervious[0], [0.25, 0.75, 0], rtol=1e-6)


def test_parks_normalised_levels(shared, town):
    expected = pd.read_csv(shared / "tables/park-normalised-levels.csv", index_col="name")
    write_raster(town.folder / "uses.tif", np.arange(1, 8, dtype=np.uint8)[None])
    land_use = {"classes": {str(code): name for code, name in enumerate(expected.index, start=1)}}
    stormgrid.run(
        town.map_pipeline(
            "uses.tif",
            area=None,
            land_use=land_use,
            loads={"coefficients": "santa-monica"},
            output={"layers": ["normalised_level", "level", "concentration"]},
        )
    )
    levels, mosaic = pd.read_csv(town.out / "levels.csv"), town.mosaic()
    listed = levels.pivot(index="land_use", columns="pollutant", values="normalised_level")
    np.testing.assert_array_equal(listed.loc[expected.index, expected.columns], expected)
    names = np.array(mosaic.normalised_level.flag_meanings.split())
    np.testing.assert_array_equal(names[mosaic.normalised_level[:, 0].astype(int) - 1].T, expected)
    assert mosaic.level.sel(pollutant="Cu").values.tolist() == [[2, 3, 3, 3, 3, 3, 1]]
    assert mosaic.concentration.sel(pollutant="TSS")[0, 0] == 290
    assert levels.query("pollutant == 'Pb'").group.iloc[1] == "multiple_family + transportation"


def test_natural_breaks_and_the_users_cut_offs():
    assert natural_breaks(np.array([0, 1, 2, 10, 11, 30, np.nan])).tolist() == [6, 20.5]
    loads = stormgrid.estimate_loads(
        on_grid(np.array([[41, 22, 24, 0]])),
        "nlcd",
        1000,
        levels={"tss": [45, 500]},
        layers=["level"],
    )
    np.testing.assert_array_equal(loads.level.sel(pollutant="TSS"), [[1, 2, 3, np.nan]])


def test_nurp_holds_means():
    nurp = load_coefficients("nurp")
    assert nurp.concentration_mg_l[nurp.pollutants.index("TSS"), [0, 2, 3]].round().tolist() == [
        140,
        91,
        216,
    ]
    assert np.isnan(nurp.concentration_cv).all()


def test_rainfall_that_looks_like_inches():
    with pytest.warns(StormgridWarning, match="looks like inches"):
        stormgrid.estimate_loads(on_grid(np.array([[41]])), "nlcd", 46)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (INVEST, {}, "depends on the soil"),
        (INVEST, {"soil_groups": on_grid(np.array([[2.5]]))}, r"2\.5, but soil groups"),
        (INVEST.replace(".4", "1.4"), {}, "line 2 .* from 0 to 1"),
        (INVEST.replace("rc_d", "other"), {}, "lacks 'rc_d'"),
        (INVEST, {"runoff": "simple"}, "needs `impervious`"),
        ("code,cn,N\n1,80,1", {"runoff": "curve_number"}, "as one storm"),
        ("code,impervious,N,P_cv\n1,0,1,1", {}, "no such pollutant"),
        ("code,impervious,N\n1,0,1", {"retention_radius_m": 50}, "is_connected"),
    ],
)
def test_mistakes(tmp_path, text, options, message):
    with pytest.raises(InputError, match=message):
        stormgrid.estimate_loads(
            on_grid(np.array([[1]])), table(tmp_path, text), 900, **options
        ).load()
