import json
import shutil

import numpy as np
import pytest

import stormgrid
from stormgrid import InputError
from stormgrid.catalog.criteria import parse_period
from tests.synthetic import write_catalog, write_scene

RED = {"red": np.ones((4, 4), np.uint8)}


@pytest.fixture
def catalog(tmp_path):
    items = [
        write_scene(tmp_path, "late", RED, date="2020-09-30", **{"eo:cloud_cover": 55}),
        write_scene(tmp_path, "early", RED, date="2020-05-01", **{"eo:cloud_cover": 5}),
        write_scene(tmp_path, "unstated", RED, date="2021-01-01"),
    ]
    return write_catalog(tmp_path, items)


@pytest.mark.parametrize(
    ("criteria", "expected"),
    [
        ({}, ["early", "late", "unstated"]),
        ({"dates": "2020-05-01/2020-09-30"}, ["early", "late"]),
        ({"dates": ["2020-05", 2021]}, ["early", "unstated"]),
        ({"max_cloud": 20}, ["early", "unstated"]),
        ({"bbox": [-79, 35, -78, 36], "dates": "2020-09-30"}, ["late"]),
    ],
)
def test_criteria(catalog, criteria, expected):
    assert [item.id for item in stormgrid.search(catalog, **criteria)] == expected


@pytest.mark.parametrize(
    ("criteria", "message"),
    [
        ({"dates": "1999"}, "run from 2020-05-01 to 2021-01-01"),
        ({"dates": "2020", "max_cloud": 1}, "max_cloud = 1 removed the last 2"),
        ({"bbox": [0, 51, 1, 52]}, "misses all 3"),
        ({"bbox": [700_000, 3_900_000, 710_000, 3_910_000]}, "degrees"),
        ({"dates": "01/02/2020"}, "year, month, day"),
        ({"dates": "2021/2020"}, "Swap"),
    ],
)
def test_an_empty_or_impossible_search_says_why(catalog, criteria, message):
    with pytest.raises(InputError, match=message):
        stormgrid.search(catalog, **criteria)


def test_both_ends_of_a_period_count_whole():
    assert str(parse_period("2020-02")) == "2020-02-01/2020-02-29"
    assert str(parse_period("2019 / 2020-6")) == "2019-01-01/2020-06-30"


def test_a_moved_catalog_with_a_loop_and_stale_self_links_still_reads(tmp_path):
    item = write_scene(tmp_path / "old", "scene", RED)
    item["assets"]["red"]["href"] = "./scene/red.tif"
    item["links"] = [{"rel": "self", "href": str(tmp_path / "old/scene.json")}]
    path = write_catalog(tmp_path / "old", [item])
    document = json.loads(path.read_text())
    document["links"].append({"rel": "child", "href": "./stac.json"})
    path.write_text(json.dumps(document))
    shutil.move(tmp_path / "old", tmp_path / "new é")
    assert stormgrid.load_cube(stormgrid.search(tmp_path / "new é/stac.json")).red.sum() == 16


@pytest.mark.parametrize("text", ["not json", "[]", "{}", '{"type": "Feature"}'])
def test_other_files_are_refused(tmp_path, text):
    (tmp_path / "x.json").write_text(text)
    with pytest.raises(InputError, match=r"x\.json"):
        stormgrid.search(tmp_path / "x.json")
