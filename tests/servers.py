"""Servers on loopback: files by range request, scripted replies, and a real STAC API."""

import json
import re
import socket
import subprocess
import sys
import threading
import time
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import unquote, urlsplit
from uuid import uuid4

import requests


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def log_message(self, *_):
        pass

    def do_GET(self):
        self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        status, content, headers = self.server.site.answer(self)
        content = content if isinstance(content, bytes) else json.dumps(content).encode()
        with suppress(OSError):
            self.send_response(status)
            for name, value in {"Content-Length": len(content), **headers}.items():
                self.send_header(name, str(value))
            self.end_headers()
            if self.command != "HEAD":
                self.wfile.write(content)

    do_HEAD = do_POST = do_GET


class Site:
    """Serves a folder. `routes` answer first, as path: function(request) -> (status, JSON)."""

    def __init__(self, folder):
        self.folder, self.routes = Path(folder), {}
        self.token_seconds = None  # if set, images need a token from /token
        self.needed_header = None
        self.fails = lambda: False
        self.tokens, self.reads = {}, []
        self.server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self.server.site = self
        # GDAL remembers files by URL, and a later server may get the same port.
        self.root = f"/{uuid4().hex[:8]}"
        self.url = f"http://127.0.0.1:{self.server.server_port}{self.root}"

    def __enter__(self):
        threading.Thread(target=self.server.serve_forever, args=[0.02], daemon=True).start()
        return self

    def __exit__(self, *_):
        self.server.shutdown()
        self.server.server_close()

    def serve(self, item):
        """The item, with its files behind this server."""
        return json.loads(json.dumps(item).replace(str(self.folder), self.url))

    def profile(self, url, extra=""):
        signing = f'[signing]\ntoken_url = "{self.url}/token"\nhosts = ["127.0.0.1"]\n'
        path = self.folder / "profile.toml"
        path.write_text(f'url = "{url}"\n{extra}\n{signing if self.token_seconds else ""}')
        return path

    def answer(self, request):
        parts = urlsplit(request.path)
        path = unquote(parts.path).removeprefix(self.root)
        if path in self.routes:
            return *self.routes[path](request), {}
        if path == "/token":
            token = f"se=1&sig=SECRET{uuid4().hex}"
            self.tokens[token] = time.time() + self.token_seconds
            expiry = datetime.fromtimestamp(self.tokens[token], UTC).isoformat()
            return 200, {"token": token, "msft:expiry": expiry}, {}
        file = self.folder / path.lstrip("/")
        if not file.is_file():
            return 404, b"", {}
        if file.suffix.lower() != ".tif":
            return 200, file.read_bytes(), {}
        lapsed = self.token_seconds and self.tokens.get(parts.query, 0) < time.time()
        if lapsed or (self.needed_header and self.needed_header not in request.headers):
            return 403, b"", {}
        return (503, b"", {}) if self.fails() else self._part(request, file)

    def _part(self, request, file):
        data = file.read_bytes()
        status = 200
        headers = {"Accept-Ranges": "bytes", "ETag": file.stat().st_mtime_ns}
        if asked := re.fullmatch(r"bytes=(\d+)-(\d+)", request.headers.get("Range", "")):
            first, last = int(asked[1]), min(int(asked[2]), len(data) - 1)
            headers["Content-Range"] = f"bytes {first}-{last}/{len(data)}"
            data, status = data[first : last + 1], 206
        if request.command == "GET":
            self.reads.append(len(data))
        return status, data, headers


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_for(is_ready, seconds=60):
    deadline = time.monotonic() + seconds
    while True:
        with suppress(OSError):
            if is_ready():
                return
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.05)


@contextmanager
def stac_api(folder, items):
    """The URL of rustac's server, holding these items."""
    path, address = folder / "served.json", f"127.0.0.1:{free_port()}"
    path.write_text(json.dumps({"type": "FeatureCollection", "features": items}))
    command = [Path(sys.executable).with_name("rustac"), "serve", path, "--addr", address]
    with subprocess.Popen([*command, "--create-collections"], stderr=subprocess.DEVNULL) as server:
        try:
            wait_for(lambda: requests.get(f"http://{address}", timeout=5).ok)
            yield f"http://{address}"
        finally:
            server.kill()
