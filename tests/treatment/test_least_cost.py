import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

import stormgrid
from stormgrid.treatment.chances import _bins, _margin
from stormgrid.treatment.goal import Goal
from stormgrid.treatment.knapsack import Upgrades, take
from tests.synthetic import layer, pixel_box, write_raster

# Small whole numbers give ties, free practices and unpaved sources.
PAIRS = st.lists(st.tuples(st.integers(0, 10), st.integers(0, 10)), min_size=1, max_size=6)
HALVES = layer([pixel_box(0, 0, 10, 20), pixel_box(10, 0, 20, 20)], name=["west", "east"])


@settings(max_examples=100, deadline=None)
@given(PAIRS, PAIRS, st.integers(1, 100), st.booleans())
def test_the_plan_is_as_good_as_linprogs(sources, practices, percent, has_budget):
    load, paved = np.array(sources, float).T
    price, rate = np.array(practices, float).T / [[1], [10]]
    cost, removed = np.outer(paved, price), np.outer(load * (paved > 0), rate)
    spent, gained = (cost, removed) if has_budget else (-removed, -cost)
    limit = percent / 100 * np.abs(spent).max(axis=1).sum()
    bound = limit if has_budget else -limit
    one_each = np.kron(np.eye(len(load)), np.ones(len(price)))
    best = linprog(-gained.ravel(), [spent.ravel(), *one_each], [bound, *np.ones(len(load))])

    upgrades = Upgrades.of(load, paved, price, rate)
    taken = take(upgrades.cost if has_budget else upgrades.removed, limit)
    source, practice, share = upgrades.mix(taken)
    assert share @ gained[source, practice] == pytest.approx(-best.fun, abs=1e-6)
    assert share @ spent[source, practice] <= bound + 1e-9
    assert np.all(np.bincount(source, share) <= 1 + 1e-12)


@pytest.mark.parametrize("limit", [0.3, 40, 1e6])
def test_binning_chooses_what_sorting_does(limit):
    rng = np.random.default_rng(0)
    values, amounts = rng.lognormal(size=500).astype(np.float32), rng.random(500)
    last_bin, inside = _margin(values, amounts, limit)
    order = np.argsort(-values)
    expected = order[: len(take(amounts[order], limit))]
    assert {*np.flatnonzero(_bins(values) > last_bin), *inside} == {*expected}


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    codes = np.repeat([[22] * 10 + [24] * 10], 20, axis=0).astype(np.uint8)
    return write_raster(tmp_path_factory.mktemp("town") / "map.tif", codes)


@pytest.fixture(scope="module")
def loads(town):
    return stormgrid.estimate_loads(town, "nlcd", rainfall_mm=1000).compute()


def test_a_run_and_the_function_give_the_plan_worked_by_hand(town, loads, tmp_path):
    table = pd.DataFrame({"practice": ["pond"], "cost_per_ha": ["$40,000"], "TP": ["45%"]})
    keys = {"pollutant": "TP", "budget": 1e9, "practices": table, "treatable_share": 0.5}
    result = stormgrid.run(
        {
            "area": {"watersheds": HALVES},
            "land_use": {"map": town},
            "loads": {"coefficients": "nlcd", "rainfall_mm": 1000},
            "priorities": keys,
            "output": {"path": tmp_path},
        },
        workers=1,
    )
    plan, totals = result.record["priorities"], result.totals
    assert plan["removed_share"] == pytest.approx(0.5 * 0.45)
    assert plan["cost"] == pytest.approx(0.5 * 40_000 * totals.impervious @ totals.mapped_ha)
    rows = pd.read_csv(tmp_path / "priorities.csv")
    assert rows.TSS_kg_removed.isna().all()
    assert plan["also_removed"]["TSS"] is None
    assert pd.read_csv(tmp_path / "cost_curve.csv").cost.max() == pytest.approx(plan["cost"])
    same = stormgrid.plan_treatment(loads, HALVES, **keys).rows
    np.testing.assert_allclose(same.TP_kg_removed, rows.TP_kg_removed, rtol=1e-5)


def test_twin_watersheds_are_equally_likely_to_be_chosen(town):
    loads = stormgrid.estimate_loads(town, "nsqd", rainfall_mm=1000)
    twins = layer([pixel_box(0, 0, 10, 10), pixel_box(0, 10, 10, 20)], name=["a", "b"])
    plan = stormgrid.plan_treatment(loads, twins, budget=100)
    assert plan.by_watershed.chance_in_plan.tolist() == [pytest.approx(0.5, abs=0.06)]
    summary = plan.summary
    assert summary["removed_kg_low"] < summary["removed_kg"] < summary["removed_kg_high"]


def test_nested_ground_is_paid_for_once(loads):
    nested = layer([pixel_box(0, 0, 10, 20), pixel_box(0, 0, 20, 20)], name=["inner", "whole"])
    with pytest.warns(stormgrid.StormgridWarning, match="'inner' lie inside"):
        plan = stormgrid.plan_treatment(loads, nested, budget=1e12)
    apart = stormgrid.plan_treatment(loads, HALVES, budget=1e12)
    assert plan.summary["cost"] == pytest.approx(apart.summary["cost"])


def test_a_budget_of_nothing_treats_nothing(loads):
    plan = stormgrid.plan_treatment(loads, HALVES, budget=0)
    assert plan.rows.empty
    assert plan.summary["removed_kg"] == 0


def test_sums_and_targets_are_read_as_typed():
    assert Goal.of("$40,000", None, "TP").budget == 40_000
    assert Goal.of(None, "45%", "TP").share == 0.45
    assert Goal.of(None, "1,000 lb", "TP").load == pytest.approx(453.59237)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"target": "120%"}, "at most 100"),
        ({"budget": "-$5"}, "cannot be negative"),
        ({"budget": "plenty"}, "sum of money"),
        ({"budget": 5, "target": "5%"}, "both"),
        ({}, "neither"),
        ({"budget": 5, "pollutant": "TPP"}, "Did you mean 'TP'"),
    ],
)
def test_bad_input_is_explained(loads, keys, message):
    with pytest.raises(stormgrid.InputError, match=message):
        stormgrid.plan_treatment(loads, HALVES, **keys)
