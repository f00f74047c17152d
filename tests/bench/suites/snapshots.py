"""Snapshots, clones and quotas: how fast they are, and what they cost other work.

Every row is a rate, beside the rate that its name says it is measured against. The two take turns.
"""

import argparse
import os
import random
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from pfsfuse.mount.commands import wire
from pfsfuse.mount.commands.caller_side import mounted_directory
from tests.bench.results import Rates, Table, timed
from tests.bench.source_tree import PROGRAM_TIMEOUT_S, shell
from tests.bench.suites import workloads
from tests.bench.suites.tiny import fill
from tests.bench.suites.workloads import MIB, PAGE, opened, piece, read_pieces, write_pieces
from tests.bench.systems import PEER_SCRIPT, Bench
from tests.harness import pfs

SUBJECT, RIVAL = "measured", "against"
KEPT_SNAPSHOTS, AGEING_SNAPSHOTS = 24, 100
BLOCK = 64 << 10
CHANGED_SHARE = 0.01  # of a file's blocks, under each snapshot
TIME_COMMAND = (
    "import subprocess, sys, time; start = time.perf_counter();"
    "subprocess.run(sys.argv[1:], check=True, stdout=sys.stderr); print(time.perf_counter() - start)"
)


def add_options(group: argparse._ArgumentGroup) -> None:
    add = group.add_argument
    add("--snapshots-part", action="append", choices=PARTS, help="only this; may be repeated")
    add("--snapshots-files", type=int, default=100_000, help="the larger tree (%(default)s)")
    add("--snapshots-cp-mib", type=int, default=2048, help="the file that cp copies (%(default)s)")


def take(directory: Path, name: str) -> None:
    """What `pfs snapshot create` does, without the start of an interpreter."""
    with mounted_directory(directory, "take a snapshot") as mounted:
        mounted.change(wire.CreateSnapshot(name.encode()))


def turns(bench: Bench) -> Iterator[tuple[int, str]]:
    for run in range(bench.options.runs):
        for column in (SUBJECT, RIVAL)[:: -1 if run % 2 else 1]:
            os.sync()
            yield run, column


