"""Runs the manual's commands, and compares what they print with what the manual shows.

python manual.py BINARY

It needs root: each script gets a network of its own, and the one that installs services gets a machine of its own.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

BINARY = Path(sys.argv[1]).resolve()
ROOT = Path(__file__).resolve().parents[2]
WAIT_FOR_SERVER = "until lacecast health > /dev/null 2>&1; do sleep 0.1; done"


def sections(page: str) -> list[str]:
    """The page's introduction, and then each section."""
    return re.split(r"^## ", (ROOT / page).read_text(), flags=re.MULTILINE)


def blocks(text: str, language: str) -> list[str]:
    return re.findall(rf"^```{language}\n(.*?)^```", text, flags=re.MULTILINE | re.DOTALL)


def run(title: str, script: str) -> str:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "bin").mkdir()
        Path(folder, "bin/lacecast").symlink_to(BINARY)
        for name in ["config", "docs", "examples"]:
            shutil.copytree(ROOT / name, Path(folder, name))
        command = [ROOT / ".ci/in-systemd", BINARY]
        if "systemctl" not in script:
            # The end of its process namespace is the end of all that the script has started.
            command = ["unshare", "--net", "--pid", "--kill-child", "bash", "-eo", "pipefail", "-c", "ip link set lo up; eval \"$(cat)\""]
        env = {"PATH": f"{folder}/bin:{os.environ['PATH']}"}
        done = subprocess.run(command, input=script, cwd=folder, env=env, capture_output=True, text=True, timeout=180, check=False)
    assert done.returncode == 0, f"{title} ended with {done.returncode}:\n{done.stdout}\n{done.stderr}"
    return done.stdout


def check(title: str, text: str, before: str = "") -> None:
    """Runs the `sh` blocks as one script, whose output must have each `text` block in turn.

    In a `text` block, `...` stands for any text within a line.
    """
    # curl ends an answer with no line break.
    output = run(title, before + "echo\n".join(blocks(text, "sh")))
    shown = blocks(text, "text")
    assert shown, title
    position = 0
    for block in shown:
        found = re.compile(".*".join(map(re.escape, block.rstrip().split("...")))).search(output, position)
        assert found, f"{title} shows:\n{block}\nbut printed:\n{output}"
        position = found.end()
    print(f"{title}: passed")


def check_readme() -> None:
    start, *rest = sections("README.md")
    [serve] = re.findall(r"^cargo run --release -- (serve [^#]*)", start, flags=re.MULTILINE)
    pages = run("README.md", f"lacecast {serve} &\n{WAIT_FOR_SERVER}\nlacecast status")
    assert re.search(r"^pages +24$", pages, flags=re.MULTILINE), pages
    check("README.md", "".join(rest), before=f"lacecast serve &\n{WAIT_FOR_SERVER}\n")


def scripts(page: str) -> list[tuple[str, str]]:
    """The title and text of each script. A guide is one script, and in other pages so is each section that shows output."""
    if page.startswith("docs/guides/"):
        return [(page, "".join(sections(page)))]
    with_output = (section for section in sections(page) if blocks(section, "sh") and blocks(section, "text"))
    return [(f"{page}: {section.splitlines()[0]}", section) for section in with_output]


def check_prometheus() -> None:
    [settings] = blocks((ROOT / "docs/guides/run-the-service.md").read_text(), "yaml")
    run("Prometheus", f"cat > prometheus.yml <<'END'\n{settings}END\npromtool check config prometheus.yml")


def check_units() -> None:
    """The manual promises systemd 247. A later systemd accepts specifiers, such as %d, that 247 does not know."""
    for unit in ROOT.glob("config/*.service"):
        assert set(re.findall(r"%(.)", unit.read_text())) <= set("inS"), unit


check_units()
check_readme()
check_prometheus()
found = [script for path in sorted(ROOT.glob("docs/**/*.md")) for script in scripts(str(path.relative_to(ROOT)))]
assert len(found) >= 12, "a section has lost its commands or its output"
for title, text in found:
    check(title, text)
