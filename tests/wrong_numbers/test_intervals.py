"""An interval follows the load that it is about."""

import numpy as np
import pytest

from tests.compatibility.released_pipelines import STORED
from tests.synthetic import pixel_box
from tests.wrong_numbers.places import TSS_KG_HA, bands_of, close_to

SAVED = {"model": str(STORED / "gaussian.json"), "context": False}


@pytest.fixture
def saved_town(town, place):
    """The place is the town's own folder. Gives the north-west of it as an area."""
    return {"watersheds": place.polygons("part.gpkg", part=pixel_box(6, 6, 54, 36))}


def test_a_practice_scales_the_interval_with_the_load(place, saved_town):
    """A wet pond takes 84 % of the TSS from every class, so a mistaken class matters that less."""
    sections = {
        "land_use": SAVED,
        "area": saved_town,
        "scenarios": [{"name": "ponds", "steps": [{"practice": "wet_pond"}]}],
    }
    columns = ["TSS_kg", "TSS_kg_low", "TSS_kg_high"]
    before = place.run(**sections).totals[columns].iloc[0]
    after = place.run(output={"scenario": "ponds"}, **sections).totals[columns].iloc[0]
    assert before.TSS_kg_low < before.TSS_kg < before.TSS_kg_high
    assert after.tolist() == close_to((0.16 * before).tolist())


def test_map_error_alone_stays_within_what_the_classes_can_give(place, town):
    """Of the model's classes, 22 yields the most."""
    cells = place.run(land_use=SAVED, area={"cell_size_m": 180}).totals
    assert set(cells.TSS_interval_covers) == {"map error only"}
    assert cells.TSS_kg_ha.max() == close_to(TSS_KG_HA[22])
    assert (cells.TSS_kg_high / cells.mapped_ha).max() <= TSS_KG_HA[22] * 1.001
    assert (cells.TSS_kg_low <= cells.TSS_kg).all() and (cells.TSS_kg <= cells.TSS_kg_high).all()


def test_equal_priors_are_not_taken_for_the_true_shares(place):
    """Housing is 5 % of the land, and a fifth of it looks like forest.

    The spectra lie so far apart that the priors hardly change the map, or how wrong it is.
    """
    rng = np.random.default_rng(0)
    labels = np.where(rng.random((48, 48)) < 0.05, 22, 41).astype(np.uint8)
    looks = np.where(rng.random(labels.shape) < 0.2, 41, labels)
    place.scene(labels, bands_of(looks, noise=20))
    land_use = {"labels": "labels.tif", "method": "maximum_likelihood", "context": False}
    by_labels, equal = (
        place.run(land_use=land_use | {"priors": priors}).record for priors in ("labels", "equal")
    )
    assert equal["TSS_kg"] == pytest.approx(by_labels["TSS_kg"], rel=0.03)
    widths = [record["TSS_kg_high"] - record["TSS_kg_low"] for record in (by_labels, equal)]
    assert widths[1] == pytest.approx(widths[0], rel=0.5)
