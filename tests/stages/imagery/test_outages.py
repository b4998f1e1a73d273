"""Remote scenes: many requests at once, each tile once, and nothing lost when a server fails."""

import json
import threading
import time
from collections import Counter

import numpy as np
import psutil
import pytest
import xarray as xr

import stormgrid
from stormgrid.io.remote import outages
from tests.synthetic import CLOUD, layer, pixel_box, write_catalog, write_scene
from tests.wrong_numbers.places import QUICK, Place, bands_of, differences, result_in

TRUTH = np.random.default_rng(0).choice(np.uint8([22, 41]), (8, 8)).repeat(32, 0).repeat(32, 1)
TILES = {"tiled": True, "blockxsize": 64, "blockysize": 64, "compress": "deflate"}


class Season(Place):
    """Four dates behind a server. `trouble(request)` may give a reply in place of the file's."""

    def __init__(self, site):
        super().__init__(site.folder)
        self.site, self.requests, self.trouble = site, [], lambda request: None
        self.raster("labels.tif", TRUTH)
        items = []
        for day in range(1, 5):
            bands = bands_of(TRUTH, noise=900, seed=day)
            bands["qa_pixel"][64 * (5 - day) :, :128] = CLOUD
            item = write_scene(self.folder, f"day{day}", bands, date=f"2020-06-0{day}")
            for name, values in bands.items():
                self.raster(f"day{day}/{name}.tif", values, **TILES)
            items.append(site.serve(item))
        write_catalog(self.folder, items)
        usual = site.answer

        def answer(request):
            self.requests.append((request.command, request.path.removeprefix(site.root)))
            return self.trouble(request) or usual(request)

        site.answer = answer

    def map(self, out="out", scenes=None, land_use=None, client=None, update=False, **sections):
        scenes = {"catalog": "stac.json", **(scenes or {})}
        pipeline = self.pipeline(out, QUICK | (land_use or {}), scenes=scenes, **sections)
        self.site.reads.clear()
        self.requests.clear()
        return stormgrid.run(pipeline, client, update=update)

    @property
    def share_read(self):
        return sum(self.site.reads) / sum(p.stat().st_size for p in self.folder.glob("day*/*.tif"))

    def fail_from(self, n_requests, seconds, reply=None):
        """Drop every connection, or give this reply, for a while."""
        began = []

        def trouble(request):
            if len(self.requests) > n_requests:
                began.append(time.monotonic())
                if began[-1] - began[0] < seconds:
                    return reply or drop(request)

        self.trouble = trouble


def drop(request):
    request.close_connection = True
    request.connection.shutdown(2)
    return 200, b"", {}


@pytest.fixture
def season(site):
    return Season(site)


def test_chunks_share_the_tiles_that_they_cut_and_skip_cloudy_ones(season, client):
    on_threads = season.map("threads", output={"chunk": 100}).record
    share_once = season.share_read
    assert share_once < 0.9  # a fifth of the tiles is cloud
    on_workers = season.map(client=client, output={"chunk": 100}).record
    assert season.share_read <= 3 * share_once  # the client and two workers share no memory
    assert on_threads["files_decoded"] == on_workers["files_decoded"] == {"direct": 12, "gdal": 0}
    assert Counter(season.requests)["HEAD", "/day1/red.tif"] == 1
    for name in ("cube.zarr", "mosaic.zarr"):
        xr.testing.assert_equal(
            *(xr.open_zarr(season.folder / o / name) for o in ("out", "threads"))
        )


def test_matching_and_labels_beyond_the_area_read_nothing_twice(season):
    shapes = [pixel_box(x, y, x + 8, y + 8) for x in (0, 32, 100, 240) for y in (0, 32, 200)]
    uses = [TRUTH[y, x] for x in (0, 32, 100, 240) for y in (0, 32, 200)]
    layer(shapes, use=uses).to_file(season.folder / "labels.gpkg")
    record = season.map(
        area={"watersheds": season.polygons("basin.gpkg", basin=pixel_box(0, 0, 200, 256))},
        land_use={"labels": "labels.gpkg", "context": 3},
        scenes={"match_histograms": True},
    ).record
    assert season.share_read < 1.1
    assert record["bytes_to_read"] == 12 * 2 * 256 * 248


def test_the_lazy_functions_read_each_tile_once(season):
    cube = stormgrid.load_cube(stormgrid.search(season.folder / "stac.json"), chunk=100)
    model = stormgrid.train(cube, season.folder / "labels.tif", method="minimum_distance")
    assert (stormgrid.classify(cube, model).land_use == TRUTH).mean() > 0.95
    assert season.share_read < 1


@pytest.mark.parametrize(("setting", "fewest", "most"), [("3", 2, 3), ("", 6, 64)])
def test_requests_overlap_up_to_a_limit(season, monkeypatch, setting, fewest, most):
    monkeypatch.setenv("STORMGRID_REQUESTS", setting)
    active, peak, lock = [0], [0], threading.Lock()

    def slowly(request):
        for step in (1, -1):
            with lock:
                active[0] += step
                peak[0] = max(peak[0], active[0])
            time.sleep(0.02 * (step > 0))

    season.trouble = slowly
    season.map()
    assert fewest <= peak[0] <= most


