"""A real STAC API server, and scripted ones for the faults that it does not have."""

import json
import threading

import pytest
import rasterio.shutil

import stormgrid
from stormgrid import InputError, StormgridError
from stormgrid.catalog.profiles import BUILT_IN, find_profile
from tests.servers import stac_api

AREA = [-79, 35, -78, 36]


def feature(name, day="2020-06-01", cloud=5, west=-78.9, collection="landsat-c2-l2"):
    ring = [[west, 35.1], [west + 0.5, 35.1], [west + 0.5, 35.6], [west, 35.6], [west, 35.1]]
    stated = {} if cloud is None else {"eo:cloud_cover": cloud}
    return {
        "type": "Feature",
        "stac_version": "1.0.0",
        "id": name,
        "collection": collection,
        "bbox": [west, 35.1, west + 0.5, 35.6],
        "geometry": {"type": "Polygon", "coordinates": [ring]},
        "properties": {"datetime": f"{day}T15:00:00Z", **stated},
        "links": [],
        "assets": {"red": {"href": "http://127.0.0.1:9/red.tif"}},
    }


@pytest.fixture(scope="module")
def api(tmp_path_factory):
    items = [feature(f"s{n}", cloud=n % 50 + 10) for n in range(230)]
    items += [feature("unknown", "2020-07-01", None), feature("winter", "2021-01-05", 70)]
    items += [feature("far", west=10), feature("other", collection="sentinel")]
    with stac_api(tmp_path_factory.mktemp("api"), items) as url:
        yield url


def test_every_page_is_fetched(api):
    found = {item.id for item in stormgrid.search(api, AREA, "2020")}
    assert found == {"unknown", *(f"s{n}" for n in range(230))}


def test_criteria(api):
    assert len(stormgrid.search(api, AREA, "2020", max_cloud=10)) == 5 + 1
    assert [i.id for i in stormgrid.search(api, AREA, ["2020-07", "2021"])] == ["unknown", "winter"]
    assert [i.id for i in stormgrid.search(api, AREA, collections="sentinel")] == ["other"]


@pytest.mark.parametrize(
    ("criteria", "cause"),
    [
        ({"bbox": [50, 0, 51, 1], "dates": "2020"}, "the area .* misses"),
        ({"bbox": AREA, "dates": "1999"}, "the dates 1999-01-01/1999-12-31 removed"),
        ({"bbox": AREA, "dates": "2021", "max_cloud": 20}, "max_cloud = 20 removed .* 70 %"),
        ({"bbox": AREA, "collections": "nope"}, "collections 'nope'"),
    ],
)
def test_an_empty_search_names_the_criterion(api, criteria, cause):
    with pytest.raises(InputError, match=cause):
        stormgrid.search(api, **criteria)


def script(site, *replies):
    """An API whose pages are these (status, features or JSON), in turn. The last one repeats."""
    search = {"rel": "search", "href": f"{site.url}/search", "method": "POST"}
    pending, asked = list(replies), []

    def page(request):
        asked.append(json.loads(request.body or "{}"))
        status, content = pending.pop(0) if len(pending) > 1 else pending[0]
        if isinstance(content, list):
            more = [{"rel": "next", "href": f"{site.url}/search?page={len(asked)}"}]
            is_last = content is replies[-1][1]
            content = {"features": content, "links": [] if is_last else more}
        return status, content

    site.routes |= {"": lambda _: (200, {"links": [search]}), "/search": page}
    return asked


def test_criteria_are_checked_again_on_the_client(site):
    """Pitfall 8."""
    wrong = [feature("cloudy", cloud=55), feature("old", "1999-01-01"), feature("far", west=10)]
    script(site, (200, [feature("good"), *wrong]))
    assert [item.id for item in stormgrid.search(site.url, AREA, "2020", 20)] == ["good"]


