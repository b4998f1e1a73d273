"""Accuracy over the coefficient table's rows."""

import json

import numpy as np
import pandas as pd
import pytest

import stormgrid
from stormgrid.accuracy.rows import Row, by_row, with_area_weighting
from stormgrid.landuse.stored_rows import StoredRow
from stormgrid.loads.shared_rows import remembered_rows
from tests.synthetic import answer, command, write_raster

MATRIX = [[5, 4, 1], [3, 5, 2], [0, 2, 18]]


def test_only_confusion_within_a_row_is_forgiven():
    rows = [Row(0, "homes"), Row(0, "homes"), Row(1, "homes")]
    figures = {"matrix": MATRIX, "classes": [1, 2, 3]} | by_row(MATRIX, [1, 2, 3], rows)
    assert figures["by_row"]["matrix"] == [[17, 3], [2, 18]]
    assert figures["by_row"]["labels"] == [[1, 2], [3]]
    weighted = with_area_weighting(figures | {"areas": {"mapped_area": [10, 80, 10]}})
    assert weighted["by_row"]["area_weighted_accuracy"] == pytest.approx(0.09 + 0.64 + 0.09)


def test_labels_without_a_known_row_are_never_merged():
    nameless = dict.fromkeys([1, 2], StoredRow("", ""))
    assert by_row(MATRIX, [1, 2, 3], remembered_rows(nameless, [1, 2, 3])) == {}


def test_a_matrix_with_a_table():
    names = ["11", "open_water", "deciduous_forest"]
    matrix = pd.DataFrame(MATRIX, columns=names)
    matrix.insert(0, "mapped", names)
    figures = stormgrid.assess(matrix=matrix, coefficients="nlcd")
    assert (figures["by_row"]["overall_accuracy"], figures["overall_accuracy"]) == (
        35 / 40,
        28 / 40,
    )


def test_every_command_leads_with_the_rows(town):
    """Labels 22 and 23 look the same, and share a row."""
    coin = np.random.default_rng(0).integers(2, size=town.shape, dtype=np.uint8)
    write_raster(town.labels, town.truth + coin * (town.truth == 22), nodata=0)
    land_use = {"classes": {"23": 22}, "samples": 1000, "context": False}
    printed = command("run", town.pipeline(land_use=land_use | {"reference": "labels.tif"})).stdout
    record = town.record()
    merged = record["by_row"]["overall_accuracy"]
    assert printed.index(f"{merged:.1%}") < printed.index(f"{record['overall_accuracy']:.1%}")
    page = (town.out / "report.html").read_text()
    assert page.index('id="row-accuracy"') < page.index('id="matrix"')
    assessed = stormgrid.assess(town.out, town.labels, progress=False)
    reference = record["reference"]["after_rules"]
    assert reference["by_row"]["overall_accuracy"] == assessed["by_row"]["overall_accuracy"]
    stored = json.loads((town.out / "accuracy.json").read_text())
    for figures in (record, stored, reference, assessed):
        assert figures["by_row"]["overall_accuracy"] > figures["overall_accuracy"] + 0.05
    for changes in ({}, {"loads": None}):
        trained = answer("train", town.pipeline(land_use=land_use, **changes))
        assert trained["by_row"]["matrix"] == record["by_row"]["matrix"]
