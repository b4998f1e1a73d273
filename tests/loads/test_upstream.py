"""Totals of all that drains into a watershed, on synthetic maps."""

import numpy as np
import pytest

import stormgrid
from stormgrid.errors import InputError, StormgridWarning
from stormgrid.zonal.drainage import Drainage
from stormgrid.zonal.zones import read_watersheds
from tests.synthetic import layer, on_grid, pixel_box, write_raster

CODES = np.random.default_rng(0).choice(np.uint8([22, 23, 41, 82]), (20, 40))
STRIPS = [pixel_box(left, 0, left + 10, 20) for left in range(0, 40, 10)]
FORK = layer(STRIPS, name=list("dabc"), to=[None, "c", "c", "d"])
ENDS = "", "_low", "_high"


def totals_of(codes, watersheds=FORK):
    loads = stormgrid.estimate_loads(on_grid(codes), "nsqd", rainfall_mm=1000)
    totals = stormgrid.watershed_totals(loads, watersheds, downstream_column="to")
    return totals.set_index("watershed")


def read(shapes=STRIPS, **columns):
    return read_watersheds(layer(shapes[: len(columns["to"])], **columns), None, None, "to")


def test_a_total_holds_its_own_load_and_all_above():
    totals = totals_of(CODES)
    assert totals.downstream.fillna("").tolist() == ["", "c", "c", "d"]
    for column in ("TP_kg", "runoff_m3", "area_ha"):
        d, a, b, c = totals[column]
        expected = [a + b + c + d, a, b, a + b + c]
        np.testing.assert_allclose(totals[f"{column}_upstream"], expected)


@pytest.mark.parametrize("is_monitored", [False, True])
def test_intervals_match_the_whole_at_the_outlet_and_their_own_at_a_headwater(
    is_monitored, tmp_path
):
    pipeline = {
        "area": {"watersheds": FORK, "downstream_column": "to"},
        "land_use": {"map": str(write_raster(tmp_path / "map.tif", CODES))},
        "loads": {"coefficients": "nsqd", "rainfall_mm": 1000},
        "output": {"path": str(tmp_path / "out")},
    }
    if is_monitored:
        (tmp_path / "storms.csv").write_text("watershed,date,TP\nb,2020-05-01,0.9\n")
        pipeline["monitoring"] = {"samples": str(tmp_path / "storms.csv")}
    result = stormgrid.run(pipeline, progress=False)
    totals = result.totals.set_index("watershed")
    for end in ENDS:
        upstream = totals[f"TP_kg_upstream{end}"]
        assert upstream["d"] == pytest.approx(result.record[f"TP_kg{end}"])
        assert upstream["b"] == pytest.approx(totals[f"TP_kg{end}"]["b"])


def test_an_unknown_load_is_flagged_all_the_way_down():
    codes = CODES.astype(float)
    codes[:, 10:20] = np.nan
    with pytest.warns(StormgridWarning) as caught:
        totals = totals_of(codes)
    assert any("upstream totals of 'd', 'c' are too low" in str(w.message) for w in caught)
    assert totals.loc["a", [f"TP_kg_upstream{end}" for end in ENDS]].isna().all()
    assert totals.low_coverage_upstream.tolist() == [True, True, False, True]
    np.testing.assert_allclose(totals.coverage_upstream, [3 / 4, 0, 1, 2 / 3], atol=1e-4)


@pytest.mark.parametrize("outlet", [None, "", 0, "OCEAN", "030202019999"])
@pytest.mark.parametrize("link", ["030202010002", 30202010002.0, " 30202010002.0"])
def test_links_match_however_they_were_saved(link, outlet):
    watersheds = read(huc12=[30202010001, 30202010002], to=[link, outlet])
    assert watersheds.names == ["030202010001", "030202010002"]
    assert watersheds.downstream == ["030202010002", None]


def test_links_may_refer_to_codes_beside_the_names():
    assert read(name=["Up", "Down"], huc12=["01", "02"], to=["02", "03"]).downstream[0] == "Down"


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"name": list("abcd"), "to": list("bcdb")}, "loop: 'b', 'c', 'd' drain into each other"),
        ({"name": list("ab"), "to": list("bb")}, "'b' drains into itself"),
        ({"name": list("abb"), "to": ["b", "", ""]}, "unclear which"),
        ({"name": list("ab"), "to": ["3.0202E+10", ""]}, "lost their last digits"),
        ({"sub": [2, 1], "to": [1, 0]}, "need IDs"),
    ],
)
@pytest.mark.filterwarnings("ignore:Several watersheds")
def test_bad_links_are_refused(columns, message):
    with pytest.raises(InputError, match=message):
        read(**columns)


def test_links_that_lead_nowhere_earn_a_warning():
    with pytest.warns(StormgridWarning, match="No link in 'to'"):
        read(name=list("ab"), to=list("xy"))


def test_ground_is_never_counted_twice_in_silence():
    linked = {"name": list("ab"), "to": ["b", ""]}
    with pytest.raises(InputError, match="overlap: 'a and b'"):
        read([STRIPS[0], pixel_box(0, 0, 40, 20)], **linked)
    with pytest.warns(StormgridWarning, match="0.25 % of an outlet's"):
        read([STRIPS[0], pixel_box(9.95, 0, 20, 20)], **linked)
    assert read([STRIPS[0]] * 2, name=list("ab"), to=["", ""]).downstream == [None, None]


def test_a_long_chain_needs_no_recursion():
    names = [str(number) for number in range(100_000)]
    drainage = Drainage.of(names, [None, *names[:-1]])
    np.testing.assert_array_equal(drainage.accumulate(np.ones(100_000)), range(100_000, 0, -1))
