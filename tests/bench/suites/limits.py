"""The distance to the limits: a pyfuse3 file system that does nothing, the local disk, and round trips.

The first has no data to check, so nothing is checked here. The local disk reads from its page cache, as
the file servers do. Round trips are made one at a time, on loopback, with no kernel in between.
"""

import argparse
import contextlib
import os
import subprocess
import sys
import time
from collections.abc import Awaitable, Callable, Iterator
from pathlib import Path

import trio

from pfsfuse.client.core import open_core
from pfsfuse.protocol.attributes import ROOT
from pfsfuse.protocol.messages import metadata as wire
from pfsfuse.protocol.messages.base import Ping
from pfsfuse.protocol.messages.data import Read
from pfsfuse.rpc.channel import Channel
from pfsfuse.rpc.message_sets import DATA
from tests import harness
from tests.bench.processes import cpu_s
from tests.bench.results import Rates, Table, timed
from tests.bench.suites.workloads import MIB, PAGE, opened, piece, write_pieces
from tests.bench.systems import Bench
from tests.harness import Cluster, Mount, is_mounted, wait_until

NULL = "null FUSE"


def add_options(group: argparse._ArgumentGroup) -> None:
    group.add_argument("--limits-mib", type=int, default=512, help="the streamed file (%(default)s)")
    group.add_argument("--calls", type=int, default=3000, help="files, or round trips, a row (%(default)s)")


@contextlib.contextmanager
def null_mount(directory: Path) -> Iterator[Mount]:
    mount = Mount(directory, Path(os.devnull))
    directory.mkdir()
    with subprocess.Popen([sys.executable, "-m", "tests.bench.null_fs", directory], cwd=harness.ROOT):
        try:
            wait_until(lambda: is_mounted(directory), "the null file system", 30)
            yield mount
        finally:
            mount.unmount()


def calls(a: Path, b: Path, tag: int, mib: int, count: int) -> Rates:
    rates: Rates = {}
    big, log, names = f"big{tag}", f"log{tag}", [f"file{tag}-{i}" for i in range(count)]
    with timed(rates, "stream write MiB/s", mib):
        write_pieces(a / big, range(mib))
    buffer = bytearray(MIB)
    with timed(rates, "stream read MiB/s", mib), opened(b / big, os.O_RDONLY) as file:
        for _ in range(mib):
            assert os.readv(file, [buffer]) == MIB
    with timed(rates, "4K sequential write op/s", count), opened(a / log, os.O_WRONLY | os.O_CREAT) as file:
        for i in range(count):
            os.write(file, piece(i, PAGE))
    with timed(rates, "create 4K files/s", count):
        for i, name in enumerate(names):
            (a / name).write_bytes(piece(i, PAGE))
    with timed(rates, "read 4K files/s", count):
        for name in names:
            assert len((b / name).read_bytes()) == PAGE
    with timed(rates, "delete files/s", count):
        for name in names:
            (a / name).unlink()
    for name in (big, log):
        (a / name).unlink()
    return rates


async def round_trips(cluster: Cluster, count: int) -> Rates:
    """Needs a file /probe with a whole stripe."""
    costs: Rates = {}
    config = cluster.config

    async def measure(row: str, server: str, exchange: Callable[[], Awaitable[object]]) -> None:
        await exchange()
        pid = cluster.pid(server)
        before_s, start = cpu_s(pid), time.perf_counter()
        for _ in range(count):
            await exchange()
        costs[f"{row}: round trip µs"] = (time.perf_counter() - start) / count * 1e6
        costs[f"{row}: server CPU µs"] = (cpu_s(pid) - before_s) / count * 1e6

    async with open_core(config, "benchmark") as core, trio.open_nursery() as nursery:
        session = core.session
        await measure("ping", "metadata", lambda: session.call(Ping()))
        await measure("look-up", "metadata", lambda: session.ask(wire.Lookup(ROOT, b"probe")))
        change = wire.SetAttributes(ROOT, mode=0o755)
        await measure("chmod", "metadata", lambda: core.names.perform(change))
        await measure("lease renewal", "metadata", session.renew)
        recipe = (await core.names.lookup(core.root, b"probe")).attributes.recipe
        server = recipe.columns[0][0]
        channel = Channel(config, [(server, session.addresses[server])], DATA, config.io_timeout_s)
        nursery.start_soon(channel.run)
        for size in (config.block_bytes, min(MIB, config.stripe_bytes)):
            read = Read(recipe.object_ref(0), 0, size // config.block_bytes)
            assert len((await channel.call(read)).blocks) == read.count
            await measure(f"read {size >> 10} KiB", server, lambda read=read: channel.call(read))
        channel.close()
    return costs


def run(bench: Bench) -> Table:
    table, options = Table("pfsfuse", (NULL,)), bench.options
    (local := bench.scratch / "disk").mkdir()
    with bench.cluster() as cluster, null_mount(bench.scratch / "null") as null:
        a, b = cluster.mount(), cluster.mount()
        systems = {
            "pfsfuse": (a.path, b.path),
            NULL: (null / "new", null / "old"),
            "local disk": (local, local),
        }
        for tag in range(options.runs):
            for system, directories in systems.items():
                os.sync()
                table.add(system, calls(*directories, tag, options.limits_mib, options.calls))
        write_pieces(a / "probe", range(1))
        for mount in (a, b):
            mount.unmount()
        for _ in range(options.runs):
            table.add("pfsfuse", trio.run(round_trips, cluster, options.calls))
    return table
