"""`make live`, against stand-ins. Every call gives an address on loopback for what it checks."""

import runpy
from pathlib import Path

import pytest
import rasterio.warp

from tests.s3_stand_in import Store
from tests.servers import stac_api

CHECKOUT = Path(__file__).resolve().parents[1]
main = runpy.run_path(str(CHECKOUT / "benchmarks/live.py"))["main"]


@pytest.fixture
def place(town):
    with rasterio.open(town.labels) as file:
        bbox = rasterio.warp.transform_bounds(file.crs, "EPSG:4326", *file.bounds)
    return ["--dates", "2020", "--bbox", *map(str, bbox)]


def test_a_signed_service_passes_and_a_broken_one_is_named(town, site, place, capsys):
    site.token_seconds = 600
    with stac_api(town.folder, [site.serve(town.item) | {"collection": "landsat"}]) as url:
        profile = site.profile(url, 'collections = ["landsat"]')
        status = main([f"earth-search={site.url}/absent", f"planetary-computer={profile}", *place])
    broken, sound = capsys.readouterr().out.splitlines()
    assert status == 1
    assert broken.startswith("earth-search: FAILED at search: ")
    assert sound.startswith("planetary-computer: ok: items found: 1, link signed")
    assert "kg of TSS" in sound
    assert "SECRET" not in sound


def test_billed_files_are_read_only_with_consent(town, site, place, capsys, monkeypatch):
    with Store() as store:
        store.bills, item = True, site.serve(town.item)
        for band, asset in item["assets"].items():
            store.objects[f"billed/{band}.tif"] = (town.folder / f"town/{band}.tif").read_bytes()
            asset["alternate"] = {"s3": {"href": f"s3://billed/{band}.tif"}}
        site.routes["/item.json"] = lambda request: (200, item)
        profile = site.profile(f"{site.url}/item.json", 'alternate = "s3"\nrequester_pays = true')
        monkeypatch.delenv("AWS_NO_SIGN_REQUEST")
        monkeypatch.setenv("STORMGRID_BUCKETS", f'"s3://billed" = {{endpoint = "{store.url}"}}')
        for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
            monkeypatch.setenv(name, "test")
        assert main([f"usgs-landsatlook={profile}", *place]) == 0
        assert "usgs-landsatlook: search only" in capsys.readouterr().out
        assert not store.seen
        status = main([f"usgs-landsatlook={profile}", "--requester-pays", *place])
        assert capsys.readouterr().out.startswith("usgs-landsatlook: ok")
        assert status == 0