def taking(bench: Bench, table: Table) -> None:
    """Of trees at rest. A call takes milliseconds, so each run makes ten."""
    count = bench.options.snapshots_files
    sizes = {SUBJECT: count, RIVAL: max(1, count // 100)}
    with bench.cluster() as cluster:
        a, b, peer = cluster.mount(), cluster.mount(), bench.start("moosefs")[0]
        for column, size in sizes.items():
            fill(a / column, size)
        fill(peer / "tree", count)
        for run, column in turns(bench):
            rates: Rates = {}
            with timed(rates, f"snapshots/s of {count:,} files, against {sizes[RIVAL]:,}", 10):
                for number in range(10):
                    take(a / column, f"{run}-{number}")
            if column == SUBJECT:
                (call_rate,) = rates.values()
                with timed(command := {}, "rate", 1):
                    pfs("snapshot", "create", a / column, f"command-{run}")
                command_rate = command["rate"]
            else:
                words = "mfsmakesnapshot", peer / "tree", peer / f"snapshot-{run}"
                inside = PEER_SCRIPT, "run", peer.parent, sys.executable, "-c", TIME_COMMAND, *words
                call_rate = command_rate = 1 / float(
                    subprocess.check_output(inside, timeout=PROGRAM_TIMEOUT_S)
                )
            rates["the same call, against the command mfsmakesnapshot"] = call_rate
            rates["the command pfs snapshot create, against mfsmakesnapshot"] = command_rate
            table.add(column, rates)
        for snapshot in b / SUBJECT / ".snapshots/0-0", peer / "snapshot-0":
            assert sum(len(names) for _, _, names in os.walk(snapshot)) == count


def copying(bench: Bench, table: Table) -> None:
    """The source is new each time, so it shares nothing yet. The copy is not synced."""
    mib, flags = bench.options.snapshots_cp_mib, {SUBJECT: "", RIVAL: "--reflink=never"}
    with bench.cluster() as cluster:
        a, b = cluster.mount(), cluster.mount()
        for _, column in turns(bench):
            write_pieces(a / "source", range(mib))
            with timed(rates := {}, f"cp of {mib:,} MiB, MiB/s, against cp --reflink=never", mib):
                shell(f"cp {flags[column]} source copy", a.path)
            read_pieces(b / "copy", mib)
            shell("rm source copy", a.path)
            table.add(column, rates)


def changing_old_files(a: Path, freeze: Callable[[], None], rates: Rates, mib: int) -> None:
    """The 13 rows work on files that are newer than every snapshot. These are in one."""
    write_pieces(a / "big", range(mib := min(mib, 128)))
    fill(a / "tree", workloads.FILES)
    paths = list((a / "tree").glob("*/*"))
    pages = random.Random(1).sample(range(mib * MIB // PAGE), workloads.RANDOM_OPS)
    freeze()
    row = "4K random write op/s, just after a snapshot"
    with timed(rates, row, len(pages)), opened(a / "big", os.O_WRONLY) as file:
        for page in pages:
            os.pwrite(file, piece(page, PAGE), page * PAGE)
    with timed(rates, "delete files/s, just after a snapshot", len(paths)):
        for path in paths:
            path.unlink()


def working(bench: Bench, table: Table) -> None:
    """In a tree under a quota with 24 snapshots, against a cluster that has neither."""
    with bench.cluster() as one, bench.cluster() as other:
        mounts = {SUBJECT: (one.mount(), one.mount()), RIVAL: (other.mount(), other.mount())}
        for column, (mount, _) in mounts.items():
            for number in range(KEPT_SNAPSHOTS):
                fill(mount / "tree/history", 100)
                if column == SUBJECT:
                    take(mount / "tree", str(number))
                shutil.rmtree(mount / "tree/history")
        limited = mounts[SUBJECT][0] / "tree"
        pfs("quota", "set", limited, "--bytes", "100GiB", "--files", 1_000_000)
        for workload in *workloads.WORKLOADS.values(), None:
            for run, column in turns(bench):
                (mount_a, mount_b), rates = mounts[column], {}
                a = Path(tempfile.mkdtemp(dir=mount_a / "tree"))
                if workload:
                    workload(a, mount_b / "tree" / a.name, rates, bench.options.mib)
                else:
                    freeze = partial(take, limited, f"last-{run}") if column == SUBJECT else os.sync
                    changing_old_files(a, freeze, rates, bench.options.mib)
                shutil.rmtree(a)
                table.add(
                    column, {f"{row}, against no quota or snapshot": rate for row, rate in rates.items()}
                )


def reading(bench: Bench, table: Table) -> None:
    """Each read is through a new mount. A change writes the same bytes again, so that they can be checked."""
    mib, choices = bench.options.mib, random.Random(1)
    blocks = mib * MIB // BLOCK
    with bench.cluster() as cluster:
        a = cluster.mount()
        write_pieces(a / SUBJECT, range(mib))
        for number in range(AGEING_SNAPSHOTS):
            take(a.path, str(number))
            with opened(a / SUBJECT, os.O_WRONLY) as file:
                for block in choices.sample(range(blocks), max(1, round(blocks * CHANGED_SHARE))):
                    index, start = divmod(block * BLOCK, MIB)
                    os.pwrite(file, piece(index, PAGE, start), block * BLOCK)
        write_pieces(a / RIVAL, range(mib))
        row = f"read MiB/s, changed under each of {AGEING_SNAPSHOTS} snapshots, against a fresh file"
        for _, column in turns(bench):
            b = cluster.mount()
            with timed(rates := {}, row, mib):
                read_pieces(b / column, mib)
            b.unmount()
            table.add(column, rates)


PARTS = {"take": taking, "cp": copying, "work": working, "read": reading}


def run(bench: Bench) -> Table:
    table = Table(SUBJECT, (RIVAL,))
    for name in bench.options.snapshots_part or PARTS:
        print(f"snapshots: {name}", file=sys.stderr)
        with Bench(bench.options) as own:  # so that no part runs beside another's servers or data
            PARTS[name](own, table)
    return table
