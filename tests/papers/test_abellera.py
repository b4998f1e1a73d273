"""Abellera and Stenstrom (2005). The imagery here is synthetic."""

import numpy as np
import pytest

import stormgrid
from stormgrid.accuracy.weights import level_agreement
from stormgrid.errors import InputError
from tests.synthetic import answer, command, write_raster

TABLE_4 = [[1, 0.90, 0.33, 0], [0.90, 1, 0.61, 0.10], [0.33, 0.61, 1, 0.67], [0, 0.10, 0.67, 1]]
# The first classifier sees only latitude, so the steps have much to mend.
BLIND = {"inputs": ["y"], "method": "minimum_distance", "context": False, "samples": 800}
STEPS = [
    {"name": "all", "classes": [11, 22, 41, 82], "inputs": ["red", "nir08", "red_variance"]},
    {"name": "green", "classes": [41, 82], "method": "minimum_distance"},
]


def test_table_4_follows_from_the_copper_loads_of_table_1():
    loads = np.array([0, 0.71, 4.82, 7.54, 6.92, 6.18, 6.92, 8.58])
    matrix = np.diag([10] * 8)
    matrix[3, 7], matrix[0, 1] = 10, 10  # within high, and low mapped as water
    found = level_agreement(matrix, np.arange(8), np.array([0, 1, 2, 3, 3, 3, 3, 3]), loads)
    np.testing.assert_allclose(found["loads"], [0, 0.71, 4.82, 7.23], atol=0.005)
    np.testing.assert_allclose(found["weights"], TABLE_4, atol=0.006)
    assert found["overall_accuracy"] == pytest.approx(0.9)
    assert found["weighted_accuracy"] == pytest.approx(0.99, abs=0.001)


def test_a_run_weights_water_apart_from_low(town):
    write_raster(town.folder / "true.tif", np.uint8([[1, 2, 3, 4]]))
    classes = {"1": "water", "2": "open", "3": "single_family", "4": "commercial"}
    write_raster(town.folder / "map.tif", np.uint8([[1, 1, 3, 4, 2]]))
    pipeline = town.map_pipeline(
        "map.tif",
        area=None,
        land_use={"classes": classes, "reference": "true.tif"},
        loads={"coefficients": "santa-monica"},
    )
    (step,) = stormgrid.run(pipeline).record["reference"]["after_each_step"]
    copper = step["levels"]["Cu"]
    assert copper["classes"] == ["water", "low", "medium", "high"]
    assert copper["overall_accuracy"] == 0.75
    np.testing.assert_allclose(copper["weights"], TABLE_4, atol=0.011)
    assert step["levels"]["TSS"]["classes"] == ["water", "low", "high"]


def test_a_hierarchy_is_scored_after_each_step_and_saved(town):
    land_use = BLIND | {"steps": STEPS, "neighbour_rule": True}
    result = command("run", town.pipeline(land_use=land_use))
    assert "weighted kappa" in result.stdout
    assert "Load levels after each step" in (town.out / "report.html").read_text()
    mapped = town.mosaic().land_use.load()
    model = stormgrid.load_model(town.out / "model.json")
    assert [step.model.legend.labels for step in model.steps] == [(11, 22, 41, 82), (41, 82)]

    model.save(town.folder / "saved.json")
    saved = {"labels": None, "samples": None, "model": "saved.json"}
    again = saved | {"neighbour_rule": True, "reference": str(town.labels)}
    record = stormgrid.run(town.pipeline(land_use=again, output={"chunk": 64})).record
    np.testing.assert_array_equal(town.mosaic().land_use, mapped)
    steps = record["reference"]["after_each_step"]
    assert [each["step"] for each in steps] == [
        "first classifier",
        "all",
        "green",
        "neighbour rule",
    ]
    weighted = [each["levels"]["TSS"]["weighted_accuracy"] for each in steps]
    assert weighted[1] > weighted[0] + 0.1
    assert steps[-1]["overall_accuracy"] == pytest.approx(
        float((mapped == town.truth).sum() / mapped.count())
    )

    stormgrid.run(town.pipeline(land_use=saved))
    cube = stormgrid.load_cube(stormgrid.search(str(town.catalog)))
    np.testing.assert_array_equal(stormgrid.classify(cube, model).land_use, town.mosaic().land_use)


def test_a_step_looks_only_within_its_classes_and_follows_its_keys(town):
    stormgrid.run(town.pipeline(land_use=BLIND))
    first = town.mosaic().land_use.fillna(0).to_numpy()
    for within in np.unique(first[first > 0])[:2].astype(int).tolist():
        steps = [STEPS[0] | {"within": [within]}]
        stormgrid.run(town.pipeline(land_use=BLIND | {"steps": steps}))
        assert set(first[town.mosaic().land_use.fillna(0).to_numpy() != first]) == {within}


def test_train_keeps_the_steps(town):
    answer("train", town.pipeline(land_use=BLIND | {"steps": STEPS[1:]}))
    assert [step.name for step in stormgrid.load_model(town.out / "model.json").steps] == ["green"]


@pytest.mark.parametrize(
    ("step", "message"),
    [
        ({"classes": [41]}, "two or more"),
        ({"classes": [41, 99]}, "no class 99"),
        ({"classes": [41, 82], "inputs": ["ndvy"]}, "step 1.*no input 'ndvy'"),
    ],
)
def test_a_bad_step_is_refused(town, step, message):
    with pytest.raises(InputError, match=message):
        stormgrid.run(town.pipeline(land_use={"steps": [step]}), dry_run=True)
