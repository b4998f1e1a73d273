"""A key is honoured or warned of. It is never passed over in silence."""

import numpy as np
import pytest

import stormgrid
from tests.synthetic import answer
from tests.wrong_numbers.places import QUICK, Place, stripes

PONDS = {"practice": "wet_pond", "removal": {"BOD": 0.5}}


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    place = Place(tmp_path_factory.mktemp("trained"))
    place.scene(stripes(22, 41, width=16, height=32))
    place.run("trained", land_use=QUICK | {"context": 3})
    return place


def assert_warns_of(key, pipeline, command=stormgrid.run):
    with pytest.warns(stormgrid.StormgridWarning, match=rf"\b{key}\b"):
        record = command(pipeline, dry_run=True, progress=False).record
    assert any(key in warning for warning in record["warnings"])


@pytest.mark.parametrize(
    ("key", "value"), [("priors", "equal"), ("method", "maximum_likelihood"), ("context", 7)]
)
def test_a_training_key_with_a_saved_model(trained, key, value):
    assert_warns_of(key, trained.pipeline(land_use={"model": "trained/model.json", key: value}))


def test_priors_with_minimum_distance(trained):
    assert_warns_of("priors", trained.pipeline(land_use=QUICK | {"priors": "equal"}))


def test_match_histograms_with_water(trained):
    pipeline = trained.pipeline(scenes={"catalog": "stac.json", "match_histograms": True})
    assert_warns_of("match_histograms", pipeline, stormgrid.map_water)


def test_only_with_a_class_that_the_map_lacks(trained):
    scenarios = [{"name": "ponds", "steps": [PONDS | {"only": [22, "cultivated_crops"]}]}]
    assert_warns_of("only", trained.pipeline(land_use={"map": "labels.tif"}, scenarios=scenarios))


@pytest.mark.parametrize(
    "land_use",
    [
        {"labels": "labels.tif", "method": "maximum_likelihood", "priors": "equal", "context": 7},
        {"model": "trained/model.json", "context": False},
        {"map": "labels.tif"},
    ],
    ids=["labels", "model", "map"],
)
def test_keys_that_are_all_used_earn_no_warning(trained, land_use):
    scenarios = [{"name": "ponds", "steps": [PONDS | {"only": [22]}]}]
    record = trained.run(land_use=land_use, scenarios=scenarios, dry_run=True).record
    assert record["warnings"] == []


def test_a_study_uses_the_pipelines_method(place):
    """One class lies on both sides of the other, so the nearest mean gets at most 75 % right.

    A network tells them apart without a mistake.
    """
    rng = np.random.default_rng(0)
    labels = rng.choice(np.uint8([22, 41]), (24, 24))
    red = 9_000 + (labels == 22) * rng.choice([-4_000, 4_000], labels.shape)
    place.scene(labels, {"red": (red + rng.normal(0, 50, red.shape)).astype(np.uint16)})
    answer("train", place.pipeline(land_use=QUICK), "--study")
    by_size = place.table("study.csv").query("experiment == 'sample size'")
    assert len(by_size) and by_size.overall_accuracy.max() < 0.85
