"""Stefanov, Ramsey and Christensen (2001). The imagery here is synthetic."""

import tomllib
from pathlib import Path

import numpy as np
import pytest

import stormgrid
from stormgrid.catalog.scenes import COUNTS
from stormgrid.errors import InputError, recording_warnings
from stormgrid.grid.encoding import FLOAT32
from stormgrid.landuse.features.compute import Features
from stormgrid.landuse.features.spec import CubeContents, resolve_features


def computed(name, **bands):
    cube = CubeContents(dict.fromkeys(bands, FLOAT32))
    stacks = {band: np.float32([values]) for band, values in bands.items()}
    window = tuple(slice(0, size) for size in next(iter(stacks.values())).shape[1:])
    return Features(resolve_features(name, cube), cube, None)(window, stacks).arrays[0]


def test_texture_by_equation_2():
    red = np.arange(1, 10).reshape(3, 3)
    assert computed("sample_variance", red=red)[1, 1] == pytest.approx(60 / 8)
    assert computed("red_sample_variance", red=red)[0, 0] == pytest.approx(10 / 3)
    assert computed("variance", red=red)[1, 1] == pytest.approx(60 / 9)
    assert np.isnan(computed("sample_variance", red=[[1, np.nan]])).all()


def test_the_ratios_of_table_4():
    bands = {"red": [[0.1, 0.1]], "nir08": [[0.4, 0]], "swir16": [[0.2, 0.2]]}
    np.testing.assert_allclose(computed("swir16/red", **bands), [[2, 2]])
    np.testing.assert_allclose(computed("swir16/nir08 * red/nir08", **bands), [[0.125, np.nan]])
    with pytest.raises(InputError, match="not understood"):
        computed("red/nir08/red", **bands)
    with pytest.raises(InputError, match="needs 'blue'"):
        computed("swir16/blue", **bands)


def test_savi_is_not_taken_from_raw_counts_unsaid():
    with recording_warnings(quietly=True) as warnings:
        resolve_features("savi", CubeContents({"red": FLOAT32, "nir08": FLOAT32}, quantity=COUNTS))
    assert "raw counts" in warnings[0]
    example = tomllib.loads((Path(__file__).parents[2] / "pipelines/stefanov.toml").read_text())
    assert "savi" not in example["land_use"]["inputs"]


def test_ratios_in_a_model_and_in_rules_and_thresholds_in_the_wrong_units(town):
    rules = [
        {"then": 82, "when": ["class is 41", "nir08 / red > 0.7"]},
        {"then": 24, "when": ["class is 22", "variance < 60"]},
        {"then": 23, "when": ["class is 11", "red > 60"]},
    ]
    inputs = ["bands", "nir08/red", "sample_variance"]
    land_use = {"inputs": inputs, "rules": rules, "context": False, "samples": 800}
    record = stormgrid.run(town.pipeline(land_use=land_use)).record
    assert record["rules"][0]["changed_ha"] > 0
    doubts = [text.split(".")[0] for text in record["warnings"] if "The condition" in text]
    assert doubts == [  # the scene holds counts of about 15,000
        "The condition 'variance < 60' holds for no pixel",
        "The condition 'red > 60' holds for every pixel",
    ]
    model = stormgrid.load_model(town.out / "model.json")
    assert list(map(str, model.inputs))[-2:] == inputs[1:]
