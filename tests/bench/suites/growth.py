"""The same work at one size and at ten times it; the mount's peak memory; an idle cluster's CPU.

Each part has a fresh cluster. Rates are compared as "tenfold" over "base", so 0.67 is a cost 1.5 times as
high. Filling happens once. The two sizes then take turns, so that a change in the machine meets both.
"""

import argparse
import contextlib
import json
import os
import random
import stat
import statistics
import sys
import time
from collections.abc import Awaitable, Callable, Iterator
from dataclasses import dataclass

import trio

import pfsfuse
from pfsfuse.client.core import open_core
from pfsfuse.protocol.messages.metadata import Create
from tests.bench.processes import cpu_s, peak_memory_mib
from tests.bench.results import Rates, Table, timed
from tests.bench.suites.workloads import MIB, PAGE, opened, piece, read_pieces, write_pieces
from tests.bench.systems import Bench
from tests.harness import Cluster, Mount, pfs

BASE, TENFOLD, VALUE = "base", "tenfold", "value"
SAMPLE = 2000


@contextlib.contextmanager
def _scratch_cluster(bench: Bench) -> Iterator[Cluster]:
    with bench.cluster() as cluster:
        cluster.fsck_at_exit = False  # at these sizes it would take longer than the measuring
        yield cluster


@contextlib.contextmanager
def _cold_mount(cluster: Cluster) -> Iterator[Mount]:
    mount = cluster.mount()
    yield mount
    mount.unmount()


