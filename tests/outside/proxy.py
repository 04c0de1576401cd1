"""Runs the manual's nginx configuration, word for word, in front of a real server.

python proxy.py BINARY

The configuration names port 8080, so run this in a network namespace of its own, with loopback up.
"""

import contextlib
import gzip
import http.client
import json
import random
import subprocess
import sys
import tempfile
import time
import urllib.parse
import zlib
from collections.abc import Iterator
from pathlib import Path

import nginx

BINARY = Path(sys.argv[1]).resolve()
PORT = 8000
HOST = f"radio.example:{PORT}"
TOKEN = "secret"
WRITER = {"Authorization": f"Bearer {TOKEN}"}
JSON = {"Content-Type": "application/json"}


@contextlib.contextmanager
def running(command: list, folder: str) -> Iterator[None]:
    process = subprocess.Popen(command, cwd=folder, env={"LACECAST_WRITE_TOKEN": TOKEN})
    try:
        yield
    finally:
        process.kill()
        process.wait()


def call(status: int, method: str, path: str, body: object = None, headers: dict | None = None) -> http.client.HTTPResponse:
    connection = http.client.HTTPConnection("127.0.0.1", PORT, timeout=30)
    connection.request(method, path, body, {"Host": HOST, **(headers or {})})
    response = connection.getresponse()
    assert response.status == status, (method, path, response.status, response.read(500))
    return response


def lacecast(command: str, folder: str) -> None:
    words = [BINARY, *command.split(), "--server", f"http://127.0.0.1:{PORT}/lace"]
    subprocess.run(words, cwd=folder, env={"LACECAST_WRITE_TOKEN": TOKEN}, check=True, timeout=60)


def wait_for_server() -> None:
    for _ in range(100):
        with contextlib.suppress(OSError, AssertionError):
            call(200, "GET", "/lace/readyz")
            return
        time.sleep(0.1)
    call(200, "GET", "/lace/readyz")


def check_pages() -> None:
    page = json.dumps({"name": "a/b c?%", "window": "1s"})
    location = call(201, "POST", "/lace/v1/pages", page, WRITER | JSON).headers["Location"]
    assert location == "/lace/v1/pages/1", location
    for path in [location, "/lace/v1/pages/a%2Fb%20c%3F%25"]:
        assert json.load(call(200, "GET", path))["id"] == 1

    content = f"{location}/content"
    call(201, "PUT", content, "news " * 100, WRITER)
    packed = call(200, "GET", content, None, {"Accept-Encoding": "gzip"})
    assert (packed.headers["ETag"], gzip.decompress(packed.read())) == ('W/"1"', b"news " * 100)
    for status in [200, 412]:
        call(status, "PUT", content, "later", WRITER | {"If-Match": packed.headers["ETag"]})


def check_names() -> None:
    for name in ["a/b", "/a//b/", "a%2Fb", "a%252Fb", "a%3Fb%23c", "a/../b", ".", "..", "a.js"]:
        path = f"/lace/v1/names/{name}"
        added = call(201, "PUT", path, '{"window": "1s"}', WRITER | JSON)
        assert json.load(added)["name"] == urllib.parse.unquote(name), name
        call(200, "DELETE", added.headers["Location"], None, WRITER)


def check_dashboard() -> None:
    for path in ["/lace/", "/lace/assets/main.js", "/lace/docs"]:
        call(200, "GET", path)
    # Over plain HTTP a browser sends no Sec-Fetch-Site, so only Host shows that a page is the server's own.
    for status, origin in [(200, f"http://{HOST}"), (403, "http://other.example")]:
        call(status, "POST", "/lace/v1/plan", '{"pages": [{"window": 4}]}', JSON | {"Origin": origin})


def check_stream() -> None:
    """Slots are long here, so a proxy that waited for a full buffer would pass on nothing in time."""
    for encoding in ["identity", "gzip"]:
        started = time.monotonic()
        response = call(200, "GET", "/lace/v1/channels/1/stream", None, {"Accept-Encoding": encoding})
        read = zlib.decompressobj(wbits=31).decompress if encoding == "gzip" else bytes
        events = b""
        while events.count(b"data:") < 3:
            events += read(response.read1())
            assert time.monotonic() - started < 3, events
        response.close()


def check_large_files(folder: str) -> None:
    large = random.Random(1).randbytes(20_000_000)
    Path(folder, "large").write_bytes(large)
    lacecast("publish large --window 2h", folder)
    assert call(200, "GET", "/lace/v1/files/large").read() == large
    call(201, "PUT", "/lace/v1/files/chunked?window=2h", iter([large[:2_000_000]] * 2), WRITER)
    # The server refuses the largest file that it could take before nginx has any of its bytes.
    refused = call(409, "PUT", "/lace/v1/files/huge?window=1s", None, WRITER | {"Content-Length": str(1 << 30)})
    assert json.load(refused)["code"] == "no_capacity"


with tempfile.TemporaryDirectory() as scratch:
    serve = "serve --allow-host radio.example --max-channels 4 --max-file-size 1GiB"
    with (
        running([BINARY, *serve.split()], scratch),
        running(nginx.configure(scratch, PORT), scratch),
    ):
        wait_for_server()
        check_pages()
        check_names()
        check_dashboard()
        check_stream()
        check_large_files(scratch)
print("the manual's nginx configuration passed")
