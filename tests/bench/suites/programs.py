"""Real programs, on Python's own standard library as a source tree.

Trees are written through mount A. grep and import read through mount B, which has none of it cached.
"""

import argparse
import os
import shutil
import subprocess
import sys
import sysconfig
from dataclasses import dataclass
from pathlib import Path

from tests.bench.results import Rates, Table, timed
from tests.bench.systems import Bench, install

PROGRAM_TIMEOUT_S = 900
PACKAGES = ("asyncio", "concurrent", "email", "http", "json", "logging", "multiprocessing", "unittest", "xml")
NOT_SOURCE = {"__pycache__", "site-packages", "dist-packages", "lib-dynload"}

# The caller's own git settings must not change what is measured.
ENVIRONMENT = {"PATH": os.environ["PATH"], "LC_ALL": "C", "GIT_CONFIG_NOSYSTEM": "1"}

IMPORT_ALL = """
import importlib, pkgutil, sys
root, *packages = sys.argv[1:]
sys.path.insert(0, root)
def load(name):
    for module in pkgutil.iter_modules(getattr(importlib.import_module(name), "__path__", [])):
        if module.name not in ("__main__", "test"):
            try:
                load(f"{name}.{module.name}")
            except ImportError:  # those for Windows
                pass
for package in packages:
    load(package)
print(sum((getattr(module, "__file__", "") or "").startswith(root) for module in list(sys.modules.values())))
"""


def add_options(group: argparse._ArgumentGroup) -> None:
    group.add_argument("--source-files", type=int, help="at most so many files beside the imported packages")


def program(*command: object) -> str:
    words = list(map(str, command))
    return subprocess.check_output(words, text=True, env=ENVIRONMENT, timeout=PROGRAM_TIMEOUT_S)


def grep(tree: Path) -> int:
    return len(program("grep", "-r", "-l", "import", tree).splitlines())


def import_all(tree: Path) -> int:
    return int(program(sys.executable, "-I", "-S", "-W", "ignore", "-c", IMPORT_ALL, tree, *PACKAGES))


@dataclass(frozen=True)
class Source:
    tarball: Path
    repository: Path
    files: int
    matches: int

    def unpack(self, a: Path, b: Path, rates: Rates) -> None:
        with timed(rates, "unpack a tarball files/s", self.files):
            program("tar", "-xf", self.tarball, "-C", a)
        with timed(rates, "grep -r files/s", self.files):
            matches = grep(b / "tree")
        assert matches == self.matches
        with timed(rates, "rm -r files/s", self.files):
            program("rm", "-r", a / "tree")

    def clone(self, a: Path, b: Path, rates: Rates) -> None:
        with timed(rates, "git clone files/s", self.files):
            program("git", "clone", "--quiet", "--no-local", self.repository, a / "tree")
        with timed(rates, "git status files/s", self.files):
            changes = program("git", "-C", a / "tree", "status", "--porcelain")
        assert changes == ""
        modules = import_all(a / "tree")  # leaves the bytecode that an installed package would have
        with timed(rates, "import modules/s", modules):
            imported = import_all(b / "tree")
        assert imported == modules > 0


def prepare(directory: Path, limit: int | None) -> Source:
    library, tree = Path(sysconfig.get_path("stdlib")), directory / "tree"
    names = []
    for folder, folders, files in os.walk(library):
        folders[:] = [name for name in folders if name not in NOT_SOURCE and not name.startswith("config-")]
        names += [Path(folder, name).relative_to(library) for name in files if Path(folder, name).is_file()]
    others = sorted(name for name in names if name.parts[0] not in PACKAGES)
    names = [name for name in names if name.parts[0] in PACKAGES] + others[:limit]
    for name in names:
        (tree / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy2(library / name, tree / name)
    source = Source(directory / "tree.tar", tree, len(names), grep(tree))
    program("tar", "-cf", source.tarball, "-C", directory, "tree")
    git = ("git", "-C", tree, "-c", "user.name=bench", "-c", "user.email=bench@example.invalid")
    for step in ("init -q -b main", "add --force .", "commit -q -m source", "repack -adq"):
        program(*git, *step.split())
    return source


def run(bench: Bench) -> Table:
    install("git")
    source = prepare(bench.scratch / "source", bench.options.source_files)
    return bench.compare([source.unpack, source.clone])
