"""Park (2004), chapters 6 and 7. The imagery here is synthetic."""

import json

import numpy as np
import pandas as pd
import pytest

import stormgrid
from stormgrid.errors import InputError
from stormgrid.landuse.training.levels import level_figures
from tests.synthetic import answer, on_grid, write_raster

USES = {
    "s": "single_family",
    "m": "multiple_family",
    "c": "commercial",
    "p": "public",
    "i": "industrial",
    "t": "transportation",
    "o": "open",
}
CLASSES = {str(code): name for code, name in enumerate(USES.values(), 1)}
SECTION_7_1 = {  # low, medium and high
    "COD": ("o", "sp", "mcit"),
    "BOD5": ("o", "s", "mcpit"),
    "TSS": ("o", "", "smcpit"),
    "TKN": ("o", "", "smcpit"),
    "NO2_3": ("o", "m", "scpit"),
    "TP": ("o", "", "smcpit"),
    "Cu": ("o", "s", "mcpit"),
    "Pb": ("o", "scpi", "mt"),
    "Zn": ("o", "smt", "cpi"),
    "oil_grease": ("so", "", "mcpit"),
}
TABLE_7_2 = {  # percent of the area, from very low to very high
    "COD": [0, 30, 0, 63, 7, 0, 0],
    "BOD5": [0, 29, 0, 0, 0, 0, 71],  # printed under medium, against the text and Table 7.3
    "TSS": [0, 29, 71, 0, 0, 0, 0],
    "TKN": [0, 29, 0, 71, 0, 0, 0],
    "NO2_3": [0, 30, 13, 57, 0, 0, 0],
    "TP": [0, 29, 0, 71, 0, 0, 0],
    "Cu": [0, 31, 0, 27, 41, 0, 0],
    "Pb": [0, 31, 0, 0, 51, 0, 18],
    "Zn": [0, 33, 27, 22, 18, 0, 0],
    "oil_grease": [31, 26, 0, 0, 17, 26, 0],
}
TOWN = {
    "classes": {"11": "open", "22": "single_family", "41": "commercial", "82": "transportation"}
}


@pytest.mark.parametrize(
    "rain", [{"rainfall_mm": 305}, {"storm_mm": 20}, {"rainfall_mm": 1170, "runoff": "impervious"}]
)
@pytest.mark.filterwarnings("ignore:.*leaded petrol")
def test_the_levels_of_section_7_1(rain):
    land_use = on_grid(np.arange(1, 8)[None])
    loads = stormgrid.estimate_loads(
        land_use, "santa-monica", classes=CLASSES, layers=["level"], **rain
    )
    for pollutant, groups in SECTION_7_1.items():
        expected = [next(at for at, own in enumerate(groups, 1) if use in own) for use in USES]
        assert loads.level.sel(pollutant=pollutant).values[0].tolist() == expected, pollutant


def test_the_shares_of_table_7_2(town):
    """The land uses' shares follow from the table's columns for oil and for COD.

    Each of its columns comes from a classifier of its own, so no one map gives them all exactly.
    """
    uses = np.repeat(np.arange(1, 8, dtype=np.uint8), [26, 17, 7, 6, 6, 7, 31]).reshape(10, 10)
    write_raster(town.folder / "uses.tif", np.pad(uses, ((0, 2), (0, 0))), nodata=0)
    pipeline = town.map_pipeline(
        "uses.tif",
        area=None,
        land_use={"classes": CLASSES},
        loads={"coefficients": "santa-monica"},
        output={"layers": ["normalised_level"]},
    )
    stormgrid.run(pipeline)
    shares = pd.read_csv(town.out / "level_shares.csv").groupby("pollutant")
    for pollutant, printed in TABLE_7_2.items():
        found = 100 * shares.get_group(pollutant)["share"].to_numpy()
        np.testing.assert_array_equal(found > 0, np.array(printed) > 0)
        np.testing.assert_allclose(found, printed, atol=0.01 if pollutant == "oil_grease" else 6.01)
    np.testing.assert_allclose(shares["area_ha"].sum(), town.record()["mapped_ha"], rtol=1e-5)


