"""Runs the commands of the README, the worked examples and the pages on rules and providers, each section from an empty folder.

python manual.py BINARY

It needs root: each section gets a network of its own, and the one that installs services gets a machine of its own.
"""

import json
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


def sections(page: str, at_least: int) -> list[tuple[str, list[tuple[str, str]]]]:
    """The title of each section that has commands, and its blocks of code with their languages."""
    found = []
    for section in re.split(r"^## ", (ROOT / page).read_text(), flags=re.MULTILINE):
        if blocks := re.findall(r"^```(\w+)\n(.*?)^```", section, flags=re.MULTILINE | re.DOTALL):
            found.append((f"{page}: {section.splitlines()[0]}", blocks))
    assert len(found) >= at_least, page
    return found


def run(title: str, script: str) -> str:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "bin").mkdir()
        Path(folder, "bin/lacecast").symlink_to(BINARY)
        for name in ["config", "docs"]:
            shutil.copytree(ROOT / name, Path(folder, name))
        command = [ROOT / ".ci/in-systemd", BINARY]
        if "systemctl" not in script:
            # The end of its process namespace is the end of all that the script has started.
            command = ["unshare", "--net", "--pid", "--kill-child", "bash", "-eo", "pipefail", "-c", "ip link set lo up; eval \"$(cat)\""]
        env = {"PATH": f"{folder}/bin:{os.environ['PATH']}"}
        done = subprocess.run(command, input=script, cwd=folder, env=env, capture_output=True, text=True, timeout=180, check=False)
    assert done.returncode == 0, f"{title} ended with {done.returncode}:\n{done.stdout}\n{done.stderr}"
    print(f"{title}: passed")
    return done.stdout


def in_one_terminal(line: str) -> str:
    """The README gives each command that keeps running a terminal of its own. Cargo's own commands are run elsewhere."""
    line = line.replace("cargo run --release --", "lacecast").split("  #")[0]
    if line.startswith("lacecast serve"):
        return f"{line} &\n{WAIT_FOR_SERVER}"
    if line.startswith("lacecast transmit --udp"):
        return f"{line} &"
    return "" if line.startswith("cargo test") else line


def check_readme() -> None:
    for title, blocks in sections("README.md", 3):
        commands, answers = [], []
        for language, text in blocks:
            for line in filter(None, text.splitlines()):
                if language == "sh":
                    commands.append(line)
                elif line.startswith("$ "):
                    commands.append(f"{line[2:]}; echo")
                else:
                    answers.append(list(json.loads(line)))
        if not any(" serve " in command for command in commands):
            commands.insert(0, "lacecast serve")
        if any("received/" in command for command in commands):
            commands.append("diff -r docs received")
        output = run(title, "\n".join(map(in_one_terminal, commands)))
        # Their values differ from run to run, and their fields do not.
        assert [list(json.loads(line)) for line in output.splitlines() if line.startswith("{")] == answers, output


def check_examples(page: str, at_least: int) -> None:
    for title, blocks in sections(page, at_least):
        output = run(title, "".join(text for language, text in blocks if language == "sh"))
        shown = [text for language, text in blocks if language == "text"]
        assert shown and all(text in output for text in shown), output


def check_units() -> None:
    """The manual promises systemd 247. A later systemd accepts specifiers, such as %d, that 247 does not know."""
    for unit in ROOT.glob("config/*.service"):
        assert set(re.findall(r"%(.)", unit.read_text())) <= set("inS"), unit


check_units()
check_readme()
check_examples("docs/examples.md", 3)
check_examples("docs/rules.md", 2)
check_examples("docs/providers.md", 1)
