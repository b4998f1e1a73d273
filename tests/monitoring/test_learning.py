"""Samples move the estimate as far as they warrant. All the samples here are synthetic."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import stormgrid
from stormgrid.loads.local_factors import Evidence, Normal
from stormgrid.loads.spread import Spread
from stormgrid.monitoring.learn import log_mean_concentration
from tests.synthetic import layer, on_grid, pixel_box
from tests.wrong_numbers.places import Place, stripes

LAND_USE = np.tile(stripes(22, 24, width=4, height=16), 4)
BASINS = {name: pixel_box(8 * at, 0, 8 * at + 8, 16) for at, name in enumerate("abcd")}
OUTLINES = layer(BASINS.values(), watershed=list(BASINS))


def samples(n_storms, column="TP (mg/L)", **by_site):
    dates = pd.date_range("2020-01-01", periods=n_storms, freq="7D").strftime("%Y-%m-%d")
    each = (pd.DataFrame({"watershed": s, "date": dates, column: v}) for s, v in by_site.items())
    return pd.concat(each, ignore_index=True)


def totals(sampled=None, table="nsqd", catchments=OUTLINES):
    monitoring = None if sampled is None else {"samples": sampled, "catchments": catchments}
    loads = stormgrid.estimate_loads(on_grid(LAND_USE), table, 1000, monitoring=monitoring)
    found = stormgrid.watershed_totals(loads, OUTLINES).set_index("watershed")
    found["TP_mg_l"] = 1000 * found.TP_kg / found.runoff_m3
    found["width"] = found.TP_kg_high / found.TP_kg_low
    return found, pd.DataFrame(loads.attrs.get("monitored", []))


@pytest.fixture(scope="module")
def plain():
    return totals()[0]


def test_few_samples_move_it_a_little_and_many_far(plain):
    usual, rng = plain.TP_mg_l["a"], np.random.default_rng(0)
    many = 4 * usual * rng.lognormal(-0.18, 0.6, 200)
    one, _ = totals(samples(1, a=3 * usual))
    all_of_them, _ = totals(samples(200, a=many))
    assert 1.1 < one.TP_mg_l["a"] / usual < 2.5
    assert all_of_them.TP_mg_l["a"] == pytest.approx(many.mean(), rel=0.08)
    assert plain.width["a"] > one.width["a"] > all_of_them.width["a"]
    np.testing.assert_allclose(all_of_them.TSS_kg, plain.TSS_kg, rtol=1e-6)


def test_unmonitored_watersheds_gain_from_their_neighbours(plain):
    high = 3 * plain.TP_mg_l["a"]
    one, _ = totals(samples(20, a=high))
    three, table = totals(samples(20, a=high, b=high, c=high))
    assert plain.TP_kg["d"] < one.TP_kg["d"] < three.TP_kg["d"] < three.TP_kg["a"]
    assert three.width["a"] < three.width["d"] < plain.width["d"]
    np.testing.assert_allclose(table.predicted, three.TP_mg_l[:3], rtol=1e-5)
    two, _ = totals(samples(20, b=high, c=high))
    assert table.predicted_without_site[0] == pytest.approx(two.TP_mg_l["a"], rel=0.03)


def test_non_detects_lower_it_only_if_their_limit_is_low(plain):
    usual = plain.TP_mg_l["a"]
    low, table = totals(samples(10, a=f"<{usual / 10:.4f}"))
    high, _ = totals(samples(10, a=f"<{usual * 100:.4f}"))
    assert low.TP_mg_l["a"] < usual / 6
    assert high.TP_mg_l["a"] == pytest.approx(usual, rel=0.1)
    assert table.non_detects.tolist() == [10]


def test_rain_and_runoff_update_the_runoff(plain):
    storms = samples(60, "rain (mm)", a=20).assign(**{"runoff (mm)": 3})
    found, table = totals(storms)
    assert found.runoff_m3["a"] / found.area_ha["a"] / 10_000 == pytest.approx(0.15, rel=0.1)
    assert found.runoff_m3["a"] < found.runoff_m3["d"] < plain.runoff_m3["d"]
    np.testing.assert_allclose(found.TP_mg_l, plain.TP_mg_l, rtol=1e-5)
    water = (each.runoff_m3 + each.retained_m3 for each in (found, plain))
    np.testing.assert_allclose(*water, rtol=1e-6)
    assert table[["pollutant", "measured"]].values.tolist() == [["runoff", 0.15]]


def test_a_catchment_inside_another(plain):
    """Half of the outer one is as sampled at the inner, so its other half must be cleaner."""
    usual, outer = plain.TP_mg_l["a"], pixel_box(0, 0, 16, 16)
    catchments = layer([outer, BASINS["a"], outer], watershed=["outer", "inner", "twin"])
    sampled = samples(100, outer=1.5 * usual, inner=2 * usual, twin=1.5 * usual)
    found, table = totals(sampled, catchments=catchments)
    np.testing.assert_allclose(table.predicted, table.measured, rtol=0.08)
    assert found.TP_mg_l["b"] == pytest.approx(usual, rel=0.2)


def test_samples_in_the_wrong_unit_are_left_out(plain):
    with pytest.warns(stormgrid.StormgridWarning, match="TP.*mistake of units"):
        found, _ = totals(samples(5, a=400, b=250))
    np.testing.assert_allclose(found.TP_kg, plain.TP_kg, rtol=1e-6)


def test_a_table_without_spreads_borrows_them():
    with pytest.warns(stormgrid.StormgridWarning, match="has no spreads"):
        found, _ = totals(samples(50, a=1.0), table="nlcd")
    assert found.TP_mg_l["a"] == pytest.approx(1, rel=0.05)
    assert found.TP_interval_covers["a"] == "runoff and concentration"


def test_the_mosaic_the_totals_and_the_lazy_functions_agree(tmp_path):
    place, sampled = Place(tmp_path), samples(12, a=0.9, d=0.5)
    place.raster("map.tif", LAND_USE)
    sampled.to_csv(tmp_path / "storms.csv", index=False)
    OUTLINES.to_file(tmp_path / "outfalls.gpkg")
    result = place.run(
        area={"watersheds": place.polygons("basins.gpkg", a=BASINS["a"], b=BASINS["b"])},
        loads={"coefficients": "nsqd"},
        monitoring={"samples": "storms.csv", "catchments": "outfalls.gpkg"},  # d lies outside
        scenarios=[{"name": "denser", "steps": [{"only": [22], "land_use": 24}]}],
        output={"chunk": 12, "layers": ["concentration"]},
    )
    lazy, table = totals(sampled)
    stored = stormgrid.watershed_totals(xr.open_zarr(place.out / "mosaic.zarr"), OUTLINES[:2])
    for column in ("TP_kg", "TP_kg_low", "TP_kg_high", "TP_kg_avoided"):
        np.testing.assert_allclose(result.totals[column], lazy[column][:2], rtol=1e-5)
        np.testing.assert_allclose(result.totals[column], stored[column], rtol=1e-5)
    pd.testing.assert_frame_equal(place.table("monitoring.csv"), table, rtol=1e-5)
    mosaic = place.mosaic().sel(pollutant="TP")
    np.testing.assert_allclose(mosaic["load"], mosaic.runoff * mosaic.concentration / 100, 1e-5)
    # The half that was dense keeps the site's own factor. The rebuilt half is like b's dense half.
    paved = float(mosaic["load"][0, [4, 12]].mean()) * result.totals.area_ha[0]
    assert place.table("scenarios.csv").TP_kg[0] == pytest.approx(paved, rel=1e-4)


def test_samples_need_catchments(tmp_path):
    place = Place(tmp_path)
    place.raster("map.tif", LAND_USE)
    with pytest.raises(stormgrid.InputError, match="Give `catchments`"):
        place.run(monitoring={"samples": "storms.csv"}, dry_run=True)


def test_a_sites_mean_is_right_and_as_sure_as_it_says():
    rng, errors = np.random.default_rng(1), []
    for _ in range(300):
        deviation = 0.8 * rng.lognormal(-0.12, 0.35)
        values = 2 * rng.lognormal(-(deviation**2) / 2, deviation, 12)
        censored = np.where(values < 1, -1, 0)
        mean, variance = log_mean_concentration(np.maximum(values, 1), censored, 0.8, 0.5)
        errors.append((mean - np.log(2)) / np.sqrt(variance))
    assert abs(np.mean(errors)) < 0.25
    assert 0.85 < np.mean(np.abs(errors) < 1.645) < 0.96


def test_held_out_intervals_hold_nine_sites_in_ten():
    rng, spread, inside = np.random.default_rng(2), Spread(0.5, 0.6, 0.8), []
    for _ in range(150):
        truth = rng.normal(-0.125, 0.5) + rng.normal(-0.18, 0.6, 6)
        measured = Normal(rng.normal(truth, 0.25), np.full(6, 0.25**2))
        shares, plain = np.eye(6)[..., None], measured.mean - measured.variance / 2
        held_out = Evidence.of(spread, np.ones(6), shares, measured, plain).without_each_site(
            shares
        )
        inside += list(np.abs(truth - held_out.mean) < 1.645 * np.sqrt(held_out.variance))
    assert 0.87 < np.mean(inside) < 0.93