@dataclass(frozen=True)
class _Tree:
    """A cluster of empty files, and a mount that has seen them all."""

    cluster: Cluster
    mount: Mount
    count: int
    per_directory: int

    def name(self, number: int) -> str:
        return f"d{number // self.per_directory}/file{number}"

    def fill(self, spare: int, *, through_mount: bool) -> None:
        folders = [self.mount / f"d{n}" for n in range((self.count + spare) // self.per_directory + 1)]
        for folder in folders:
            folder.mkdir()
        if through_mount:
            self.create(range(self.count))
        else:
            trio.run(self._create_all)
            assert sum(len(os.listdir(folder)) for folder in folders) == self.count

    def create(self, numbers: range) -> None:
        for number in numbers:
            os.close(os.open(f"{self.mount}/{self.name(number)}", os.O_CREAT | os.O_WRONLY))

    async def _create_all(self) -> None:
        """Many at a time and without look-ups, which is several times as fast as a mount."""

        async def create_some() -> None:
            for first in firsts:
                parent = await core.names.lookup(core.root, b"d%d" % (first // self.per_directory))
                for number in range(first, min(first + self.per_directory, self.count)):
                    await core.names.perform(Create(parent.ino, b"file%d" % number, stat.S_IFREG, 0, 0))

        firsts = iter(range(0, self.count, self.per_directory))
        async with open_core(self.cluster.config, "benchmark") as core, trio.open_nursery() as nursery:
            for _ in range(16):
                nursery.start_soon(create_some)


class Growth:
    def __init__(self, bench: Bench, cluster: Cluster, table: Table) -> None:
        self._bench, self._cluster, self._table = bench, cluster, table
        self._scale, self._runs = bench.options.scale, bench.options.runs

    def files(self) -> None:
        """100,000 and 1,000,000 empty files, a thousand to a directory, all listed through one mount."""
        self._names(100_000, "files", per_directory=1000, through_mount=False)

    def directory(self) -> None:
        """10,000 and 100,000 entries in one directory."""
        self._names(10_000, "entries", per_directory=sys.maxsize, through_mount=True)

    def size(self) -> None:
        """1 GiB and 10 GiB in one file, each written and read once."""
        writer, reader = self._cluster.mount(), self._cluster.mount()
        label, sizes = self._sizes(1024, "MiB")
        for column, mib in sizes.items():
            rates: Rates = {}
            with timed(rates, f"{label}: write MiB/s", mib):
                write_pieces(writer / column, range(mib))
            with timed(rates, f"{label}: read MiB/s", mib):
                read_pieces(reader / column, mib)
            self._table.add(column, rates)
            for run in range(self._runs):
                pages = random.Random(run).sample(range(mib * MIB // PAGE), min(SAMPLE, mib * 8))
                with (
                    _cold_mount(self._cluster) as cold,
                    opened(cold / column, os.O_RDONLY) as file,
                    self._timed(column, f"{label}: 4K random read op/s", len(pages)),
                ):
                    for page in pages:
                        index, start = divmod(page * PAGE, MIB)
                        assert os.pread(file, PAGE, page * PAGE) == piece(index, PAGE, start)
            (writer / column).unlink()
        self._note_memory(label, writer, reader)

    def clients(self) -> None:
        """10 and 100 clients in this process: each in its own directory, then all on one block."""
        seconds = max(0.5, 3 * self._scale)
        for run in range(self._runs):
            for column, count in {BASE: 10, TENFOLD: 100}.items():
                trio.run(self._crowd, column, f"/{column}-{run}-", count, seconds)

    def ranges(self) -> None:
        """1,000 and 10,000 token ranges: two clients write alternate blocks, and a third takes them all."""
        label, sizes = self._sizes(1000, "ranges")
        config, block_bytes = self._cluster.config_path, self._cluster.config.block_bytes
        with pfsfuse.connect(config) as one, pfsfuse.connect(config) as two, pfsfuse.connect(config) as three:
            for column, count in list(sizes.items()) * self._runs:
                one.create("/scattered")
                writers = [(client, client.open("/scattered", "r+")) for client in (one, two)]
                with self._timed(column, f"{label}: grant op/s", count):
                    for block in range(count):
                        client, file = writers[block % 2]
                        client.write(file, b"x", offset=block * block_bytes)
                holders = json.loads(pfs("tokens", config, "/scattered", "--json").stdout)["holders"]
                assert sum(len(holder["write"]) for holder in holders) == count
                with self._timed(column, f"{label}: take all back ranges/s", count):
                    three.truncate("/scattered", 0)
                for client, file in writers:
                    client.close(file)
                one.delete("/scattered")

    def idle(self) -> None:
        """The servers and one mount, after some work, over 20 s."""
        mount, cluster = self._cluster.mount(), self._cluster
        write_pieces(mount / "file", range(8))
        pids = [mount.pid, *map(cluster.pid, ["metadata", *cluster.file_servers])]
        time.sleep(3)  # what the write left to do is not idling
        before, seconds = sum(map(cpu_s, pids)), max(2, 20 * self._scale)
        time.sleep(seconds)
        used_s = sum(map(cpu_s, pids)) - before
        self._table.add(VALUE, {"idle servers and mount, % of a core": 100 * used_s / seconds})

    def _names(self, base: int, unit: str, per_directory: int, *, through_mount: bool) -> None:
        label, sizes = self._sizes(base, unit)
        sample = min(SAMPLE, sizes[BASE] // 2)
        with _scratch_cluster(self._bench) as second:
            clusters = {BASE: self._cluster, TENFOLD: second}
            trees = {
                column: _Tree(cluster, cluster.mount(), sizes[column], per_directory)
                for column, cluster in clusters.items()
            }
            for tree in trees.values():
                tree.fill(sample, through_mount=through_mount)
            for run in range(self._runs):
                for column, tree in trees.items():
                    self._sample_names(column, label, tree, random.Random(run), sample)

    def _sample_names(self, column: str, label: str, tree: _Tree, chance: random.Random, sample: int) -> None:
        extra = range(tree.count, tree.count + sample)
        with self._timed(column, f"{label}: create op/s", sample):
            tree.create(extra)
        with self._timed(column, f"{label}: delete op/s", sample):
            for number in extra:
                os.unlink(tree.mount / tree.name(number))
        with _cold_mount(tree.cluster) as cold:
            os.listdir(cold)  # or the larger tree would pay for more directories a file
            chosen = chance.sample(range(tree.count), sample)
            with self._timed(column, f"{label}: first stat op/s", sample):
                for number in chosen:
                    os.stat(f"{cold}/{tree.name(number)}")
        with _cold_mount(tree.cluster) as cold:
            expected = min(tree.count, tree.per_directory)
            with self._timed(column, f"{label}: list entries/s", expected):
                assert len(os.listdir(cold / "d0")) == expected
            self._note_memory(label, tree.mount, cold)

    async def _crowd(self, column: str, prefix: str, count: int, seconds: float) -> None:
        async def apart(number: int) -> None:
            await clients[number].mkdir(f"{prefix}{number}/new")
            await clients[number].rmdir(f"{prefix}{number}/new")

        async def together(number: int) -> None:
            await clients[number].write(files[number], b"x", offset=number)
            await trio.sleep(0)  # a holder that never waited would hear no revocation

        async with contextlib.AsyncExitStack() as stack:
            config = self._cluster.config_path
            clients = [await stack.enter_async_context(pfsfuse.connect_async(config)) for _ in range(count)]
            await clients[0].create(prefix)
            files = [await client.open(prefix, "r+") for client in clients]
            for number, client in enumerate(clients):
                await client.mkdir(f"{prefix}{number}")
            server = self._cluster.pid("metadata")
            for label, step, calls in (("own directory", apart, 2), ("one block", together, 1)):
                label, before = f"10 / 100 clients, {label}", cpu_s(server)
                steps, taken_s = await _race(step, count, seconds)
                done = calls * sum(steps)
                rates = {
                    f"{label}: op/s": done / taken_s,
                    f"{label}: op/s of server CPU": done / (cpu_s(server) - before),
                    f"{label}: slowest over mean": min(steps) / statistics.mean(steps),
                }
                self._table.add(column, rates)

    def _sizes(self, base: int, unit: str) -> tuple[str, dict[str, int]]:
        base = max(4, round(base * self._scale))
        return f"{base:,} / {10 * base:,} {unit}", {BASE: base, TENFOLD: 10 * base}

    @contextlib.contextmanager
    def _timed(self, column: str, row: str, amount: int) -> Iterator[None]:
        rates: Rates = {}
        with timed(rates, row, amount):
            yield
        self._table.add(column, rates)
        print(f"{column}: {row} {rates[row]:.0f}", file=sys.stderr)

    def _note_memory(self, label: str, *mounts: Mount) -> None:
        row = self._table.samples.setdefault(f"{label}: a mount's peak MiB", {})
        row[VALUE] = [max(*row.get(VALUE, []), *(peak_memory_mib(mount.pid) for mount in mounts))]


async def _race(
    step: Callable[[int], Awaitable[None]], count: int, seconds: float
) -> tuple[list[int], float]:
    """How many steps each client began within the time, and how long they took."""
    steps, start = [0] * count, trio.current_time()

    async def repeat(number: int) -> None:
        while trio.current_time() < start + seconds:
            await step(number)
            steps[number] += 1

    async with trio.open_nursery() as nursery:
        for number in range(count):
            nursery.start_soon(repeat, number)
    return steps, trio.current_time() - start


PARTS = ("files", "directory", "size", "clients", "ranges", "idle")


def add_options(group: argparse._ArgumentGroup) -> None:
    group.add_argument("--part", action="append", choices=PARTS, help="may be repeated (all)")
    group.add_argument("--scale", type=float, default=1.0, help="multiplies sizes and times (%(default)s)")


def run(bench: Bench) -> Table:
    table = Table(TENFOLD, (BASE,))
    for part in bench.options.part or PARTS:
        with _scratch_cluster(bench) as cluster:
            getattr(Growth(bench, cluster, table), part)()
    return table
