"""A synthetic season of partly cloudy scenes, and a server that is slow to answer."""

import json
import re
import sys
import threading
import time
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from subprocess import PIPE, Popen
from urllib.request import urlopen

N_SCENES, CLOUD_SHARE = 20, 0.35
CLEAR, CLOUD = 21824, 22280


def write_season(folder, size):
    """Raleigh, tiled and with noise: six bands and a QA band per date, as DEFLATE COGs."""
    import numpy as np
    from harness import write_cog
    from real_data import BANDS, raleigh
    from scene import tiled
    from scipy.ndimage import zoom

    (cube, truth, _), rng = raleigh(), np.random.default_rng(0)
    folder.mkdir(parents=True, exist_ok=True)
    write_cog(folder / "labels.tif", tiled(truth.fillna(0).to_numpy().astype(np.uint8), size))
    ground = {band: tiled(cube[band].fillna(60).to_numpy() * 100 + 7_300, size) for band in BANDS}
    for day in range(N_SCENES):
        weather = zoom(rng.random((size // 128 + 2,) * 2), 128, order=1)[:size, :size]
        is_cloud = weather > np.quantile(weather, 1 - rng.uniform(0, 2 * CLOUD_SHARE))
        write_cog(folder / f"{day}-qa_pixel.tif", np.where(is_cloud, CLOUD, CLEAR))
        for band, values in ground.items():
            noise = rng.integers(200, size=values.shape)
            write_cog(folder / f"{day}-{band}.tif", np.where(is_cloud, 40_000, values) + noise)
    return folder


def write_pipeline(folder, size, url, more=""):
    """The items of the season, with links to the server, and a pipeline with default settings."""
    from real_data import BANDS
    from scene import item_for, write_run

    items = []
    for day in range(N_SCENES):
        links = {band: f"{url}/{day}-{band}.tif" for band in (*BANDS, "qa_pixel")}
        items.append(item_for(size, links, day=day + 1))
    (folder / "items.json").write_text(json.dumps({"type": "FeatureCollection", "features": items}))
    write_run(folder, "items.json", more)


class SlowFiles(BaseHTTPRequestHandler):
    """Files by range request. /counts gives the requests and bytes since it was last asked."""

    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True
    sent, counting = [], threading.Lock()

    def log_message(self, *_):
        pass

    def do_GET(self):
        if self.path == "/counts":
            with self.counting:
                counts, self.sent[:] = json.dumps([len(self.sent), sum(self.sent)]).encode(), []
            self._begin(200, len(counts))
            return self.wfile.write(counts)
        if self.path.startswith("/outage/"):
            self.server.outage = 300, float(Path(self.path).name)  # after so many requests
            return self._begin(200, 0)
        if self._is_down():
            self.close_connection = True
            return None
        time.sleep(self.server.delay_seconds)
        path = self.server.folder / Path(self.path).name
        if not path.is_file():
            return self._begin(404, 0)
        size = path.stat().st_size
        first, last, status, headers = 0, size - 1, 200, {"ETag": '"1"', "Accept-Ranges": "bytes"}
        if asked := re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", "")):
            first, last, status = int(asked[1]), min(int(asked[2]), last), 206
            headers["Content-Range"] = f"bytes {first}-{last}/{size}"
        self._begin(status, last - first + 1, headers)
        with self.counting:
            self.sent.append(last - first + 1 if self.command == "GET" else 0)
        if self.command == "GET":
            with suppress(OSError), path.open("rb") as file:
                self.connection.sendfile(file, first, last - first + 1)

    do_HEAD = do_GET

    def _is_down(self):
        server = self.server
        if server.outage and len(self.sent) >= server.outage[0]:
            server.outage, server.up_at = None, time.monotonic() + server.outage[1]
        return time.monotonic() < server.up_at

    def _begin(self, status, length, headers=None):
        self.send_response(status)
        for name, value in {"Content-Length": length, **(headers or {})}.items():
            self.send_header(name, value)
        self.end_headers()


@contextmanager
def serving(folder, delay_seconds):
    """The URL of a server in a process of its own."""
    with Popen([sys.executable, __file__, folder, str(delay_seconds)], stdout=PIPE) as server:
        try:
            yield f"http://127.0.0.1:{int(server.stdout.readline())}"
        finally:
            server.kill()


def plan_outage(url, seconds):
    """The server will drop every connection for this long, partway through the next run."""
    urlopen(f"{url}/outage/{seconds}").close()


def counts(url):
    with urlopen(f"{url}/counts") as reply:
        return json.load(reply)


if __name__ == "__main__":
    ThreadingHTTPServer.request_queue_size = 256
    slow = ThreadingHTTPServer(("127.0.0.1", 0), SlowFiles)
    slow.folder, slow.delay_seconds = Path(sys.argv[1]), float(sys.argv[2])
    slow.outage, slow.up_at = None, 0
    print(slow.server_port, flush=True)
    slow.serve_forever()
