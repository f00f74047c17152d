"""A source tree for programs to work on, cut from Python's own library, and a way to run them."""

import itertools
import os
import shutil
import subprocess
from pathlib import Path

PROGRAM_TIMEOUT_S = 900
LIBRARY = Path(os.__file__).parent
# The caller's own settings must not change what is measured.
ISOLATED = {"GIT_CONFIG_NOSYSTEM": "1", "GIT_CONFIG_GLOBAL": os.devnull, "MAKEFLAGS": ""}


def shell(command: str, where: Path) -> str:
    environment = os.environ | ISOLATED
    return subprocess.check_output(
        command, shell=True, cwd=where, text=True, env=environment, timeout=PROGRAM_TIMEOUT_S
    )


def copy_library(tree: Path, limit: int | None = None, packages: tuple[str, ...] = ("",)) -> int:
    """Copy the first `limit` modules of these packages, in the order of their paths. Returns how many."""
    modules = sorted(path for package in packages for path in (LIBRARY / package).rglob("*.py"))
    chosen = list(itertools.islice((path for path in modules if "site-packages" not in path.parts), limit))
    for path in chosen:
        copy = tree / path.relative_to(LIBRARY)
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(path, copy)
    return len(chosen)
