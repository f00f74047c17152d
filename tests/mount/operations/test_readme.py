"""The README's examples run as they are written."""

import os
import re
import sys
from pathlib import Path

from tests.harness import ROOT
from tests.mount.tools import shell

BLOCKS = re.findall(r"^```(\w+)\n(.*?)^```", (ROOT / "README.md").read_text(), re.M | re.S)


def test_the_examples(tmp_path):
    script = ["trap 'kill $(jobs -p) || true; fusermount3 -uz a; fusermount3 -uz b; pfs down cluster' ERR"]
    for language, text in BLOCKS:
        if language == "python":
            script += [f"python - <<'END'\n{text}END"] * 2  # a reader may well run it again
        elif not text.startswith("make"):
            script.append(text)
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    output = shell(
        "\n".join(script), tmp_path, env=os.environ | {"PATH": path, "XDG_STATE_HOME": str(tmp_path)}
    )
    assert [line for line in output.splitlines() if "hello" in line] == ["hello"] * 2 + ["b'hello'"] * 2


def test_the_make_targets_and_pages_exist():
    for target in re.findall(r"^make (\w+)", BLOCKS[0][1], re.M):
        shell(f"make --dry-run {target}", ROOT)
    linked = set(re.findall(r"\]\((docs/[\w-]+\.md)\)", (ROOT / "README.md").read_text()))
    assert linked == {f"docs/{page.name}" for page in (ROOT / "docs").glob("*.md")}
