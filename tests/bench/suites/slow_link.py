"""The open-to-close mode with all servers behind one capped link: a first read against later ones.

The first read takes as long as the link does, so it is made once. Each later one follows a remount, and
finds the copies on the disk and not in memory. Peak memory is the daemon's, for one large file that it
fetches, serves and publishes again; that mount sits beside the servers, where a fast link strains it most.
"""

import argparse
import contextlib
import json
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from tests.bench.processes import peak_memory_mib
from tests.bench.results import Rates, Table, timed
from tests.bench.suites.scaling import serving, succeeds
from tests.bench.suites.workloads import MIB, read_pieces, write_pieces
from tests.bench.systems import Bench, install
from tests.faults.hosts import Host, hosts
from tests.harness import COMMAND_TIMEOUT_S, Mount, pfs, wait_until

SERVERS = 3
FILES = 16
SPEED = "read MiB/s"


def add_options(group: argparse._ArgumentGroup) -> None:
    group.add_argument("--slow-mbit", type=int, default=100, help="the link (%(default)s)")
    group.add_argument("--dataset-mib", type=int, default=1024, help=f"in {FILES} files (%(default)s)")
    group.add_argument("--large-mib", type=int, default=2048, help="the file for peak memory (%(default)s)")


@contextlib.contextmanager
def mounted(host: Host, config: Path, cache: Path | None = None, cache_mib: int = 0) -> Iterator[Mount]:
    mount = Mount(config.with_name("mount"), config.with_name("mount.log"))
    mount.path.mkdir(exist_ok=True)
    mode = f",consistency=open-close,cache_dir={cache},disk_cache_size={cache_mib}MiB" if cache else ""
    try:
        assert succeeds(host, "mount", config, mount, "-o", f"log_file={mount.log}{mode}"), "cannot mount"
        yield mount
    finally:
        mount.unmount()


def drop_from_memory(cache: Path) -> None:
    for path in cache.iterdir():
        with path.open("rb") as file:
            os.fsync(file.fileno())
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def usage(mount: Mount) -> Rates:
    fetched_bytes = json.loads(os.getxattr(mount, "user.pfs.stats"))["fetched_bytes"]
    return {"fetched bytes": fetched_bytes, "peak memory MiB": peak_memory_mib(mount.pid)}


def read_all(mount: Mount, names: list[str], mib: int) -> Rates:
    rates: Rates = {}
    with timed(rates, SPEED, mib * len(names)):
        for name in names:
            read_pieces(mount / name, mib)
    return rates


def measure(bench: Bench, config: Path, near: Host, far: Host) -> Table:
    table, cache = Table("second", ("first",)), config.with_name("cache")
    names, large_mib = [f"part-{number}" for number in range(FILES)], bench.options.large_mib
    part_mib = max(1, bench.options.dataset_mib // FILES)
    with mounted(near, config) as mount:
        for name in names:
            write_pieces(mount / name, range(part_mib))
        write_pieces(mount / "large", range(large_mib))
    for column in ["first", *["second"] * bench.options.runs]:
        with mounted(far, config, cache, 2 * FILES * part_mib) as mount:
            table.add(column, read_all(mount, names, part_mib))
            used = usage(mount)
        assert used["fetched bytes"] == (FILES * part_mib * MIB if column == "first" else 0), used
        table.add(column, {f"{row}, {column}": value for row, value in used.items()})
        drop_from_memory(cache)
    with mounted(near, config, cache, 3 * large_mib) as mount:
        rates = read_all(mount, ["large"], large_mib)
        write_pieces(mount / "large", range(1))
        table.add("large file", rates | usage(mount))
    return table


def run(bench: Bench) -> Table:
    if os.geteuid() != 0:
        sys.exit("Network namespaces need root. Use `make bench`.")
    install("iproute2")
    config = bench.scratch / "slow-link" / "pfs.toml"
    with contextlib.ExitStack() as stack:
        near, far = stack.enter_context(hosts(2, {0: bench.options.slow_mbit}))
        options = [f"--fileserver={near.address}"] * SERVERS + [f"--set={s}" for s in bench.options.set]
        pfs("init", config, "--metadata", near.address, "--data", config.parent, *options)
        for number in range(SERVERS):
            stack.enter_context(serving(near, "fileserver", config, f"fileserver-{number}"))
        stack.enter_context(serving(near, "metadata", config, "metadata"))
        wait_until(lambda: succeeds(far, "status", config), "a healthy cluster", COMMAND_TIMEOUT_S)
        return measure(bench, config, near, far)
