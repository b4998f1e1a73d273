"""A table's blanks take their documented default, and tables are compared like for like."""

import pytest

from tests.wrong_numbers.places import close_to, stripes

BY_SOIL = """code,name,impervious,rc_a,rc_b,rc_c,rc_d,TSS
1,woods,0,0.02,0.05,0.1,0.15,40
2,shops,0.9,,,,,100
3,housing,0.4,0.3,,0.4,0.5,100
"""


def test_blank_coefficients_by_soil_take_the_rows_default(place):
    place.raster("map.tif", stripes(1, 2, 3))
    loads = {"coefficients": place.text("table.csv", BY_SOIL), "soil_groups": "B"}
    record = place.run(loads=loads).record
    by_default = [1000 * (0.7 * impervious + 0.1) for impervious in (0.9, 0.4)]
    assert place.mosaic().runoff[0, ::4].to_numpy() == close_to([50, *by_default])
    assert record["coverage"] == pytest.approx(1)


def test_a_table_without_curve_numbers_is_marked_and_kept_out_of_the_spread(place):
    place.raster("map.tif", stripes(22))
    others = [
        place.text("doubled.csv", "code,impervious,cn,TSS\n22,0.38,80,252\n"),
        place.text("plain.csv", "code,runoff_coefficient,TSS\n22,0.95,126\n"),
    ]
    storm = {"rainfall_mm": None, "storm_mm": 50, "runoff": "curve_number", "soil_groups": "B"}
    record = place.run(loads=storm | {"other_tables": others}, area={"cell_size_m": 1000}).record

    # TR-55 for a curve number of 80: the retention is 63.5 mm, and the first 12.7 mm are lost.
    tss_kg = 32 * 0.09 * 37.3**2 / (37.3 + 63.5) * 1.26
    table = place.table("tables.csv").set_index("table")
    assert table.TSS_kg[["(lowest)", "(highest)"]].tolist() == close_to([tss_kg, 2 * tss_kg])
    methods = table.runoff_method[["nlcd", "doubled.csv", "plain.csv"]]
    assert methods.tolist() == ["curve_number", "curve_number", "table"]
    assert any("plain.csv" in warning for warning in record["warnings"])


def test_tables_that_each_take_their_default_method_are_all_in_the_spread(place):
    place.raster("map.tif", stripes(22))
    loads = {"impervious": place.raster("paving.tif", stripes(50)), "other_tables": ["nsqd"]}
    record = place.run(loads=loads, area={"cell_size_m": 1000}).record
    table = place.table("tables.csv").set_index("table")
    assert table.runoff_method.tolist() == ["impervious", "fitted", *["fitted or impervious"] * 2]
    ends = table.TSS_kg[["(lowest)", "(highest)"]].tolist()
    assert ends == sorted(table.TSS_kg[["nlcd", "nsqd"]])
    assert not any("curve numbers" in warning for warning in record["warnings"])
