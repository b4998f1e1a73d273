"""A small object store on loopback, with the rules of S3 that moto does not enforce."""

import hashlib
import re
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote, urlsplit


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def log_message(self, *_):
        pass

    def do_GET(self):
        self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        if time.monotonic() < self.server.store.down_until:
            self.close_connection = True
            return
        status, content, headers = self.server.store.answer(self)
        self.send_response(status)
        for name, value in {"Content-Length": len(content), **headers}.items():
            self.send_header(name, str(value))
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(content)

    do_HEAD = do_PUT = do_GET


def error(status, code, **headers):
    return status, f"<Error><Code>{code}</Code></Error>".encode(), headers


class Store:
    """`objects` holds bytes by "bucket/key". `seen` holds each request's headers and address."""

    def __init__(self):
        self.objects, self.seen = {}, []
        self.key_id = None  # if set, the only one that is let in
        self.region = None  # if set, a request that is signed for another is turned away
        self.states_region = self.lists = True
        self.bills = False
        self.refusal = None
        self.down_until = 0
        self.server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self.server.store = self
        self.url = f"http://127.0.0.1:{self.server.server_port}"

    def __enter__(self):
        threading.Thread(target=self.server.serve_forever, args=[0.02], daemon=True).start()
        return self

    def __exit__(self, *_):
        self.server.shutdown()
        self.server.server_close()

    def answer(self, request):
        headers = {name.lower(): value for name, value in request.headers.items()}
        self.seen.append(headers | {"path": request.path})
        signed = re.search(r"Credential=(\w+)/\d+/([\w-]+)/", headers.get("authorization", ""))
        key_id, region = signed.groups() if signed else (None, None)
        if self.refusal:
            return error(*self.refusal)
        if self.region not in (None, region):
            stated = {"x-amz-bucket-region": self.region} if self.states_region else {}
            return error(301, "PermanentRedirect", **stated)
        if self.key_id not in (None, key_id):
            return error(403, "InvalidAccessKeyId" if key_id else "AccessDenied")
        if self.bills and headers.get("x-amz-request-payer") != "requester":
            return error(403, "AccessDenied")
        name = unquote(urlsplit(request.path).path).strip("/")
        if request.command == "PUT":
            self.objects[name] = request.body
            return 200, b"", {"ETag": '"new"'}
        if name in self.objects:
            return self._part(self.objects[name], headers.get("range", ""))
        if not self.lists:
            return error(403, "AccessDenied")
        if "/" not in name:
            return 200, b"<ListBucketResult></ListBucketResult>", {}
        return error(404, "NoSuchKey")

    def _part(self, data, wanted):
        headers = {
            "ETag": f'"{hashlib.md5(data).hexdigest()}"',
            "Last-Modified": "Mon, 01 Jun 2020 00:00:00 GMT",
        }
        if not (asked := re.fullmatch(r"bytes=(\d+)-(\d+)", wanted)):
            return 200, data, headers
        first, last = int(asked[1]), min(int(asked[2]), len(data) - 1)
        if first > last:
            return error(416, "InvalidRange")
        headers["Content-Range"] = f"bytes {first}-{last}/{len(data)}"
        return 206, data[first : last + 1], headers
