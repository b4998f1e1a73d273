"""A label keeps the row that it was given, wherever its map or its model is used again."""

import pytest
import xarray as xr

import stormgrid
from tests.synthetic import answer
from tests.wrong_numbers.places import PIXEL_HA, QUICK, TSS_KG_HA, Place, close_to, stripes

LABELS = stripes(11, 41, 82)
STRIPE_HA = 32 * PIXEL_HA
# In NLCD, 11 is open water and 41 is forest.
CLASSES = {"11": "developed_low_intensity", "41": "developed_high_intensity"}
TSS_KG = STRIPE_HA * (TSS_KG_HA[22] + TSS_KG_HA[24] + TSS_KG_HA[82])
WITHOUT_HOUSING = """code,name,runoff_coefficient,TSS
11,lake,0,0
24,developed_high_intensity,0.5,100
82,cultivated_crops,0.1,100
"""
WITH_HOUSING = WITHOUT_HOUSING + "22,developed_low_intensity,0.3,100\n"


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    place = Place(tmp_path_factory.mktemp("stored"))
    place.scene(LABELS)
    assert place.run(land_use=QUICK | {"classes": CLASSES}).record["TSS_kg"] == close_to(TSS_KG)
    return place


def test_a_run_on_a_stored_map_keeps_its_rows(stored, place):
    assert place.run(land_use={"map": str(stored.out)}).record["TSS_kg"] == close_to(TSS_KG)


def test_classes_override_only_the_labels_that_they_name(stored, place):
    record = place.run(land_use={"map": str(stored.out), "classes": {"41": 41}}).record
    assert record["TSS_kg"] == close_to(STRIPE_HA * (TSS_KG_HA[22] + 45 + 216))


@pytest.mark.parametrize("given", ["dataset", "array", "path"])
def test_estimate_loads_keeps_a_stored_maps_rows(stored, given):
    path = stored.out / "mosaic.zarr"
    mosaic = xr.open_zarr(path)
    land_use = {"dataset": mosaic, "array": mosaic.land_use, "path": path}[given]
    load = stormgrid.estimate_loads(land_use, "nlcd", 1000)["load"].sel(pollutant="TSS")
    assert load[0, ::4].to_numpy() == close_to([TSS_KG_HA[22], TSS_KG_HA[24], TSS_KG_HA[82]])


def test_a_table_without_the_stored_row_is_refused(stored, place):
    loads = {"coefficients": place.text("table.csv", WITHOUT_HOUSING)}
    with pytest.raises(stormgrid.InputError, match="11"):
        place.run(land_use={"map": str(stored.out)}, loads=loads, dry_run=True)


def test_a_saved_model_keeps_the_rows_that_it_was_trained_with(stored, place):
    place.scene(LABELS)
    record = place.run(land_use={"model": str(stored.out / "model.json")}).record
    assert record["TSS_kg"] == close_to(TSS_KG)


def test_assess_weights_errors_by_the_stored_rows(stored, place):
    truth = LABELS.copy()
    truth[:4, :4] = 82  # 16 of the 96 pixels are crops that were mapped as housing
    found = answer("assess", stored.out, place.raster("truth.tif", truth), "--coefficients", "nlcd")
    credit = 1 - (TSS_KG_HA[22] - TSS_KG_HA[82]) / (TSS_KG_HA[24] - TSS_KG_HA[82])
    accuracy = found["load_weighted"]["TSS"]["linear"]["overall_accuracy"]
    assert accuracy == pytest.approx((80 + 16 * credit) / 96)


def run_with_other_table(place, table):
    """The other table has classes of its own, which say nothing of the label 11."""
    place.raster("map.tif", LABELS)
    other = {"coefficients": place.text("other.csv", table), "classes": {"41": 24}}
    place.run(land_use={"map": "map.tif", "classes": CLASSES}, loads={"other_tables": [other]})


def test_another_table_follows_a_remapped_labels_row(place):
    run_with_other_table(place, WITH_HOUSING)
    totals = place.table("tables.csv").groupby("table").TSS_kg.sum()
    assert totals["other.csv"] == close_to(STRIPE_HA * (300 + 500 + 100))


def test_another_table_without_that_row_is_refused(place):
    with pytest.raises(stormgrid.InputError, match="11"):
        run_with_other_table(place, WITHOUT_HOUSING)
