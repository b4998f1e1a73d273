"""Identities that hold whatever features a pipeline mixes. MIXED_EXAMPLES=500 tries more."""

import os

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from hypothesis import Phase, given, settings

from tests.synthetic import layer, pixel_box
from tests.wrong_numbers.mixed_pipelines import (
    HEIGHT,
    PRACTICES,
    drawn,
    mixes,
    sample_table,
    step_of,
)

LOADS = ["runoff_m3", "TSS_kg", "TP_kg", "TN_kg"]
N_EXAMPLES = int(os.environ.get("MIXED_EXAMPLES", 0))
# A long search takes its seed from `--hypothesis-seed`. Shrinking would rerun too many pipelines.
some = settings(max_examples=N_EXAMPLES or 5, derandomize=not N_EXAMPLES, phases=[Phase.generate])


def assert_same(found, expected, rtol=1e-5):
    found, expected = (np.asarray(each, float) for each in (found, expected))
    scale = np.nanmax(np.abs(expected), initial=0)
    np.testing.assert_allclose(found, expected, rtol=rtol, atol=1e-7 * scale)


def whole(result):
    return [result.record[name] for name in LOADS]


def plan_figures(result):
    return [result.record["priorities"][key] for key in ("cost", "removed_kg")]


def table(result, name):
    return pd.read_csv(result.path / f"{name}.csv")


@some
@given(mixes)
def test_parts_sum_to_wholes_and_mass_is_kept_downstream(mix):
    with drawn(mix) as place:
        result = place.run()
        totals = pd.DataFrame(result.totals).set_index("watershed")[LOADS]
        sources = table(result, "sources").groupby("watershed")[LOADS]
        assert_same(sources.agg(lambda own: own.sum(skipna=False)).loc[totals.index], totals)
        assert_same(totals.loc[list("abc")].sum(skipna=False), whole(result))
        mosaic = xr.open_zarr(result.path / "mosaic.zarr", chunks=None)
        tss = mosaic["load"].sel(pollutant="TSS")
        kg_by_pixels = float(tss.sum()) * 0.09
        west, south, east, north = shapely.total_bounds(list(place.basins.values()))
        inside = tss.sel(x=slice(west, east), y=slice(north, south))  # whole pixels
        assert_same(0.09 * inside.sum(), result.record["TSS_kg"], rtol=2e-3)  # UTM's scale is not 1
        if place.links:
            assert_same(
                result.totals.iloc[2][[f"{name}_upstream" for name in LOADS]], whole(result)
            )
        if place.has["terrain"]:
            assert_same(table(result, "outlets").TSS_kg.sum(), kg_by_pixels, rtol=2e-3)
        if place.steps:
            assert_same(table(result, "scenarios")[LOADS], totals)
        if "tables" in result.record and place.samples is None:
            assert_same([result.record["tables"][0][name] for name in LOADS], whole(result))


@some
@given(mixes)
def test_samples_that_equal_the_prediction_change_nothing(mix):
    with drawn(mix, samples=True) as place:
        sites = table(place.run(), "monitoring").query("pollutant == 'TSS'")
        predicted = zip(sites.watershed, sites.predicted_by_table, strict=True)
        place.samples = sample_table({site: [value] * 5 for site, value in predicted})
        sampled = place.run()
        place.samples = None
        # Without samples, the avoided load of a rebuilt part of a pixel goes by the pixel's class.
        columns = LOADS if place.has["rebuilding"] else [*LOADS, "TSS_kg_avoided"]
        assert_same(sampled.totals[columns], place.run().totals[columns], rtol=1e-3)


@some
@given(mixes)
def test_a_scenario_that_changes_nothing_changes_nothing(mix):
    with drawn(mix) as place:
        before = place.run()
        idle = [
            {"polygons": layer([place.blob(0.3, 8)]), "only": [24], "land_use": 24},
            {"polygons": layer([place.blob(0.3, 8)]), "removal": {"TSS": 0.5}, "treated_share": 0},
        ]
        place.steps = [*idle, *place.steps]
        after = place.run()
        assert_same(after.totals[LOADS], before.totals[LOADS])
        if place.has["plan"]:
            assert_same(plan_figures(after), plan_figures(before), rtol=1e-4)


