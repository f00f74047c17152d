"""Other programs: pip install, importing what it installed, rsync -a, cp -a and a small C build.

They show whether a gain on the other suites is general. The import reads through mount B, which has
nothing cached; all else uses mount A, and every result is checked. Start-up,
compiling and linking count, so ratios are nearer to 1 here.
"""

import argparse
import shlex
import shutil
import sys
from pathlib import Path

from tests.bench.results import Rates, Table, timed
from tests.bench.source_tree import copy_library, shell
from tests.bench.systems import Bench, install

BESIDE_PEERS = True
PACKAGES = ("asyncio", "concurrent", "email", "http", "json", "logging", "multiprocessing", "unittest", "xml")
PYTHON = shlex.quote(sys.executable)
PIP = f"{PYTHON} -I -m pip --isolated install -q --no-index --disable-pip-version-check"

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

MAKEFILE = """
program: $(patsubst %.c,%.o,$(wildcard *.c))
\t$(CC) -o $@ $^
%.o: %.c
\t$(CC) -MMD -c $<
"""


def add_options(group: argparse._ArgumentGroup) -> None:
    group.add_argument("--c-files", type=int, default=30, help="in the C build (%(default)s)")


def import_all(tree: Path) -> int:
    arguments = shlex.join([IMPORT_ALL, str(tree), *PACKAGES])
    return int(shell(f"{PYTHON} -I -S -B -W ignore -c {arguments}", Path("/")))


def make_wheel(tree: Path) -> Path:
    contents = Path(shutil.copytree(tree, tree.with_name("wheel")))
    (info := contents / "sample-1.dist-info").mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: sample\nVersion: 1\n")
    (info / "WHEEL").write_text("Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n")
    (info / "RECORD").touch()
    names = (path.relative_to(contents) for path in contents.rglob("*") if path.is_file())
    (info / "RECORD").write_text("".join(f"{name},,\n" for name in names))
    archive = Path(shutil.make_archive(str(contents), "zip", contents))
    return archive.rename(archive.with_name("sample-1-py3-none-any.whl"))


def write_c_project(directory: Path, units: int) -> None:
    """A program that prints how many units were linked into it."""
    directory.mkdir()
    (directory / "Makefile").write_text(MAKEFILE)
    (directory / "units.h").write_text("".join(f"int unit{n}(void);\n" for n in range(units)))
    for n in range(units):
        (directory / f"unit{n}.c").write_text(f'#include "units.h"\nint unit{n}(void) {{ return 1; }}\n')
    total = "".join(f" + unit{n}()" for n in range(units))
    main = f'#include <stdio.h>\n#include "units.h"\nint main(void) {{ printf("%d", 0{total}); }}\n'
    (directory / "main.c").write_text(main)


def run(bench: Bench) -> Table:
    install("rsync", "make", "gcc")
    tree, units = bench.scratch / "installs" / "tree", bench.options.c_files
    files, modules = copy_library(tree, packages=PACKAGES), import_all(tree)
    wheel, source = shlex.quote(str(make_wheel(tree))), shlex.quote(str(tree))

    def installs(a: Path, b: Path, rates: Rates) -> None:
        with timed(rates, "pip install files/s", files):
            shell(f"{PIP} --root-user-action=ignore --ignore-installed --prefix prefix {wheel}", a)
        installed = next(a.glob("prefix/**/sample-1.dist-info")).parent.relative_to(a)
        with timed(rates, "import modules/s", modules):
            assert import_all(b / installed) == modules > 0
        for row, copy in (("rsync -a", "synced"), ("cp -a", "copied")):
            with timed(rates, f"{row} files/s", files):
                shell(f"{row} {source}/ {copy}", a)
            shell(f"diff -r {source} {copy}", a)
        write_c_project(a / "build", units)
        with timed(rates, "make C files/s", units + 1):
            shell("make -s", a / "build")
        assert shell("./program", a / "build") == str(units)

    return bench.compare([installs])
