from xml.etree import ElementTree

import numpy as np
import pandas as pd
import xarray as xr

import stormgrid
from stormgrid.accuracy.matrix import calibration_error
from tests.stages.test_real_data import raleigh_catalog
from tests.synthetic import BANDS, answer, command, on_grid, write_raster


def test_train_saves_the_model_that_a_run_would_and_explains_it(town):
    write_raster(town.folder / "dem.tif", np.indices(town.shape, np.float32)[0])
    land_use = {"ancillary": {"<elevation>": "dem.tif"}, "samples": 1000}
    found = answer("train", town.pipeline(land_use=land_use, loads=None), "--study")
    saved = (town.out / "model.json").read_text()
    assert found["majority_baseline"] < 0.4 < found["per_pixel"]["overall_accuracy"]
    assert found["inputs"][-1]["input"] == "<elevation>"
    assert "<elevation>" in "".join(
        ElementTree.parse(town.out / "network.svg").getroot().itertext()
    )
    study = pd.read_csv(town.out / "study.csv")
    assert study.experiment.nunique() == 5
    assert study.overall_accuracy.between(0.6, 1).all()

    stormgrid.run(town.pipeline(land_use=land_use, output={"layers": ["probability"]}))
    assert (town.out / "model.json").read_text() == saved
    assert town.mosaic().probability.sel({"class": 22}).shape == town.shape
    assert "mutual information" in command("train", town.pipeline()).stdout
    assert not town.record()["complete"]


def test_context_can_be_turned_off_for_a_saved_model(town):
    stormgrid.run(town.pipeline(land_use={"context": False}))
    plain = town.mosaic()
    stormgrid.run(town.pipeline())
    stormgrid.run(
        town.pipeline(land_use={"labels": None, "model": "out/model.json", "context": False})
    )
    xr.testing.assert_equal(town.mosaic(), plain)


def test_raleighs_checkerboard(shared, tmp_path):
    cube = stormgrid.load_cube(stormgrid.search(raleigh_catalog(shared, tmp_path)))[
        list(BANDS)
    ].load()
    reference = stormgrid.estimate_loads(
        shared / "data/raleigh/landclass96.tif", "nlcd", 1, classes=dict.fromkeys(range(1, 8), 11)
    )
    truth = reference.land_use.rio.reproject_match(cube).to_numpy()
    rows, columns = np.indices(truth.shape) // 64
    known = (rows + columns) % 2 == 0
    model = stormgrid.train(
        cube, on_grid(np.where(known, truth, np.nan), cube.rio.crs, cube.rio.transform())
    )
    mapped, scored = stormgrid.classify(cube, model).load(), ~known & np.isfinite(truth)
    is_right = (mapped.land_use == truth).to_numpy()[scored]
    assert is_right.mean() > 0.72
    assert calibration_error(mapped.confidence.to_numpy()[scored], is_right) < 0.05
    assert abs(model.accuracy["overall_accuracy"] - is_right.mean()) < 0.03
