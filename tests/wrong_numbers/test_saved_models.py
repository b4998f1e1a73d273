"""Names belong to the clusters that they were given for, and applying a model never alters it."""

import numpy as np
import pytest

import stormgrid
from tests.synthetic import pixel_box
from tests.wrong_numbers.places import QUICK, bands_of, in_degrees, stripes

TRUTH = stripes(1, 2, 3, 4, width=40, height=8)
NAMES = {"1": 11, "2": 41, "3": 82, "4": 22}
CLUSTERS = {"method": "kmeans", "clusters": 4, "samples": 100, "context": False, "classes": NAMES}


@pytest.fixture
def named(place):
    place.scene(TRUTH)
    place.run(land_use=CLUSTERS)
    return place


def assert_same_runoff(place, before, columns):
    after = place.mosaic().runoff
    shared = after.sel(x=np.intersect1d(after.x, before.x[columns]))
    assert shared.size
    np.testing.assert_array_equal(shared, before.sel(x=shared.x, y=shared.y))


def test_named_clusters_outlast_a_change_of_area(named):
    before = named.mosaic().runoff
    result = named.run(land_use=CLUSTERS, area={"bbox": in_degrees(pixel_box(130, 2, 158, 6))})
    assert_same_runoff(named, before, slice(None))
    assert any("cluster" in warning for warning in result.record["warnings"])


def test_named_clusters_outlast_a_change_of_scene(named):
    before, bands = named.mosaic().runoff, bands_of(TRUTH)
    for values in bands.values():
        values[:, :80] = values[:, 80:]  # the two darkest kinds of land are gone
    named.scene(TRUTH, bands)
    result = named.run(land_use=CLUSTERS)
    assert_same_runoff(named, before, slice(80, None))
    assert any("cluster" in warning for warning in result.record["warnings"])


@pytest.mark.parametrize(
    "change", [{"clusters": 3}, {"method": "isodata"}, {"inputs": ["ndvi"]}], ids=str
)
def test_other_clusters_need_other_names(named, change):
    for _ in range(2):  # a refusal must not make the old names pass for new ones
        with pytest.raises(stormgrid.InputError, match=r"(?i)name"):
            named.run(land_use=CLUSTERS | change)
    n_clusters = len(named.table("clusters.csv"))
    renamed = {str(number + 1): 24 for number in range(n_clusters)}
    record = named.run(land_use=CLUSTERS | change | {"classes": renamed}).record
    assert record["impervious"] == pytest.approx(0.85)


@pytest.mark.parametrize("by_update", [True, False], ids=["update", "its own model"])
def test_switching_context_off_leaves_the_saved_model_alone(place, by_update):
    labels = np.random.default_rng(0).choice(np.uint8([22, 41]), (8, 10)).repeat(4, 0).repeat(4, 1)
    place.scene(labels, bands_of(labels, noise=1_200))
    place.run(land_use=QUICK | {"context": 3})
    saved, with_context = (place.out / "model.json").read_bytes(), place.mosaic().confidence

    land_use = QUICK if by_update else {"model": "out/model.json", "context": False}
    place.run(land_use=land_use, update=by_update)
    assert not place.mosaic().confidence.equals(with_context)
    assert (place.out / "model.json").read_bytes() == saved