@pytest.mark.parametrize(
    "reply",
    [
        None,
        (503, b"", {}),
        (429, b"", {"Retry-After": 1}),
        (200, b"Back soon", {"Content-Type": "text/html"}),
    ],
    ids=["dropped", "503", "429", "a page"],
)
def test_an_outage_costs_time_only(season, reply, monkeypatch, capsys):
    monkeypatch.setattr(outages, "_QUIET_SECONDS", 0.1)
    season.map("clean")
    season.fail_from(30, 0.7, reply)
    assert season.map(scenes={"skip_unreadable": True}).record["skipped"] == []
    assert differences(result_in(season.out), result_in(season.folder / "clean")) == []
    assert "Waiting for 127.0.0.1" in capsys.readouterr().err
    if reply and reply[0] == 429:
        assert len(season.requests) < 80  # it waited, and did not keep asking


def test_a_workers_wait_is_told_and_limited_by_the_client(season, client, monkeypatch, capsys):
    monkeypatch.setenv("STORMGRID_OUTAGE_SECONDS", "2.6")
    season.fail_from(30, 1_000)
    with pytest.raises(stormgrid.StormgridError, match=r"server 127\.0\.0\.1:\d+ failed for 3 s"):
        season.map(client=client, scenes={"skip_unreadable": True})
    assert "Waiting for 127.0.0.1" in capsys.readouterr().err
    season.trouble = lambda request: None
    assert season.map(client=client).record["complete"]


@pytest.mark.parametrize("reply", [None, (403, b"", {})], ids=["down", "refusing"])
def test_update_keeps_a_good_result_when_the_server_fails(season, monkeypatch, reply):
    monkeypatch.setenv("STORMGRID_OUTAGE_SECONDS", "0.3")
    season.map(scenes={"skip_unreadable": True})
    before = result_in(season.out)
    season.trouble = lambda request: "day2" in request.path and (reply or drop(request))
    with pytest.raises(stormgrid.StormgridError, match=r"127\.0\.0\.1"):
        season.map(scenes={"skip_unreadable": True}, update=True)
    assert differences(result_in(season.out), before) == []


def test_skipped_files_are_found_in_one_pass_and_remembered(season):
    skipping, damaged = {"scenes": {"skip_unreadable": True}}, season.folder / "day3/nir08.tif"
    whole = damaged.read_bytes()
    damaged.write_bytes(whole[:40_000] + bytes(20_000) + whole[60_000:])
    season.site.routes["/day2/red.tif"] = lambda request: (404, b"")
    season.map = lambda usual=season.map, **keys: usual(**skipping, **keys)
    # Items that state their grids need no header before the run.
    stated = {
        "proj:epsg": 32617,
        "proj:shape": list(TRUTH.shape),
        "proj:transform": [30, 0, 700_005, 0, -30, 3_960_015],
    }
    for path in season.folder.glob("day?.json"):
        text = path.read_text().replace(
            '"properties": {', f'"properties": {json.dumps(stated)[:-1]}, '
        )
        path.write_text(
            text.replace('.tif"', '.tif", "data_type": "uint16", "nodata": 0, "scale": 1')
        )

    assert len(season.map().record["skipped"]) == 2
    assert season.share_read < 0.8
    assert season.map(update=True).record["changed"] is False
    assert len(season.map().record["skipped"]) == 2
    assert ("GET", "/day3/nir08.tif") not in season.requests

    damaged.write_bytes(whole)
    assert len(season.map(update=True).record["skipped"]) == 1


def test_a_file_that_two_workers_see_in_two_versions_stops_the_run(season, client):
    """Each process is served one version throughout, so only the client can tell."""
    versions, path = {}, season.folder / "day1/red.tif"

    def by_process(request):
        if request.path.endswith("day1/red.tif"):
            status, data, headers = season.site._part(request, path)
            process = process_at(request.client_address)
            return status, data, headers | {"ETag": versions.setdefault(process, len(versions))}

    def process_at(address):
        return next(each.pid for each in psutil.net_connections() if each.laddr == address)

    season.trouble = by_process
    with pytest.raises(stormgrid.StormgridError, match=r"day1/red\.tif changed on its server"):
        season.map(client=client, output={"chunk": 64})


def test_an_outage_asks_for_no_new_token(season):
    season.site.token_seconds = 3_600
    profile = season.site.profile(f"{season.site.url}/stac.json")
    season.fail_from(25, 0.5)
    season.map(scenes={"catalog": profile.name})
    assert len(season.site.tokens) == 1


def test_a_bad_limit_is_refused(season, monkeypatch):
    monkeypatch.setenv("STORMGRID_REQUESTS", "many")
    with pytest.raises(stormgrid.InputError, match="STORMGRID_REQUESTS is 'many'"):
        season.map()