@some
@given(mixes)
def test_a_plan_removes_what_it_says_when_it_is_built(mix):
    with drawn(mix, plan=True) as place:
        planned = place.run()
        rows, plan = table(planned, "priorities"), planned.record["priorities"]
        if place.existing:  # it is treated, at a rate that nobody gave
            existing = {"polygons": layer([place.existing]), "removal": {"TSS": 0, "TP": 0}}
            place.steps.append(existing | {"cost_per_ha": 0})
        widest_first = sorted(place.basins, key=lambda name: -place.basins[name].envelope.area)
        practices = PRACTICES.set_index("practice")
        for row in rows.itertuples():
            wider = [
                place.basins[name] for name in widest_first[: widest_first.index(row.watershed)]
            ]
            ground = layer(
                [place.basins[row.watershed] - shapely.union_all([shapely.Polygon(), *wider])]
            )
            place.steps.append(
                {"polygons": ground, "only": [row.name], "untreated_only": True, "proposed": True}
                | {"treated_share": row.share_of_untreated, **step_of(practices.loc[row.practice])}
            )
        place.has["plan"] = False
        built = place.run()
        fall = planned.record["TSS_kg"] - built.record["TSS_kg"]
        assert fall == pytest.approx(
            plan["removed_kg"], rel=1e-4, abs=1e-6 * planned.record["TSS_kg"]
        )
        if len(rows):
            spent = [
                each.record.get("scenarios", [{"cost": 0}])[0]["cost"] for each in (planned, built)
            ]
            assert spent[1] - spent[0] == pytest.approx(plan["cost"], rel=1e-4, abs=1e-6 * spent[1])
        assert plan["removed_kg"] <= PRACTICES.TSS.max() * planned.record["TSS_kg"] * (1 + 1e-6)
        if plan["target_kg"] is not None:
            assert_same(plan["removed_kg"] + plan["shortfall_kg"], plan["target_kg"])


@some
@given(mixes)
def test_no_practice_removes_more_than_its_rate_or_less_where_it_treats_all(mix):
    with drawn(mix, scenario=False, rebuilding=False, links=False) as place:
        lot = place.basins["lot"] = place.blob(0.2, 2) & pixel_box(1, 1, 23, HEIGHT - 1)
        step = {"polygons": layer([lot]), "removal": {"TSS": 0.6}}
        result = place.run(lambda keys: keys.update(scenarios=[{"name": "new", "steps": [step]}]))
        shares = table(result, "scenarios").set_index("watershed").TSS_removed_share.dropna()
        assert shares.between(0, 0.6 + 1e-6).all()
        assert shares.get("lot", 0.6) == pytest.approx(0.6, rel=1e-5)


@some
@given(mixes)
def test_splitting_a_watershed_changes_no_total(mix):
    with drawn(mix) as place:
        if place.samples is not None:  # a site's catchment stays as it is
            place.samples = place.samples.replace({"watershed": {"a": "b"}})
            place.samples = place.samples.drop_duplicates(["watershed", "date"])
        before = place.run()
        knife = place.blob(3, 8) | pixel_box(0, 0, 3, 5)
        first = place.basins["a"]
        place.basins |= {"a": first - knife, "a2": first & knife}
        if place.basins["a"].is_empty:
            return
        place.links = place.links and place.links | {"a2": "a"}
        after = place.run()
        assert_same(whole(after), whole(before))
        parts = after.totals.set_index("watershed").loc[["a", "a2"]]
        assert_same(parts.TSS_kg.sum(), before.totals.TSS_kg[0])
        if place.has["plan"] and place.goal["treatable_share"] == 1:
            assert_same(*(each.record["priorities"]["most_removed_kg"] for each in (after, before)))


@some
@given(mixes)
def test_moving_the_grid_by_half_a_pixel_over_uniform_ground_changes_no_total(mix):
    with drawn(mix, rules=False) as place:
        place.make_uniform(22)
        for step in place.steps:
            step.pop("only", None)
        before = place.run()
        place.shift_by_half_a_pixel()
        after = place.run()
        assert_same(after.totals[LOADS], before.totals[LOADS], rtol=1e-4)
        if place.has["plan"]:
            assert_same(plan_figures(after), plan_figures(before), rtol=1e-4)


@some
@given(mixes)
def test_a_runs_folder_reused_gives_that_runs_loads(mix):
    with drawn(mix, rebuilding=False) as place:
        first = place.run()

        def reuse(sections):
            sections["land_use"] = {"map": first.path}
            sections["loads"].pop("impervious", None)

        assert_same(place.run(reuse).totals[LOADS], first.totals[LOADS])
