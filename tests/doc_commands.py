"""Runs the shell commands of a page under docs/ as they are written."""

import os
import re
import subprocess
import sys
from pathlib import Path

from tests.harness import COMMAND_TIMEOUT_S, ROOT


class Page:
    """Its `sh` blocks, by the heading above them. They run in `directory`, with this `pfs` on the PATH."""

    def __init__(self, name: str, directory: Path) -> None:
        self.unused: dict[str, list[str]] = {}
        self._directory, heading = directory, ""
        pattern = r"^#+ ([^\n]*)$|^ *```(\w*)\n(.*?)^ *```"
        for match in re.finditer(pattern, (ROOT / "docs" / name).read_text(), re.MULTILINE | re.DOTALL):
            heading = match[1] or heading
            if match[2] == "sh":
                self.unused.setdefault(heading, []).append(match[3])

    def run(self, heading: str, **variables: str) -> str:
        """The heading's next block, of which every command must succeed. Returns what it printed."""
        script = self.unused[heading].pop(0)
        if not self.unused[heading]:
            del self.unused[heading]
        path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
        result = subprocess.run(
            ["bash", "-euo", "pipefail", "-c", script],
            cwd=self._directory,
            env=os.environ | variables | {"PATH": path},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=COMMAND_TIMEOUT_S,
        )
        assert result.returncode == 0, f"{heading}:\n{script}\n{result.stdout}{result.stderr}"
        return result.stdout