def test_ground_of_unknown_load_is_not_counted_as_low(town):
    (town.folder / "own.csv").write_text(
        "code,name,runoff_coefficient,TSS\n1,a,0.5,100\n2,b,0.5,\n"
    )
    write_raster(town.folder / "uses.tif", np.uint8([[1, 2, 2, 2]]))
    changes = {"loads": {"coefficients": "own.csv"}, "output": {"layers": ["level"]}}
    record = stormgrid.run(town.map_pipeline("uses.tif", area=None, **changes)).record
    shares = {row["level"]: row["share"] for row in record["level_shares"]}
    assert shares == pytest.approx({"low": 0.25, "medium": 0, "high": 0, "unknown": 0.75}, abs=1e-4)


def test_omission_and_commission():
    figures = level_figures(np.array([[30, 20], [10, 40]]), ["low", "high"])  # mapped in rows
    assert figures["omission_error"] == pytest.approx({"low": 10 / 40, "high": 20 / 60})
    assert figures["commission_error"] == pytest.approx({"low": 20 / 50, "high": 10 / 50})


def test_direct_classification_in_both_schemes(town):
    loads = {"coefficients": "santa-monica", "direct": "TSS", "direct_normalised": ["oil_grease"]}
    record = stormgrid.run(town.pipeline(land_use=TOWN, loads=loads)).record
    mosaic = town.mosaic()
    table_7_3 = np.array([1, 2, 6, 6])[np.searchsorted(town.codes, town.truth)]
    found = mosaic.direct_normalised_level
    assert (found.sel(pollutant="oil_grease") == table_7_3).mean() > 0.9
    assert found.sel(pollutant="TSS").isnull().all()
    assert len(found.flag_meanings.split()) == 7
    stored = json.loads((town.out / "accuracy.json").read_text())
    for method in stored["normalised_levels"]["oil_grease"].values():
        assert list(method["omission_error"]) == ["very_low", "low", "high"]
        assert max(method["commission_error"].values()) < 0.2
    assert list(record["levels"]["TSS"]["direct"]["omission_error"]) == ["low", "high"]
    shares = {(row["pollutant"], row["level"]): row["share"] for row in record["level_shares"]}
    assert shares["oil_grease", "high"] == pytest.approx((table_7_3 == 6).mean(), abs=0.03)
    page = (town.out / "report.html").read_text()
    for text in ("oil_grease, normalised: very low", "Direct level, TSS", "shares-direct-level"):
        assert text in page

    (town.out / "model.json").rename(town.folder / "saved.json")
    saved = TOWN | {"labels": None, "samples": None, "model": "saved.json"}
    stormgrid.run(town.pipeline(land_use=saved, loads=loads))
    np.testing.assert_array_equal(town.mosaic().direct_normalised_level, found)
    with pytest.raises(InputError, match=r"Zn \(normalised\)"):
        stormgrid.run(town.pipeline(land_use=saved, loads=loads | {"direct_normalised": "Zn"}))


def test_labels_that_all_have_one_level_give_that_level(town):
    land_use = {"classes": TOWN["classes"] | {"11": "public"}}
    loads = {"coefficients": "santa-monica", "direct_normalised": "TSS"}
    record = stormgrid.run(town.pipeline(land_use=land_use, loads=loads)).record
    assert [row["level"] for row in record["level_shares"] if row["share"]] == ["medium_low"]
    assert record["normalised_levels"]["TSS"]["direct"]["kappa"] is None


def test_the_study_crosses_structure_with_location(town):
    """The labels are the west and the east, which the bands do not show (section 6.3.1)."""
    sides = np.where(np.indices(town.shape)[1] < 60, 22, 41).astype(np.uint8)
    write_raster(town.labels, sides, nodata=0)
    land_use = {"samples": 600, "inputs": ["bands"], "context": False}
    study = answer("train", town.pipeline(land_use=land_use, loads=None), "--study")["study"]
    found = {t["setting"]: t["overall_accuracy"] for t in study if t["experiment"] == "structure"}
    for structure in ("naive", "mwst", "tan"):
        assert found[f"{structure} + location"] > found[structure] + 0.15
