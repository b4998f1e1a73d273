"""A loopback stand-in for USGS's Watershed Boundary Dataset and Network Linked Data Index.

    with serving_usgs(hucs, {"02087324": basin}) as usgs:
        fetch_hucs("030202011102", usgs.wbd)  # or put `usgs.environment` in the environment

`hucs` is a GeoDataFrame with a column such as `huc12`, and perhaps `name` and `tohuc`. A basin is
a polygon in degrees, or the bytes of a whole reply.
"""

import json
import re
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, urlsplit

import geopandas as gpd


class Usgs(ThreadingHTTPServer):
    def __init__(self, hucs, basins):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.hucs, self.basins = hucs, basins or {}
        self.requests = []
        self.faults = []  # (status, body) replies, which are given first
        root = f"http://127.0.0.1:{self.server_port}"
        self.wbd, self.nldi = f"{root}/wbd/MapServer", f"{root}/nldi"
        self.environment = {"STORMGRID_WBD_URL": self.wbd, "STORMGRID_NLDI_URL": self.nldi}

    def answer(self, target):
        self.requests.append(target)
        if self.faults:
            return self.faults.pop(0)
        url = urlsplit(target)
        if layer := re.fullmatch(r"/wbd/MapServer/([1-6])/query", url.path):
            return 200, self._hucs(f"huc{2 * int(layer[1])}", parse_qs(url.query))
        gauge = re.fullmatch(r"/nldi/linked-data/nwissite/USGS-(\d+)/basin", url.path)
        if not gauge or (basin := self.basins.get(gauge[1])) is None:
            return 404, b'{"title": "Not Found", "status": 404}'
        return 200, basin if isinstance(basin, bytes) else gpd.GeoSeries([basin]).to_json().encode()

    def _hucs(self, column, query):
        where = re.fullmatch(rf"{column} IN \(('\d+',?)+\)", query["where"][0])
        if not where or query.get("f") != ["geojson"]:
            error = {"code": 400, "message": "Unable to complete operation."}
            return json.dumps({"error": error}).encode()
        if self.hucs is None or column not in self.hucs:
            return b'{"type": "FeatureCollection", "features": []}'
        found = self.hucs[self.hucs[column].isin(re.findall(r"'(\d+)'", where[0]))]
        return found.to_crs(int(query["outSR"][0])).to_json().encode()


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        status, body = self.server.answer(self.path)
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


@contextmanager
def serving_usgs(hucs=None, basins=None):
    with Usgs(hucs, basins) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
