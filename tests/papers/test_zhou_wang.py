"""Zhou and Wang (2008): the accuracy is the final map's, and `assess` takes that map."""

import runpy
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
import xarray as xr

import stormgrid
from stormgrid import InputError, StormgridWarning
from stormgrid.commands.assess.surfaces import surface_codes
from stormgrid.landuse.training.fit import Trainer
from tests.stages.impervious.test_command import METRE, Street
from tests.synthetic import layer

PIPELINES = Path(__file__).resolve().parents[2] / "pipelines"


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    folder = tmp_path_factory.mktemp("zhou")
    runpy.run_path(str(PIPELINES / "synthetic_street.py"))["write_street"](folder / "out-street")
    return stormgrid.map_impervious(shutil.copy(PIPELINES / "zhou.toml", folder)), folder


@pytest.mark.parametrize(
    ("counts", "overall", "kappa", "users", "producers"),
    [
        ([[42, 8], [4, 46]], 0.88, 0.76, [0.84, 0.92], [0.913, 0.852]),
        ([[46, 4], [3, 47]], 0.93, 0.86, [0.92, 0.94], [0.939, 0.922]),
    ],
)
def test_tables_1_and_2(counts, overall, kappa, users, producers):
    table = pd.DataFrame(counts, columns=["ISA", "other"])
    table.insert(0, "class", ["ISA", "other"])
    found = stormgrid.assess(matrix=table)
    assert (found["overall_accuracy"], found["kappa"]) == pytest.approx((overall, kappa))
    assert found["users_accuracy"] == pytest.approx(users)
    assert found["producers_accuracy"] == pytest.approx(producers, abs=5e-4)


def test_the_reported_accuracy_is_that_of_the_final_map(example):
    result, folder = example
    mapped = xr.open_zarr(folder / "out-zhou/impervious.zarr").impervious.to_numpy()
    with rasterio.open(folder / "out-street/labels.tif") as file:
        agreement = (mapped == np.isin(file.read(1), [1, 3])).mean()
    reported = result.record["overall_accuracy"]
    assert reported == pytest.approx(agreement, abs=0.005)
    # The classifier cannot see the paving under trees, which the roads restore.
    assert reported > result.record["accuracy"]["classifier"]["overall_accuracy"] + 0.01
    assert f"{reported:.1%}" in (folder / "out-zhou/report.html").read_text()


def test_wrong_roads_lower_it_and_no_fold_trains_the_model_that_maps_it(tmp_path, monkeypatch):
    street, trained, fit = Street(tmp_path), [], Trainer.fit

    def watched(trainer, training, prior):
        trained.append((trainer.held_out, {*training.samples.random_keys}))
        return fit(trainer, training, prior)

    monkeypatch.setattr(Trainer, "fit", watched)
    layer([_triangle(2000)]).to_file(tmp_path / "all.gpkg")
    street.run(method="objects", roads="all.gpkg")
    assert street.record["overall_accuracy"] == pytest.approx(
        street.truth[:, :400].mean(), abs=0.05
    )
    (samples, folds, _), _ = trained[0]
    assert len(trained) == 5
    for fold, (_, keys) in enumerate(trained[1:]):
        assert keys == {*samples.random_keys[folds.of_sample != fold]}


def _triangle(side):
    return shapely.Polygon([METRE @ corner for corner in ((0, 0), (side, 0), (0, side))])


@pytest.mark.parametrize("given", ["out-zhou", "out-zhou/impervious.zarr"])
def test_assess_takes_the_store_or_its_folder(example, given):
    result, folder = example
    with pytest.warns(StormgridWarning, match="classes 1, 3 count as impervious|1 and 3 count"):
        found = stormgrid.assess(folder / given, folder / "out-street/labels.tif", nodata=0)
    assert (found["classes"], np.sum(found["matrix"])) == ([0, 1], 256**2)
    assert found["overall_accuracy"] == pytest.approx(result.record["overall_accuracy"], abs=0.005)


def test_random_points_of_the_two_classes_can_be_drawn_and_assessed(example, tmp_path):
    result, _ = example
    stormgrid.assess(result, sample=100, out=tmp_path / "points.csv")
    points = pd.read_csv(tmp_path / "points.csv")
    named = points.stratum.map({0: "pervious", 1: "impervious"})
    found = stormgrid.assess(result, points.assign(reference=named))
    assert (found["overall_accuracy"], found["areas"]["caveat"]) == (1, None)


def test_assess_counts_only_what_lies_inside_the_watersheds(tmp_path):
    street = Street(tmp_path)
    layer([_triangle(100)]).to_file(tmp_path / "basin.gpkg")
    street.run(method="objects", area={"watersheds": "basin.gpkg"})
    named = street.write("all.tif", street.labels)
    with pytest.warns(StormgridWarning, match="count as impervious"):
        found = stormgrid.assess(street.out / "impervious.zarr", named)
    assert np.sum(found["matrix"]) == pytest.approx(100**2 / 2 - 100, abs=60)


def test_a_reference_with_unknown_classes_is_refused():
    with pytest.raises(InputError, match="none is known to be impervious"):
        surface_codes([21, 41], [1, 3])
