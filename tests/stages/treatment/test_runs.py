"""The least-cost plan in a run: by hand, and on Northampton."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import stormgrid
from stormgrid import InputError
from tests.synthetic import pixel_box
from tests.wrong_numbers.places import TSS_KG_HA, Place, close_to, stripes


@pytest.fixture
def place(tmp_path):
    place = Place(tmp_path)
    place.raster("map.tif", stripes(24, 41))  # 2.88 ha of each; the first is 85 % impervious
    place.text("ours.csv", 'practice,cost_per_ha,TSS,TP\npond,"$40,000",50%,\n')
    return place


def plan(place, **keys):
    area = {"watersheds": place.polygons("basin.gpkg", basin=pixel_box(0, 0, 8, 8))}
    return place.run(area=area, priorities={"pollutant": "TSS", "practices": "ours.csv", **keys})


def test_a_budget_and_its_target_give_one_plan(place):
    half_cost, quarter_kg = 2.88 * 0.85 * 40_000 / 2, 2.88 * TSS_KG_HA[24] / 4
    for goal in ({"budget": half_cost}, {"target": quarter_kg}):
        plan(place, **goal)
        (row,) = pd.read_csv(place.out / "priorities.csv").itertuples()
        assert (row.land_use, row.cost, row.TSS_kg_removed) == close_to((24, half_cost, quarter_kg))
        assert np.isnan(row.TP_kg_removed)  # the practice has no rate for it
    curve = pd.read_csv(place.out / "cost_curve.csv")
    assert curve["TSS_kg_removed"].tolist() == close_to([0, 2 * quarter_kg])


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"target": "20%", "budget": 5}, "both a `budget` and"),
        ({"budget": "-$5"}, "cannot be negative"),
        ({"budget": 5, "pollutant": "TSSS"}, "Did you mean 'TSS'"),
    ],
)
def test_mistakes(place, keys, cause):
    with pytest.raises(InputError, match=cause):
        plan(place, **keys)


def test_the_northampton_example(shared, tmp_path):
    (tmp_path / "northampton").symlink_to(next(shared.glob("**/northampton")))
    example = Path(__file__).parents[3] / "pipelines/northampton.toml"
    result = stormgrid.run(shutil.copy(example, tmp_path), progress=False)
    assert result.record["priorities"]["removed_share"] == pytest.approx(0.2)
    assert "acres" in (tmp_path / "out-northampton/report.html").read_text()
