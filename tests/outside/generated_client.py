"""Python and TypeScript clients that are generated from /openapi.json, put to use directly and through nginx.

python generated_client.py BINARY

The TypeScript tools come from `npm ci` in tests/browser.
"""

import contextlib
import importlib
import io
import os
import re
import shutil
import socket
import subprocess
import sys
import tempfile
import time
import urllib.request
from pathlib import Path

import nginx

HERE = Path(__file__).resolve().parent
NODE_MODULES = HERE.parent / "browser/node_modules"


def generate(url, scratch):
    tools = Path(sys.executable).parent
    command = [tools / "openapi-python-client", "generate", "--url", f"{url}/openapi.json", "--fail-on-warning"]
    environment = {"PATH": f"{tools}{os.pathsep}{os.defpath}"}
    subprocess.run([*command, "--meta", "none", "--output-path", f"{scratch}/made"], check=True, env=environment)
    sys.path.insert(0, scratch)


def operation(name):
    return importlib.import_module(f"made.api.{name}")


def connect(url):
    return importlib.import_module("made").Client(url, raise_on_unexpected_status=True, httpx_args={"trust_env": False})


def use(url):
    models = importlib.import_module("made.models")
    upload = importlib.import_module("made.types").File
    client = connect(url)

    new = models.NewPage(name="weather", window=2**32 - 1, content_base64="/wA=")
    answer = operation("pages.register_page").sync_detailed(client=client, body=new)
    assert answer.parsed.window == 2**32 - 1
    revision = int(answer.headers["Lacecast-Revision"])
    content = operation("pages.get_content").sync(answer.parsed.id, client=client, lacecast_revision=revision)
    assert content.payload.read() == b"\xff\0"

    pages = [models.NewPage(name="weather", window="2s"), models.NewPage(name="news", window=4)]
    applied = operation("pages.apply_list").sync(client=client, body=models.Apply(pages=pages))
    assert [str(change.action) for change in applied.changes] == ["replaced", "added"]

    data = bytes(range(256)) * 100
    file = operation("files.put_file").sync("maps/a b.bin", client=client, body=upload(io.BytesIO(data)), window="60s")
    assert (file.path, file.size) == ("maps/a b.bin", len(data))
    assert operation("files.get_file").sync("maps/a b.bin", client=client).payload.read() == data
    assert operation("files.get_file").sync("none", client=client).code == "unknown_file"


def use_names(url):
    settings = importlib.import_module("made.models").PageSettings
    upload = importlib.import_module("made.types").File
    client = connect(url)

    def call(action, name, **arguments):
        return operation(f"pages.{action}_by_name").sync(name, client=client, **arguments)

    for name in ["100", "a/b", "/a//b/", "a%2Fb", "a?b#c"]:
        added = call("put_page", name, body=settings(window=8))
        assert (added.name, added.replaces) == (name, None)
        assert call("put_content", name, body=upload(io.BytesIO(b"\xff\0"))).id == added.id
        changed = call("put_page", name, body=settings(window="2s"))
        assert changed.replaces == added.id
        assert call("get_page", name).window == 20
        assert call("get_content", name).payload.read() == b"\xff\0"
        assert call("retire_page", name).id == changed.id
        assert call("get_page", name).code == "unknown_page"


def use_typescript(urls, scratch):
    folder = Path(scratch, "typescript")
    folder.mkdir()
    (folder / "node_modules").symlink_to(NODE_MODULES)
    shutil.copy(HERE / "generated_client.ts", folder / "client.mts")
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"{urls[0]}/openapi.json") as document:
        (folder / "openapi.json").write_bytes(document.read())
    for command in [
        ["node_modules/.bin/openapi-typescript", "openapi.json", "--output", "schema.ts"],
        ["node_modules/.bin/tsc", "--strict", "--skipLibCheck", "--module", "nodenext", "--target", "es2023", "client.mts"],
        ["node", "client.mjs", *urls],
    ]:
        subprocess.run(command, cwd=folder, check=True, timeout=120)


@contextlib.contextmanager
def running(command, **options):
    with subprocess.Popen(command, env={}, **options) as process:
        try:
            yield process
        finally:
            process.kill()


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def wait_for_port(port):
    for _ in range(200):
        with contextlib.suppress(ConnectionRefusedError), socket.create_connection(("127.0.0.1", port)):
            return
        time.sleep(0.05)
    raise TimeoutError(f"nothing listens on port {port}")


with tempfile.TemporaryDirectory() as folder:
    serve = [sys.argv[1], "serve", "--database", f"{folder}/db", "--listen", "127.0.0.1:0"]
    with running(serve, stderr=subprocess.PIPE, text=True) as server:
        address = next(found[0] for line in server.stderr if (found := re.search(r"http://[\d.:]+", line)))
        generate(address, folder)
        use(address)
        port = free_port()
        with running(nginx.configure(folder, port, address)):
            wait_for_port(port)
            addresses = [address, f"http://127.0.0.1:{port}/lace"]
            for url in addresses:
                use_names(url)
            use_typescript(addresses, folder)
print("the generated Python and TypeScript clients passed, directly and through nginx")
