"""A client that openapi-python-client makes from /openapi.json, put to use.

python generated_client.py BINARY
"""

import importlib
import io
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path


def generate(url, scratch):
    tools = Path(sys.executable).parent
    command = [tools / "openapi-python-client", "generate", "--url", f"{url}/openapi.json", "--fail-on-warning"]
    environment = {"PATH": f"{tools}{os.pathsep}{os.defpath}"}
    subprocess.run([*command, "--meta", "none", "--output-path", f"{scratch}/made"], check=True, env=environment)
    sys.path.insert(0, scratch)


def use(url):
    def operation(name):
        return importlib.import_module(f"made.api.{name}")

    models = importlib.import_module("made.models")
    upload = importlib.import_module("made.types").File
    client = importlib.import_module("made").Client(url, raise_on_unexpected_status=True, httpx_args={"trust_env": False})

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


with tempfile.TemporaryDirectory() as folder:
    serve = [sys.argv[1], "serve", "--database", f"{folder}/db", "--listen", "127.0.0.1:0"]
    server = subprocess.Popen(serve, stderr=subprocess.PIPE, text=True, env={})
    try:
        address = next(found[0] for line in server.stderr if (found := re.search(r"http://[\d.:]+", line)))
        generate(address, folder)
        use(address)
    finally:
        server.kill()
        server.wait()
print("the generated client registers a page, applies a list, and puts and gets a file")
