"""LaPotin and Kennedy (2000). The note has no table, so its tests are held to SciPy's."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import stormgrid
from stormgrid.water.clustering import WaterClasses
from stormgrid.water.purity import BINS, purity, significance, to_bins
from tests.stages.water.test_command import Lake
from tests.synthetic import answer

PIPELINES = Path(__file__).resolve().parents[2] / "pipelines"


def verdict(positions):
    distances = purity(np.bincount(to_bins(positions), minlength=BINS))
    return distances | significance(distances, len(positions))


def test_equation_5_and_its_p_value_agree_with_scipy():
    positions = np.random.default_rng(0).uniform(-2, 2, 600)
    expected = stats.kstest(positions, stats.norm(positions.mean(), positions.std()).cdf)
    found = verdict(positions)
    assert found["ks_gaussian"] == pytest.approx(expected.statistic, abs=0.003)
    assert np.log(found["p_gaussian"]) == pytest.approx(np.log(expected.pvalue), abs=0.5)
    assert found["ks_critical"] == pytest.approx(1.36 / np.sqrt(600), rel=0.02)


def test_one_mode_is_pure_and_two_are_not_but_fit_a_polygon():
    noise = np.random.default_rng(0).normal(size=400)
    assert verdict(noise)["pure"] is True
    mixed = verdict(noise / 2 + np.resize([-1.2, 1.2], 400))
    assert mixed["pure"] is False
    assert mixed["p_gaussian"] < 0.05 < mixed["p_polygon_8"]
    assert verdict(np.zeros(9))["pure"] is None


def test_distance_is_the_length_of_the_projector():
    classes = WaterClasses((np.array([[9.0, 5, 0], [11, 5, 0]]),))  # its segment is from 8 to 12
    spectra = np.array([[10.5, 5, 0], [9, 8, 4], [15, 9, 0], [9, 8, np.nan]])
    assert classes.distances(spectra, *classes.assign(spectra)) == pytest.approx([0, 5, 5, 3])


def test_the_field_value_is_mapped_in_the_classes_that_were_sampled(tmp_path):
    lake = Lake(tmp_path)
    clear = [(90, 9 * n, "01.06.2020", 3) for n in range(9)]
    turbid = [(31 + n, 52, "01.06.2020", 1) for n in range(6)]
    layers = lake.run(field_samples=lake.field(clear + turbid))
    values, open_water = layers.field_value.to_numpy(), lake.is_water & ~lake.plume
    assert values[lake.plume] == pytest.approx(1, abs=0.2)
    assert values[open_water] == pytest.approx(3, abs=0.1)
    for name in ("field_value", "distance"):
        assert (layers[name].notnull() == lake.is_water).all()
    # Noise of 15 in the five directions across the segment.
    assert float(layers.distance.median()) == pytest.approx(15 * stats.chi(5).median(), rel=0.1)
    assert {"field_value.tif", "distance.tif"} <= {*answer("export", lake.out)["files"]}
    assert (lake.run(field_samples=lake.field(clear)).field_value.notnull() == open_water).all()
    assert "field_value" not in lake.run()


def test_the_example_tests_every_class(tmp_path):
    """On a synthetic lake that stands in for the demo's scene."""
    (inputs := tmp_path / "stormgrid-demo/inputs").mkdir(parents=True)
    Lake(inputs)
    shutil.copy(inputs / "stac.json", inputs / "catalog.json")
    (folder := tmp_path / "pipelines").mkdir()
    record = stormgrid.map_water(shutil.copy(PIPELINES / "lapotin.toml", folder)).record
    assert len(record["classes"]) > 1
    for row in record["classes"]:
        assert row["pure"] == (row["ks_gaussian"] <= row["ks_critical"])
    assert "distance" in xr.open_zarr(folder / "out-lapotin/water.zarr")
    assert 'id="purity"' in (folder / "out-lapotin/report.html").read_text()
