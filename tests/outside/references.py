"""Checks that each link, command, flag, route and parameter that the Markdown files name exists.

python references.py BINARY
"""

import functools
import json
import re
import subprocess
import sys
import tempfile
import urllib.request
from collections.abc import Iterator
from pathlib import Path

BINARY = Path(sys.argv[1]).resolve()
ROOT = Path(__file__).resolve().parents[2]
PAGES = [*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md"), ROOT / "examples/README.md"]
FENCE = re.compile(r"^```(\w*)\n(.*?)^```", flags=re.MULTILINE | re.DOTALL)
# These look like commands, and are not.
SIGNATURE_LABELS = {"lacecast file 1", "lacecast roll 1", "lacecast page 1"}
FLAG = re.compile(r"(?<![\w-])--[a-z][a-z-]*")


@functools.cache
def help_text(*command: str) -> str:
    return subprocess.run([BINARY, *command, "--help"], capture_output=True, text=True, check=False).stdout


def flags_of(command: str) -> set[str]:
    return set(re.findall(r"^ +(?:-\w, )?(--[a-z-]+)", help_text(command), flags=re.MULTILINE))


def openapi_paths() -> dict:
    with tempfile.TemporaryDirectory() as folder:
        server = subprocess.Popen([BINARY, "serve", "--listen", "127.0.0.1:0"], cwd=folder, stderr=subprocess.PIPE, text=True)
        try:
            url = next(found[0] for line in server.stderr if (found := re.search(r"http://127\.0\.0\.1:\d+", line)))
            direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            return json.load(direct.open(f"{url}/openapi.json", timeout=30))["paths"]
        finally:
            server.kill()
            server.wait()


COMMANDS = set(re.findall(r"^  ([a-z]+)  ", help_text(), flags=re.MULTILINE))
ALL_FLAGS = set().union(*map(flags_of, COMMANDS))
PATHS = openapi_paths()


def anchors(page: Path) -> set[str]:
    headings = re.findall(r"^#+ (.*)", FENCE.sub("", page.read_text()), flags=re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def broken_links(page: Path, prose: str) -> Iterator[str]:
    for link in re.findall(r"\]\((?!https?:)([^)]*)\)", prose):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            yield f"the link {link}"


def unknown_flags(code: str) -> Iterator[str]:
    """A flag must belong to the command before it, or to any command if it stands alone. Other programs are skipped."""
    for part in re.split(r"[|;&]", code.replace("cargo run --release --", "lacecast")):
        if found := re.search(r"(?:^|[ /])lacecast ([a-z]+)(?: |$)(.*)", part.strip()):
            command, rest = found.groups()
        else:
            command, _, rest = part.strip().partition(" ")
        if command in COMMANDS:
            yield from (f"the flag {flag} of {command}" for flag in FLAG.findall(rest) if flag not in flags_of(command))
        elif found:
            yield f"the command {command}"
        elif command.startswith("--"):
            yield from (f"the flag {flag}" for flag in FLAG.findall(part) if flag not in ALL_FLAGS)


def matches(template: str, path: str) -> bool:
    pattern = re.sub(r"\{(name|path)\}", ".+", template).replace("{id}", r"(\d+|[{]id[}])")
    return bool(re.fullmatch(pattern, path))


def unknown_routes(code: str) -> Iterator[str]:
    for path, query in re.findall(r"(/v1/[^\s?'\"]*|/healthz|/readyz|/metrics)\??([^\s'\"]*)", code):
        method = re.search(r"\b(GET|PUT|POST|DELETE)\b", code)
        operations = [
            operation
            for template, by_method in PATHS.items()
            for name, operation in by_method.items()
            if matches(template, path) and (not method or name == method[1].lower())
        ]
        known = {parameter["name"] for operation in operations for parameter in operation.get("parameters", [])}
        if not operations:
            yield f"the route {code}"
        yield from (f"the parameter {name} of {path}" for name in re.findall(r"(\w+)=", query) if name not in known)


def faults(page: Path, text: str) -> Iterator[str]:
    prose = FENCE.sub("", text)
    yield from broken_links(page, prose)
    spans = [span.replace("\n", " ") for span in re.findall(r"`([^`]+)`", prose)]
    scripts = [line for language, block in FENCE.findall(text) if language == "sh" for line in block.splitlines()]
    for code in set(spans + scripts) - SIGNATURE_LABELS:
        yield from unknown_flags(code)
        yield from unknown_routes(code)


def pages_cited_by_code() -> Iterator[str]:
    for folder in ["src", "config", "benches", "examples", "tests/api"]:
        for file in (ROOT / folder).rglob("*.*"):
            for cited in re.findall(r"\bdocs/[\w/-]+\.md", file.read_text(errors="ignore")):
                if not (ROOT / cited).exists():
                    yield f"{file.relative_to(ROOT)}: the page {cited}"


# The checks must see each kind of mistake.
for mistake in [
    "[a](nowhere.md)",
    "[a](README.md#nowhere)",
    "`sudo lacecast frobnicate`",
    "`--frobnicate`",
    "`transmit --prune`",
    "```sh\ntrue | lacecast status --prune\n```",
    "`/v1/channels/{id}/frobnicate`",
    "`PUT /v1/status`",
    "`/v1/next?frobnicate=1`",
]:
    assert len(list(faults(ROOT / "README.md", mistake))) == 1, mistake

missing = [f"{page.relative_to(ROOT)}: {fault}" for page in PAGES for fault in faults(page, page.read_text())]
missing += pages_cited_by_code()
assert not missing, "These do not exist:\n" + "\n".join(missing)
print(f"The references in {len(PAGES)} pages exist.")
