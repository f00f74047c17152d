"""Five programs on a source tree: tar x, grep -r, rm -r, git clone and git status.

Trees are written through mount A. grep and git status read through mount B, which has none of it cached.
"""

import argparse
import shlex
from pathlib import Path

from tests.bench.results import Rates, Table, timed
from tests.bench.source_tree import copy_library, shell
from tests.bench.systems import Bench, install

BESIDE_PEERS = True
SEARCH = "grep -rc import --exclude-dir=.git tree | sort"
COMMIT = "git init -q && git add . && git -c user.name=n -c user.email=n@example.org commit -qm all"


def add_options(group: argparse._ArgumentGroup) -> None:
    group.add_argument("--source-files", type=int, default=1000, help="at most so many (%(default)s)")


def run(bench: Bench) -> Table:
    install("git")
    source = bench.scratch / "programs"
    files = copy_library(source / "tree", bench.options.source_files)
    shell(f"tar cf tree.tar tree && cd tree && {COMMIT} && git gc -q", source)
    found, quoted = shell(SEARCH, source), shlex.quote(str(source))

    def programs(a: Path, b: Path, rates: Rates) -> None:
        for row, command, where, wanted in (
            ("tar x", f"tar xf {quoted}/tree.tar", a, ""),
            ("grep -r", SEARCH, b, found),
            ("rm -r", "rm -r tree", a, ""),
            ("git clone", f"git clone -q --no-hardlinks {quoted}/tree clone", a, ""),
            ("git status", "git status --porcelain", b / "clone", ""),
        ):
            with timed(rates, f"{row} files/s", files):
                assert shell(command, where) == wanted, row

    return bench.compare([programs])
