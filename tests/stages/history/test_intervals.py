"""What the interval of a history's change holds. All inputs are synthetic."""

import numpy as np
import pandas as pd
import pytest

import stormgrid
from stormgrid.loads.coefficients import load_coefficients
from stormgrid.loads.runoff import Runoff, SiteInputs
from stormgrid.series.coefficient_errors import PAVING_DEVIATION
from tests.stages.history.growing_town import GrowingTown
from tests.synthetic import write_raster

LINES = "fitted", "impervious", "morgan", "simple"
ENDS = "_low", "", "_high"
FOREST, TOWN, WATER = 41, 23, 11
Z = 1.6449


def follow(folder, maps, impervious=(), rainfall_mm=(), cell_size_m=None, **loads):
    """The history of these yearly arrays, from 2000 on."""

    def files(name, arrays, dtype):
        return {
            year: write_raster(folder / f"{name}{year}.tif", own.astype(dtype))
            for year, own in enumerate(arrays, 2000)
        }

    history = {
        "maps": files("cover", maps, "u1"),
        "impervious": files("paved", impervious, "f4"),
        "rainfall_mm": dict(enumerate(rainfall_mm, 2000)),
    }
    pipeline = {
        "history": {key: own for key, own in history.items() if own},
        "loads": {"coefficients": "nsqd"} | ({} if rainfall_mm else {"rainfall_mm": 1000}) | loads,
        "output": {"path": folder / "out"},
    } | ({"area": {"cell_size_m": cell_size_m}} if cell_size_m else {})
    return stormgrid.history(pipeline, progress=False)


def rows_of(code, n_rows, rest=FOREST):
    """Ten rows of pixels, of which the first few have the code."""
    return np.where(np.arange(10)[:, None] < n_rows, code, np.full((10, 10), rest))


def ends(result, name="TP_change_percent"):
    return [result.record["change"][name + end] for end in ENDS]


def table_of(folder, text):
    (folder / "table.csv").write_text(text)
    return folder / "table.csv"


def test_the_error_of_paving_is_the_spread_of_the_formulas():
    table, ratios = load_coefficients("nsqd"), []
    for method in LINES:
        site = SiteInputs(1000, impervious=np.float32([0, 1]))
        unpaved, paved = Runoff(method, table).ratio(np.zeros(2, np.uint16), site)
        ratios.append(paved / unpaved - 1)
    assert np.log(ratios).std(ddof=1) == pytest.approx(PAVING_DEVIATION, abs=0.005)


@pytest.mark.parametrize("runoff", ["table", "impervious"])
def test_one_step_in_three_maps_errs_only_by_how_runoff_follows_paving(tmp_path, runoff):
    text = "code,impervious,runoff_coefficient,TP\n41,0,0.1,1\n23,0.5,0.45,1"
    maps = [rows_of(TOWN, n_rows) for n_rows in (2, 2, 4)]
    result = follow(tmp_path, maps, coefficients=table_of(tmp_path, text), runoff=runoff)
    slopes = 0.7 * np.exp(np.array([-Z, 0, Z]) * PAVING_DEVIATION)
    expected = 100 * slopes * 0.1 / (0.1 + slopes * 0.1)  # the paved share goes from 0.1 to 0.2
    assert ends(result) == pytest.approx(expected, rel=1e-3)
    assert ends(result, "TP_trend_percent") == pytest.approx(expected / 2, rel=1e-3)
    assert "how runoff follows paving" in result.record["change"]["TP_change_interval_covers"]


def test_the_runoff_methods_intervals_overlap(tmp_path):
    maps, paved = [rows_of(TOWN, 5)] * 3, [rows_of(share, 5, 0) for share in (0.4, 0.42, 0.44)]
    found = np.array([ends(follow(tmp_path, maps, paved, runoff=method)) for method in LINES])
    assert found[:, 1].max() > 1.5 * found[:, 1].min()
    assert 0 < found[:, 0].max() < found[:, 2].min()


def test_the_concentration_of_one_class_moves_a_percentage(tmp_path):
    text = "code,impervious,runoff_coefficient,TP,TP_cv\n41,0,0.1,1,0.5\n82,0,0.1,2,0"
    maps = [rows_of(82, n_rows) for n_rows in (0, 0, 5)]
    result = follow(tmp_path, maps, coefficients=table_of(tmp_path, text))
    forest = np.exp(np.array([Z, 0, -Z]) * np.sqrt(np.log1p(0.5**2)))
    assert ends(result) == pytest.approx(50 * (2 / forest - 1), rel=1e-3)


def test_classes_with_one_concentration_share_its_error(tmp_path):
    result = follow(tmp_path, [rows_of(42, n_rows) for n_rows in (0, 0, 5)])
    assert ends(result) == pytest.approx([0, 0, 0], abs=1e-4)