def test_a_search_waits_out_an_outage_up_to_the_limit(site, monkeypatch):
    monkeypatch.setenv("STORMGRID_OUTAGE_SECONDS", "20")
    script(site, (200, [feature("a")]), *[(502, {})] * 6, (200, [feature("b")]))
    assert [item.id for item in stormgrid.search(site.url, AREA)] == ["a", "b"]
    monkeypatch.setenv("STORMGRID_OUTAGE_SECONDS", "0.2")
    script(site, *[(502, {})] * 50)
    with pytest.raises(StormgridError, match=r"server 127\.0\.0\.1.*502.*STORMGRID_OUTAGE_SECONDS"):
        stormgrid.search(site.url, AREA)


def test_a_busy_page_is_asked_for_again(site):
    """Pitfall 9."""
    asked = script(site, (200, [feature("a")]), (502, {}), (200, []), (200, [feature("b")]))
    assert [item.id for item in stormgrid.search(site.url, AREA)] == ["a", "b"]
    assert asked[0]["limit"] <= 100


@pytest.mark.parametrize(
    "pages",
    [
        [(200, [feature("a")]), (400, {})],
        [(200, [feature("a")]), (200, {"message": "timeout"})],
        [(200, {"features": [feature("a")], "numberMatched": 2})],
    ],
)
def test_part_of_a_search_is_never_returned(site, pages):
    script(site, *pages)
    with pytest.raises(StormgridError, match="did not finish"):
        stormgrid.search(site.url, AREA)


def test_a_silent_server_times_out(site, monkeypatch):
    """Pitfall 9."""
    monkeypatch.setenv("STORMGRID_HTTP_TIMEOUT", "0.2")
    script(site, (200, []))
    done = threading.Event()
    site.routes["/search"] = lambda _: (done.wait(30), (200, {}))[1]
    with pytest.raises(StormgridError, match=r"The server .* failed.*timed out"):
        stormgrid.search(site.url, AREA)
    done.set()


@pytest.mark.parametrize("href", ["file://{}", "{}", "/vsitar/{}", "vrt://{}"])
def test_a_remote_item_cannot_point_at_a_local_file(site, town, href):
    item = feature("a") | {"assets": {"red": {"href": href.format(town.labels)}}}
    script(site, (200, [item]))
    with pytest.raises(InputError, match="never to local files"):
        stormgrid.search(site.url, AREA)


def test_a_remote_vrt_cannot_point_at_a_local_file(site, town):
    rasterio.shutil.copy(town.labels, town.folder / "sub.vrt", driver="VRT")
    script(site, (200, [feature("a") | {"assets": {"red": {"href": f"{site.url}/sub.vrt"}}}]))
    with pytest.raises(InputError, match="Could not read"):
        stormgrid.load_cube(stormgrid.search(site.url, AREA))


@pytest.mark.parametrize(
    ("name", "folder", "reply", "count"),
    [
        ("planetary-computer", "planetary-computer", "items_page_landsat-c2-l2.json", 10),
        ("earth-search", "earth-search", "search_landsat_and_sentinel2.json", 1),
        ("usgs-landsatlook", "usgs-landsatlook", "search_LC08_L2SP_047027_SR.json", 1),
    ],
)
def test_recorded_replies_of_the_public_catalogs(shared, site, name, folder, reply, count):
    profile, recorded = find_profile(name), shared / "data/stac" / folder

    def replay(file):
        text = (recorded / file).read_text()
        assert profile.url in text
        document = json.loads(text.replace(profile.url, site.url))
        document["links"] = [link for link in document["links"] if link["rel"] == "search"]
        counts = ("numberMatched", "context")  # they count pages that were not recorded
        return lambda _: (200, {k: v for k, v in document.items() if k not in counts})

    site.routes |= {"": replay("root.json"), "/search": replay(reply)}
    items = stormgrid.search(site.url, collections=profile.collections)
    assert [item.id[0] for item in items] == ["L"] * count


@pytest.mark.parametrize("name", BUILT_IN)
def test_a_public_catalog_is_not_searched_without_bounds(name):
    with pytest.raises(InputError, match="millions"):
        stormgrid.search(name)


def test_a_mistake_in_a_profile(tmp_path):
    (tmp_path / "mine.toml").write_text('url = "http://127.0.0.1:9"\ncolections = ["a"]')
    with pytest.raises(InputError, match="Did you mean 'collections'"):
        stormgrid.search(tmp_path / "mine.toml")
