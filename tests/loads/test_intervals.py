"""Intervals for the true load, from a table's spreads."""

from dataclasses import replace

import numpy as np
import pytest
from affine import Affine

import stormgrid
from stormgrid.loads.coefficients import load_coefficients
from stormgrid.loads.spread import SITE_M2, Spread
from tests.synthetic import LEFT, TOP, layer, on_grid, pixel_box
from tests.wrong_numbers.places import Place, stripes

COARSE = Affine(300, 0, LEFT, 0, -300, TOP)


def table_with(runoff, of_pollutants):
    table = load_coefficients("nsqd")
    spreads = dict.fromkeys(table.pollutants, of_pollutants) | {"runoff": runoff}
    return replace(table, spreads=spreads, concentration_cv=table.concentration_cv * 0)


def totals(table, boxes, codes=None, **rain):
    codes = np.full((100, 100), 22) if codes is None else codes
    loads = stormgrid.estimate_loads(
        on_grid(codes, transform=COARSE), table, **(rain or {"rainfall_mm": 1000})
    )
    return stormgrid.watershed_totals(loads, layer(pixel_box(*box, COARSE) for box in boxes))


def test_they_match_a_simulation_of_a_place_and_its_sites():
    found = totals(
        table_with(Spread(0.2, 0.4, 0), Spread(0.5, 0.6, 0)), [(0, 0, 1, 1), (0, 0, 100, 100)]
    )
    rng = np.random.default_rng(0)

    def factors(deviation, *shape):
        return rng.lognormal(-(deviation**2) / 2, deviation, (4_000, *shape))

    for _, row in found.iterrows():
        n_sites = max(1, round(row.area_ha * 10_000 / SITE_M2))
        of_sites = factors(np.hypot(0.4, 0.6), n_sites).mean(axis=1)
        expected = row.TP_kg * np.quantile(factors(np.hypot(0.2, 0.5)) * of_sites, [0.05, 0.95])
        np.testing.assert_allclose([row.TP_kg_low, row.TP_kg_high], expected, rtol=0.06)
    assert found.TP_share_runoff[0] == pytest.approx(0.2 / 0.81)
    assert found.TP_share_map.isna().all()
    assert (found.TP_interval_covers[0], found.TP_interval_omits[0]) == (
        "runoff and concentration",
        "map error",
    )


def test_one_storm_is_less_sure_than_a_year():
    year, storm = (
        totals("nsqd", [(0, 0, 1, 1)], **{key: 200}) for key in ("rainfall_mm", "storm_mm")
    )
    assert storm.TP_kg_high[0] / storm.TP_kg_low[0] > 1.5 * year.TP_kg_high[0] / year.TP_kg_low[0]


def test_an_error_that_all_watersheds_share_changes_no_rank():
    codes, boxes = np.array([[24, 23, 23]]), [(at, 0, at + 1, 1) for at in range(3)]
    shared = totals(table_with(Spread(1, 0, 0), Spread(1, 0, 0)), boxes, codes)
    own = totals(table_with(Spread(1e-3, 1, 0), Spread(1e-3, 1, 0)), boxes, codes)
    assert shared.Zn_top_tenth.tolist() == [1, 0, 0]
    assert 0.34 < own.Zn_top_tenth[0] < 0.6


def test_a_table_without_spreads_says_what_it_leaves_out():
    row = totals("nlcd", [(0, 0, 9, 9)]).iloc[0]
    assert np.isnan(row.TP_kg_low)
    assert row.TP_interval_omits == "runoff, concentration and map error"


def test_a_change_errs_by_a_factor_and_so_keeps_its_sign(tmp_path):
    place = Place(tmp_path)
    place.raster("map.tif", stripes(22, 41))
    scenarios = [{"name": "sweep", "steps": [{"removal": {"TP": 0.1}}]}]
    given = {"loads": {"coefficients": "nsqd"}, "scenarios": scenarios}
    before = place.run("before", **given)
    after = place.run("after", **given, output={"scenario": "sweep"})
    expected = [0.1 * before.record[f"TP_kg_{end}"] for end in ("low", "high")]
    (row,) = before.record["scenarios"]
    assert [row["TP_kg_removed_low"], row["TP_kg_removed_high"]] == pytest.approx(
        expected, rel=1e-4
    )
    change = stormgrid.compare(before, after, tmp_path / "change", progress=False)
    assert [-change["TP_kg_change_high"], -change["TP_kg_change_low"]] == pytest.approx(
        expected, rel=1e-4
    )
    by_another_table = stormgrid.compare(
        before, place.run("nlcd"), tmp_path / "other", progress=False
    )
    assert by_another_table["TP_kg_change_low"] is None