@pytest.mark.parametrize(
    ("rows", "rainfall_mm"),
    [((9, 9, 0), ()), ((1, 9, 2), ()), ((9, 0), ()), ((5, 5, 5), (400, 1900, 500))],
)
def test_no_more_can_go_than_there_was(tmp_path, rows, rainfall_mm):
    maps = [rows_of(TOWN, n_rows, WATER) for n_rows in rows]
    result = follow(tmp_path, maps, rainfall_mm=rainfall_mm)
    baseline, n_years = result.record["change"]["TP_kg_baseline"], len(rows) - 1
    for name, least in (
        ("TP_change_percent", -100),
        ("TP_kg_change", -baseline),
        ("TP_trend_percent", -100 / n_years),
        ("TP_kg_trend", -baseline / n_years),
    ):
        low, value, high = ends(result, name)
        assert low == pytest.approx(least)
        assert low <= value <= high


def test_nor_in_a_comparison(tmp_path):
    def run(name, n_rows):
        cover = write_raster(tmp_path / f"{name}.tif", rows_of(TOWN, n_rows).astype("u1"))
        loads = {"coefficients": "nsqd", "rainfall_mm": 1000}
        pipeline = {"land_use": {"map": cover}, "loads": loads, "output": {"path": tmp_path / name}}
        return stormgrid.run(pipeline, progress=False)

    change = stormgrid.compare(run("a", 10), run("b", 0), tmp_path / "change", progress=False)
    assert change["TP_kg_change_low"] == -change["TP_kg_before"]
    assert change["TP_kg_change_low"] < change["TP_kg_change"] < change["TP_kg_change_high"] < 0


@pytest.mark.parametrize("n_years", [2, 3, 6])
def test_maps_that_err_apart_show_no_change_nine_times_in_ten(tmp_path, n_years):
    rng, shape = np.random.default_rng(n_years), (200, 200)
    is_town = rng.random(shape) < 0.3
    # Each cell is a series, and each of its maps has its own rate of mistakes.
    rates = rng.uniform(0.1, 0.2, (n_years, 10, 10)).repeat(20, 1).repeat(20, 2)
    maps = np.where(is_town ^ (rng.random(rates.shape) < rates), TOWN, FOREST)
    follow(tmp_path, maps, cell_size_m=600)
    cells = pd.read_csv(tmp_path / "out/trends.csv")
    assert (cells.TP_change_percent_low * cells.TP_change_percent_high <= 0).mean() >= 0.9


def test_paving_that_shifts_both_ways_is_noise_though_the_totals_only_rise(tmp_path):
    rng = np.random.default_rng(0)
    paved = [mean + rng.permuted(rows_of(0.1, 5, -0.1)) for mean in (0.5, 0.5, 0.51)]
    low, value, _ = ends(follow(tmp_path, [rows_of(TOWN, 10)] * 3, paved))
    assert low < 0 < value


def test_what_a_rule_settles_is_no_noise(tmp_path):
    town = GrowingTown(tmp_path)
    by_chain = town.follow()
    low, value, high = ends(by_chain)
    assert 0 < low < value < 2 * value < high  # a chain may miss half of a change
    added = town.table("conversions").TP_kg_change.sum()
    totals = by_chain.totals.groupby("year").TP_kg.sum()
    assert [added, totals[2004] - totals[2000]] == pytest.approx(
        [by_chain.record["change"]["TP_kg_change"]] * 2, rel=1e-4
    )
    rules = [{"then": 24, "when": [f"class is {code}"]} for code in (11, 22, 41, 82)]
    assert ends(town.follow(land_use={"rules": rules})) == [0, 0, 0]


def test_views_that_the_chain_overrules_widen_the_interval(tmp_path):
    town = GrowingTown(tmp_path)
    town.follow()
    clear = town.table("trends").iloc[0]
    town.kinds[0:6, 0:12] = 1  # in one year, a lake looks like houses
    town.add(2001)
    town.follow()
    hazy = town.table("trends").iloc[0]
    assert hazy.TP_change_percent == pytest.approx(0, abs=1)
    assert clear.TP_change_percent_high < 2 < 5 < hazy.TP_change_percent_high


def test_rain_that_only_rises_does_not_make_a_step_noise(tmp_path):
    maps = [rows_of(TOWN, n_rows) for n_rows in (2, 2, 4)]
    low, value, high = ends(follow(tmp_path, maps, rainfall_mm=(900, 1000, 1100)))
    assert value / 2 < low < high < 2 * value


@pytest.mark.parametrize("n_years", [2, 3])
def test_maps_that_go_both_ways_elsewhere_cast_doubt_on_a_watershed(tmp_path, n_years):
    first, last = (np.hstack([rows_of(TOWN, 5 + n), rows_of(TOWN, 5 - n)]) for n in (0, 1))
    follow(tmp_path, [first] * (n_years - 1) + [last], cell_size_m=300)
    cells = pd.read_csv(tmp_path / "out/trends.csv")
    assert (cells.TP_change_percent.abs() > 10).sum() >= 2
    assert (cells.TP_change_percent_low * cells.TP_change_percent_high <= 0).all()


@pytest.mark.parametrize("days", [{"wet_days": 120}, {"runoff": "curve_number", "rain_days": 30}])
def test_curve_numbers_have_the_error_of_paving_too(tmp_path, days):
    maps = [rows_of(TOWN, n_rows) for n_rows in (2, 2, 4)]
    low, value, high = ends(follow(tmp_path, maps, coefficients="nlcd", soil_groups="C", **days))
    assert 0 < low < 0.9 * value < 1.02 * value < high
