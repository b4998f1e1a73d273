"""Paving land never reads as load removed."""

import numpy as np
import pytest

import stormgrid
from tests.wrong_numbers.places import PIXEL_HA, close_to, stripes


def paving(row):
    return [{"name": "paved", "steps": [{"land_use": row}]}]


def test_measured_imperviousness_needs_the_new_rows_too(place):
    place.raster("map.tif", stripes(1))
    place.raster("paving.tif", np.full((8, 4), 0.3, "f4"))
    table = "code,name,runoff_coefficient,TSS\n1,lawn,0.2,100\n2,car_park,0.9,100\n"
    loads = {"coefficients": place.text("table.csv", table), "impervious": "paving.tif"}
    with pytest.raises(stormgrid.InputError, match="impervious"):
        place.run(loads=loads, scenarios=paving("car_park"), dry_run=True)


@pytest.mark.parametrize(("row", "share", "mg_l"), [(24, 0.85, 163.7), (22, 0.38, 126)])
def test_a_row_as_paved_or_more_never_lowers_a_measured_share(place, row, share, mg_l):
    """The land is class 22, which is 38 % impervious in the table. Half of it measures 95 %."""
    place.raster("map.tif", stripes(22, 22))
    place.raster("paving.tif", stripes(95, 38))
    record = place.run(
        loads={"impervious": "paving.tif"}, scenarios=paving(row), output={"scenario": "paved"}
    ).record
    assert place.mosaic().impervious[0, ::4].to_numpy() == close_to([0.95, share])
    runoff_mm = 1000 * (0.7 * (0.95 + share) / 2 + 0.1)
    assert record["TSS_kg"] == close_to(64 * PIXEL_HA * runoff_mm * mg_l / 100)
    assert (place.table("scenarios.csv").TSS_kg_removed <= 0).all()
