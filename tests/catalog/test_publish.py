"""The list of a run's scenes."""

import json
from datetime import UTC, datetime

import pystac
import pytest

from stormgrid.catalog.publish import item_list, write_item_list


@pytest.mark.parametrize("n_items", [0, 1, 3])
def test_the_written_list_is_the_item_list_without_tokens(tmp_path, n_items):
    links = ["http://127.0.0.1/a.tif?sig=secret", "http://me:secret@127.0.0.1/b.tif", "é.tif"]
    when = datetime(2020, 6, 1, tzinfo=UTC)
    items = [
        pystac.Item("scene", None, None, when, {}, assets={"red": pystac.Asset(link)})
        for link in links[:n_items]
    ]
    write_item_list(tmp_path / "scenes.json", items, "synthetic [] data")
    written = json.loads((tmp_path / "scenes.json").read_text())
    assert written == item_list(items) | {"note": "synthetic [] data"}
    clean = ["http://127.0.0.1/a.tif", "http://127.0.0.1/b.tif", "é.tif"]
    assert [item["assets"]["red"]["href"] for item in written["features"]] == clean[:n_items]
