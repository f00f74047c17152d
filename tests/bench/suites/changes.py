"""The metadata server's changes a second, from 10 and from 100 clients, each in its own directory.

The clients are real ones, without a kernel. All run in this process, so they leave the server a core of its
own; but then this process may be the limit. The server's CPU time for each change shows the server alone,
and includes its polling. After a warm-up, the clock runs until every change is committed.
"""

import argparse
import contextlib
import functools
import os
import stat
import time
from collections.abc import Callable, Iterator

import trio

from pfsfuse.client.core import Core, open_core
from pfsfuse.protocol.attributes import ROOT
from pfsfuse.protocol.messages import metadata as wire
from pfsfuse.protocol.messages.base import Request
from tests.bench.processes import cpu_s
from tests.bench.results import Rates, Table
from tests.bench.systems import Bench
from tests.harness import Cluster

CROWDS = {"10 clients": 10, "100 clients": 100}
TURN = 8  # pairs of changes that a client makes before the next has its turn, if it never has to wait
DIRECTORY = stat.S_IFDIR | 0o755
OWNER = os.geteuid(), os.getegid()

Pair = Callable[[int], Iterator[Request]]  # two changes that leave the directory with this number as it was


def chmod(directory: int) -> Iterator[Request]:
    yield wire.SetAttributes(directory, mode=0o700)
    yield wire.SetAttributes(directory, mode=0o755)


def create_and_unlink(directory: int) -> Iterator[Request]:
    yield wire.Create(directory, b"new", stat.S_IFREG | 0o644, *OWNER)
    yield wire.Remove(directory, b"new", False)


def mkdir_and_rmdir(directory: int) -> Iterator[Request]:
    yield wire.Create(directory, b"new", DIRECTORY, *OWNER)
    yield wire.Remove(directory, b"new", True)


PAIRS: dict[str, Pair] = {pair.__name__: pair for pair in (chmod, create_and_unlink, mkdir_and_rmdir)}


def add_options(group: argparse._ArgumentGroup) -> None:
    group.add_argument("--changes-seconds", type=float, default=2.0, help="of each run (%(default)s)")


async def race(
    clients: list[Core], observer: Core, label: str, pair: Pair, seconds: float, pid: int
) -> Rates:
    names = [os.fsencode(f"{label} {time.time_ns()} {number}") for number in range(len(clients))]
    directories = [
        (await core.names.create(wire.Create(ROOT, name, DIRECTORY, *OWNER)))[0]
        for core, name in zip(clients, names, strict=True)
    ]
    changes = 0

    async def work(core: Core, ino: int, until: float) -> None:
        nonlocal changes
        while time.monotonic() < until:
            for _ in range(TURN):
                for request in pair(ino):
                    await core.names.perform(request)
                    changes += 1
            await trio.lowlevel.checkpoint()
        await core.stream.wait(core.stream.last_sequence)

    for duration_s in (seconds / 4, seconds):  # the warm-up, and the measurement
        changes, decided = 0, sum(core.counters.decided_changes for core in clients)
        start, server_s, own_s = time.monotonic(), cpu_s(pid), time.process_time()
        async with trio.open_nursery() as nursery:
            for core, directory in zip(clients, directories, strict=True):
                nursery.start_soon(work, core, directory.ino, start + duration_s)
    taken_s, server_s, own_s = time.monotonic() - start, cpu_s(pid) - server_s, time.process_time() - own_s
    decided = sum(core.counters.decided_changes for core in clients) - decided
    assert not any(core.counters.failed_changes for core in clients)
    for name in names:
        seen = await observer.names.lookup(observer.root, name)
        assert (await observer.names.attributes(seen)).mode == DIRECTORY
        assert await observer.names.listing(seen, 0) == ([], False)
    return {
        f"{label}: changes/s": changes / taken_s,
        f"{label}: answered early, %": 100 * decided / changes,
        f"{label}: server CPU µs a change": server_s / changes * 1e6,
        f"{label}: client CPU µs a change": own_s / changes * 1e6,
    }


async def crowd(
    cluster: Cluster, count: int, options: argparse.Namespace, add: Callable[[Rates], None]
) -> None:
    config, pid = cluster.config, cluster.pid("metadata")
    async with contextlib.AsyncExitStack() as stack:
        cores = [await stack.enter_async_context(open_core(config, "benchmark")) for _ in range(count + 1)]
        for name, pair in list(PAIRS.items()) * options.runs:
            add(await race(cores[1:], cores[0], name.replace("_", " "), pair, options.changes_seconds, pid))


def run(bench: Bench) -> Table:
    table = Table("100 clients", ("10 clients",))
    with bench.cluster() as cluster:
        for column, count in CROWDS.items():
            trio.run(crowd, cluster, count, bench.options, functools.partial(table.add, column))
    return table
