"""A history from finished maps, and its trends."""

import numpy as np
import pandas as pd
import pytest
from affine import Affine

import stormgrid
from stormgrid.series.trends import change_since, trend
from tests.stages.history.growing_town import CODES, WOOD, GrowingTown
from tests.synthetic import TRANSFORM, write_raster


@pytest.fixture
def town(tmp_path):
    return GrowingTown(tmp_path, years=())


def follow(pipeline):
    return stormgrid.history(pipeline, progress=False)


def assert_as_single_runs(pipeline, folder, years):
    totals, given = follow(pipeline).totals, pipeline["history"]
    for year in years:
        own = {key: given[key][year] for key in ("rainfall_mm", "impervious") if key in given}
        single = {
            "area": pipeline["area"],
            "land_use": {"map": given["maps"][year]},
            "loads": pipeline["loads"] | own,
            "output": {"path": folder / str(year)},
        }
        expected = pd.DataFrame(stormgrid.run(single, progress=False).totals).drop(
            columns="geometry"
        )
        of_year = totals[totals.year == year].reset_index(drop=True)
        pd.testing.assert_frame_equal(of_year[expected.columns], expected, rtol=1e-9)


def test_northamptons_years_equal_single_runs(shared, tmp_path):
    data, years = shared / "data/northampton", (2001, 2011, 2019)
    pipeline = {
        "area": {"cell_size_m": 6_000},
        "history": {"maps": {year: data / f"land_cover_{year}.tif" for year in years}},
        "loads": {"coefficients": "nsqd", "rainfall_mm": 1170},
        "output": {"path": tmp_path / "out"},
    }
    assert_as_single_runs(pipeline, tmp_path, years)
    pairs = pd.read_csv(tmp_path / "out/conversions.csv")
    developed = pairs[pairs["to"].between(21, 24) & ~pairs["from"].between(21, 24)]
    assert developed.area_ha.sum() == pytest.approx(3_312 * 0.09, rel=1e-3)


def test_yearly_rain_paving_and_retention_equal_single_runs(town):
    rng, years = np.random.default_rng(0), (2000, 2004)
    paved = {y: write_raster(town.folder / f"p{y}.tif", rng.random((36, 48), "f4")) for y in years}
    rain = write_raster(town.folder / "rain.tif", rng.uniform(700, 900, (36, 48)).astype("f4"))
    rows = [f"{code},0.{code},{int(code == 22)},{code}" for code in CODES]
    (table := town.folder / "table.csv").write_text(
        "\n".join(["code,impervious,is_connected,TP", *rows])
    )
    pipeline = town.map_pipeline(
        years,
        history={"impervious": paved, "rainfall_mm": {2000: 1200, 2004: rain}},
        loads={"coefficients": table, "rainfall_mm": None, "retention_radius_m": 90},
        output={"chunk": 20},
    )
    assert_as_single_runs(pipeline, town.folder, years)


def test_a_gap_never_reads_as_change(town):
    pipeline, holed = town.map_pipeline(), town.truth(2002)
    holed[:, :10] = 0
    write_raster(town.folder / "2002.tif", holed, nodata=0)
    follow(pipeline)
    west, east = town.table("trends").itertuples()
    assert (west.TP_kg_change, west.TP_kg_change_low, west.TP_kg_change_high) == (0, 0, 0)
    assert west.coverage == pytest.approx(0.5, rel=1e-3)
    assert town.table("conversions").TP_kg_change.sum() == pytest.approx(east.TP_kg_change)
    expected = np.zeros((36, 48))
    expected[WOOD] = 2004
    np.testing.assert_array_equal(town.store().last_change, expected)
    assert town.store().land_use.sel(year=2002)[:, :10].isnull().all()


def test_errors_that_scale_all_land_widen_a_change_only_in_proportion(town):
    pipeline = town.map_pipeline(loads={"coefficients": "nsqd"})
    for at, path in enumerate(pipeline["history"]["maps"].values()):
        growing = town.truth(2000)
        growing[:at, 24:36] = 22
        write_raster(path, growing, nodata=0)
    yearly = follow(pipeline).totals.iloc[-1]
    east = town.table("trends").iloc[-1]
    assert east.TP_kg_change_low > 0
    assert east.TP_kg_change_high < (yearly.TP_kg_high - yearly.TP_kg_low) / 10


def test_intervals_hold_the_truth_nine_times_in_ten():
    years = np.array([1990, 1991, 1995, 1996, 1997, 2003, 2004, 2010])
    loads = 5.0 * years[:, None] + np.random.default_rng(0).normal(0, 9, (8, 4_000))
    for (value, margin), truth in (
        (trend(years, loads), 5),
        (change_since(years, loads, 1995), 75),
    ):
        assert (np.abs(value - truth) < margin).mean() == pytest.approx(0.9, abs=0.03)


@pytest.mark.parametrize("east_m", [48 * 30, 300_000])
def test_maps_that_do_not_overlap(town, east_m):
    pipeline, moved = town.map_pipeline(), Affine.translation(east_m, 0) @ TRANSFORM
    write_raster(town.folder / "2004.tif", town.truth(2004), nodata=0, transform=moved)
    with pytest.raises(stormgrid.InputError, match=r"maps of 2000 .* and 2004 .* do not overlap"):
        follow(pipeline)


def test_one_code_with_two_meanings_is_refused(town):
    pipeline = town.map_pipeline((2000, 2004))
    for name, codes in (("nlcd_1992", [11, 21, 41, 85]), ("nlcd_2004", [11, 21, 41, 24])):
        path = write_raster(town.folder / f"{name}.tif", np.uint8(codes)[town.kinds])
        pipeline["history"]["maps"][2000 if "1992" in name else 2004] = path
    with pytest.raises(stormgrid.InputError, match=r"legend"):
        follow(pipeline)


def test_what_a_history_leaves_to_a_run_is_named(town):
    pipeline = town.map_pipeline(history={"season": "05-01/09-30"}, output={"scenario": "ponds"})
    pipeline["scenarios"] = [{"name": "ponds", "steps": [{"practice": "wet_pond"}]}]
    warnings = " ".join(follow(pipeline | {"scenes": {"catalog": "none"}}).record["warnings"])
    for named in ("not apply the `scenario`", "`season` is not used", "[scenes] is not used"):
        assert named in warnings


def test_too_many_maps(town):
    maps = dict.fromkeys(range(1900, 2020), "absent.tif")
    with pytest.raises(stormgrid.InputError, match="120 years, and the limit is 100"):
        follow(town.map_pipeline(history={"maps": maps}))
