"""A STAC API of synthetic, full-size Landsat items over the United States, and their sparse files.

A file has the true size of a scene, but its tiles all share a few bytes, so pixels are cheap.
A band's URL says where its scene lies, and the server puts that into the file's header.
"""

import json
import re
import struct
import sys
import tempfile
from contextlib import contextmanager
from datetime import date, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from subprocess import PIPE, Popen

WEST, NORTH, STEP_M, N_PATHS, N_ROWS = -1_900_000, 3_000_000, 145_000, 27, 16
SIDE, CORNER = 7_680, (123_456.0, 654_321.0)
TIER_2_EVERY = 20


def items(n_scenes, url):
    """All 432 places get a scene before any gets its next. The template is a served item."""
    import numpy as np
    import shapely
    from pyproj import Transformer
    from real_data import DATA

    template = (DATA / "stac/planetary-computer/LC09_L2SP_084069_20250722_02_T2.json").read_text()
    template = re.sub(r"https://[^/\"]+", url, template)  # so that nothing points elsewhere
    to_degrees, rng = Transformer.from_crs(5070, 4326, always_xy=True), np.random.default_rng(0)
    to_zone = {
        code: Transformer.from_crs(4326, code, always_xy=True) for code in range(32610, 32620)
    }
    for number in range(n_scenes):
        visit, place = divmod(number, N_PATHS * N_ROWS)
        path, row = divmod(place, N_ROWS)
        longitude, latitude = to_degrees.transform(WEST + STEP_M * path, NORTH - STEP_M * row)
        code = 32601 + int((longitude + 180) // 6)
        x, y = to_zone[code].transform(longitude, latitude)
        shift = 300 * rng.integers(-5, 6)
        left, top = (x - 115_200) // 300 * 300 + 15 + shift, (y + 115_200) // 300 * 300 + 15
        day = date(2023, 4, 1) + timedelta(days=8 * visit + path % 8)
        tier = "T2" if number % TIER_2_EVERY == 7 else "T1"
        name = f"LC09_L2SP_{path:03}{row:03}_{day:%Y%m%d}_02_{tier}"
        item = json.loads(template.replace("/landsat-c2/", f"/{left:.0f},{top:.0f}/{name}/"))
        imaged = shapely.affinity.rotate(shapely.Point(x + shift, y).buffer(92_000).envelope, -12)
        corners = to_zone[code].transform(*imaged.exterior.xy, direction="INVERSE")
        footprint = shapely.Polygon(np.column_stack(corners))
        item |= {"id": name, "bbox": footprint.bounds, "geometry": footprint.__geo_interface__}
        item["properties"] |= {
            "datetime": f"{day}T17:00:00Z",
            "eo:cloud_cover": round(100 * rng.beta(0.6, 1.2), 2),
            "landsat:collection_category": tier,
            "proj:epsg": code,
            "proj:shape": [SIDE, SIDE],
            "proj:transform": [30, 0, left, 0, -30, top],
            "stormgrid:note": "synthetic",
        }
        yield json.dumps(item).encode()


def sparse_file():
    """A scene with no tile stored, so that it reads as zeros."""
    import rasterio

    place = {"crs": "EPSG:32617", "transform": rasterio.Affine(30, 0, CORNER[0], 0, -30, CORNER[1])}
    layout = {"tiled": True, "sparse_ok": True, "compress": "deflate", "nodata": 0}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "sparse.tif"
        rasterio.open(path, "w", "GTiff", SIDE, SIDE, 1, dtype="uint16", **place, **layout).close()
        return path.read_bytes()


def constant_file(value):
    """Every tile points at the same few bytes, which hold one value."""
    import zlib

    import numpy as np

    data = bytearray(sparse_file())
    tile, n_tiles = zlib.compress(np.full(256 * 256, value, "<u2").tobytes()), (SIDE // 256) ** 2
    (at,) = struct.unpack_from("<I", data, 4)
    for entry in range(at + 2, at + 2 + 12 * struct.unpack_from("<H", data, at)[0], 12):
        code, kind, _, place = struct.unpack_from("<HHII", data, entry)
        if code in (324, 325):  # the tiles' offsets, and their sizes
            numbers = [len(data) if code == 324 else len(tile)] * n_tiles
            struct.pack_into(f"<{n_tiles}{'H' if kind == 3 else 'I'}", data, place, *numbers)
    return bytes(data) + tile


class Catalog(BaseHTTPRequestHandler):
    """/counts gives the number of requests for files since it was last asked."""

    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

    def log_message(self, *_):
        pass

    def do_GET(self):
        server, url = self.server, f"http://127.0.0.1:{self.server.server_port}"
        if self.path == "/counts":
            n_requests, server.n_requests = server.n_requests, 0
            return self._send(json.dumps(n_requests).encode())
        if corner := re.match(r"/(-?\d+),(-?\d+)/", self.path):
            server.n_requests += 1
            ending = re.search(r"(QA_PIXEL|QA_RADSAT|)\.TIF", self.path)[1]
            here = struct.pack("<2d", *map(float, corner.groups()))
            return self._send(server.files[ending].replace(struct.pack("<2d", *CORNER), here))
        if self.path.startswith("/search"):
            first = int((re.search(r"first=(\d+)", self.path) or [0, 0])[1])
            more = [{"rel": "next", "href": f"{url}/search?first={first + 100}"}]
            links = json.dumps(more if first + 100 < len(server.items) else []).encode()
            features = b",".join(server.items[first : first + 100])
            return self._send(b'{"features": [%b], "links": %b}' % (features, links))
        search = {"rel": "search", "href": f"{url}/search", "method": "GET"}
        return self._send(json.dumps({"links": [search]}).encode())

    do_HEAD = do_GET

    def _send(self, data):
        headers = {"ETag": '"1"'}
        if asked := re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", "")):
            first, last = int(asked[1]), min(int(asked[2]), len(data) - 1)
            headers["Content-Range"] = f"bytes {first}-{last}/{len(data)}"
            data = data[first : last + 1]
        self.send_response(206 if asked else 200)
        for name, value in (headers | {"Content-Length": len(data)}).items():
            self.send_header(name, value)
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(data)


@contextmanager
def serving_catalog(n_scenes):
    """The URL of the API, in a process of its own."""
    with Popen([sys.executable, __file__, str(n_scenes)], stdout=PIPE) as server:
        try:
            yield f"http://127.0.0.1:{int(server.stdout.readline())}"
        finally:
            server.kill()


if __name__ == "__main__":
    ThreadingHTTPServer.request_queue_size = 256
    api = ThreadingHTTPServer(("127.0.0.1", 0), Catalog)
    api.items, api.n_requests = (
        list(items(int(sys.argv[1]), f"http://127.0.0.1:{api.server_port}")),
        0,
    )
    api.files = {
        "QA_PIXEL": constant_file(21_824),
        "QA_RADSAT": sparse_file(),
        "": constant_file(9_000),
    }
    print(api.server_port, flush=True)
    api.serve_forever()
