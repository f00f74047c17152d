"""Reads a run of blocks from a quorum of its replicas, verifies it, and repairs replicas that are behind."""

import errno
import logging
import random
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

from pfsfuse.client.cache.inode import File
from pfsfuse.client.counters import Counters
from pfsfuse.client.file_servers import FileServers
from pfsfuse.errors import fail
from pfsfuse.protocol.messages.data import (
    BlockInfo,
    Blocks,
    FirstBlocks,
    Part,
    Piece,
    Read,
    ReadFirstBlocks,
    ReadMode,
    ReadPart,
    Version,
    Write,
    Written,
    checksum,
)
from pfsfuse.protocol.recipe import ObjectRef, Run
from pfsfuse.rpc.channel import Call
from pfsfuse.rpc.frames import Buffer

log = logging.getLogger(__name__)
DESCRIBE = ReadMode.DESCRIBE
NEVER: Version = (-1, -1)
MAX_CALLS_FOR_REPAIR = 16  # a busier server is left to the metadata server's repairs


@dataclass(slots=True)
class _Reading:
    file: File
    run: Run
    ref: ObjectRef
    servers: list[str]
    spreads: bool  # the blocks must be on a write quorum at the end, so that no later read finds older ones
    needs_all: bool  # if not, a block that no replica has is taken for a hole
    calls: dict[str, Call[Blocks]] = field(default_factory=dict)
    versions: dict[str, dict[int, Version]] = field(default_factory=dict)  # of each server that answered
    counted: int = 0  # towards the quorum
    newest: dict[int, Version] = field(default_factory=dict)
    good: dict[int, tuple[BlockInfo, memoryview]] = field(default_factory=dict)
    read_from: set[str] = field(default_factory=set)
    damaged_on: set[str] = field(default_factory=set)
    error: OSError | None = None

    def lacking(self) -> list[int]:
        good = self.good
        lacking = [n for n, version in self.newest.items() if n not in good or good[n][0].version < version]
        return lacking if self.needs_all else [n for n in lacking if self.newest[n] != NEVER]


class QuorumReader:
    """Fetches blocks from the file servers, and returns no byte that has not passed a checksum.

    One replica sends the bytes and enough others their versions to make a read quorum, so the newest
    acknowledged version is among the answers. The short cuts, for files without replicas and for parts of
    blocks, give up on anything unusual; `fetch` then repairs it or reports it. The caller holds the token.
    """

    def __init__(self, servers: FileServers, counters: Counters) -> None:
        self._servers, self._counters = servers, counters
        self._turn = random.randrange(1 << 16)

    async def fetch(self, file: File, run: Run) -> Buffer:
        """The run's bytes, of which trailing zeros may be left out. Every block of it must hold data."""
        recipe = file.recipe
        if recipe.replicas == 1 and (intact := await self._fetch_only_copy(file, run)) is not None:
            return intact
        reading = self._begin(file, run, spreads=_is_suspect(file) and recipe.replicas > 1, needs_all=True)
        whole = await self._gather(reading)
        if recipe.replicas > 1:
            await self._repair(reading)
        return whole if whole is not None else _join(reading, recipe.block_size)

    async def fetch_part(self, file: File, block: int, start: int, length: int) -> bytes | None:
        """Some bytes of a block, or None if the whole block has to be read."""
        recipe = file.recipe
        column, in_object = recipe.locate(block)
        request, servers = (
            ReadPart(recipe.object_ref(column), in_object, start, length),
            recipe.columns[column],
        )
        if len(servers) > 1:
            call = (
                None if _is_suspect(file) else await self._agreed_part(request, servers, recipe.read_quorum)
            )
            if call is None:
                return None
        else:
            channel = self._servers.channel(servers[0])
            call = channel.submit(request)
            self._counters.data_requests += 1
            try:
                await call.wait()
            except OSError as error:
                raise _read_failed(file, error) from None
            finally:
                channel.abandon(call)
        data = call.bulk[0]
        self._counters.fetched_bytes += len(data)
        if call.reply.version is None or checksum(data) != call.reply.checksum:
            return None
        return bytes(data).ljust(length, b"\0")

    async def _agreed_part(
        self, request: ReadPart, replicas: tuple[str, ...], quorum: int
    ) -> Call[Part] | None:
        """One replica's answer, if a read quorum has the same version of the block."""
        is_up, channel, wake = self._servers.is_up, self._servers.channel, self._servers.wake
        servers = list(filter(is_up, self._in_turn(replicas)))[:quorum]
        if len(servers) < quorum:
            return None
        call = channel(servers[0]).submit(request, (), wake)
        describe = Read(request.ref, request.block, 1, DESCRIBE)
        others = {name: channel(name).submit(describe, (), wake) for name in servers[1:]}
        self._counters.data_requests += quorum
        try:
            while not (call.done and all(other.done for other in others.values())):
                if not all(map(is_up, servers)):
                    return None
                await self._servers.progress.wait()
        finally:
            channel(servers[0]).abandon(call)
            for name, other in others.items():
                channel(name).abandon(other)
        if call.error or call.reply.rebuilding or any(o.error or o.reply.rebuilding for o in others.values()):
            return None
        versions = ([info.version for info in other.reply.blocks] for other in others.values())
        return call if all(found == [call.reply.version] for found in versions) else None

    def start_only_copy(
        self, file: File, run: Run, on_done: Callable[[Buffer | None], None]
    ) -> Callable[[], None]:
        """For a file without replicas. Its bytes, or None if it needs a `fetch`. Returns how to cancel."""
        channel = self._servers.channel(file.recipe.columns[run.column][0])
        self._counters.data_requests += 1
        call = channel.submit(
            _direct_read(file, run), (), lambda call: on_done(self._intact(file, run, call))
        )
        return partial(channel.abandon, call)

    async def spread(self, file: File, run: Run) -> frozenset[str]:
        """Put those blocks of the run that exist on a write quorum. Returns the servers that have them."""
        reading = self._begin(file, run, spreads=True, needs_all=False)
        await self._gather(reading)
        return frozenset(await self._repair(reading))

    def fetch_first_blocks(
        self, server: str, files: list[File], on_done: Callable[[list[bytes | None]], None]
    ) -> None:
        """In one request, for files without replicas. Each one's bytes, or None if it needs a `fetch`."""

        def verify(call: Call[FirstBlocks]) -> None:
            found: list[bytes | None] = [None] * len(files)
            if not call.error:
                bulk, start = call.bulk[0], 0
                self._counters.fetched_bytes += len(bulk)
                for index, info in enumerate(call.reply.blocks[: len(files)]):
                    if info:
                        data, start = bytes(bulk[start : start + info.length]), start + info.length
                        found[index] = data if checksum(data) == info.checksum else None
            on_done(found)

        self._counters.data_requests += 1
        self._servers.channel(server).submit(
            ReadFirstBlocks([f.recipe.object_ref(0) for f in files]), (), verify
        )

    async def _fetch_only_copy(self, file: File, run: Run) -> Buffer | None:
        channel = self._servers.channel(file.recipe.columns[run.column][0])
        call = channel.submit(_direct_read(file, run))
        self._counters.data_requests += 1
        try:
            await call.wait()
        except OSError as error:
            raise _read_failed(file, error) from None
        finally:
            channel.abandon(call)
        return self._intact(file, run, call)

    def _intact(self, file: File, run: Run, call: Call[Blocks]) -> Buffer | None:
        """The run's bytes, if the reply has every block of it undamaged."""
        if call.error:
            return None
        blocks, bulk, block_size = call.reply.blocks, memoryview(call.bulk[0]), file.recipe.block_size
        self._counters.fetched_bytes += len(bulk)
        if len(blocks) != run.end - run.first:
            return None
        parts, start = [], 0
        for number, info in enumerate(blocks, run.first_in_object):
            parts.append(bulk[start : start + info.length])
            start += info.length
            if info.block != number or checksum(parts[-1]) != info.checksum:
                return None
        if start == len(bulk) == (len(blocks) - 1) * block_size + blocks[-1].length:
            return bulk
        return b"".join(bytes(part).ljust(block_size, b"\0") for part in parts)

    def _in_turn(self, servers: tuple[str, ...]) -> list[str]:
        """Reads take turns at which replica sends the bytes."""
        self._turn += 1
        first = self._turn % len(servers)
        return [*servers[first:], *servers[:first]]

    def _begin(self, file: File, run: Run, *, spreads: bool, needs_all: bool) -> _Reading:
        recipe = file.recipe
        servers = self._in_turn(recipe.columns[run.column])
        reading = _Reading(file, run, recipe.object_ref(run.column), servers, spreads, needs_all)
        reading.newest = dict.fromkeys(
            range(run.first_in_object, run.first_in_object + run.end - run.first), NEVER
        )
        return reading

    async def _gather(self, reading: _Reading) -> memoryview | None:
        """Returns one reply's bulk if that is the whole answer."""
        recipe, whole = reading.file.recipe, None
        try:
            while True:
                for name in [name for name, call in reading.calls.items() if call.done]:
                    bulk = self._take(reading, name, reading.calls.pop(name))
                    whole = bulk if len(reading.read_from) == 1 and bulk is not None else whole
                lacking, answers = reading.lacking(), len(reading.versions)
                needed = 0 if answers == recipe.replicas else recipe.read_quorum - reading.counted
                if reading.spreads:
                    needed = max(needed, recipe.write_quorum - answers)
                if needed <= 0 and not lacking:
                    return whole if len(reading.read_from) == 1 else None
                self._ask_more(reading, lacking, needed)
                if not reading.calls:
                    raise self._failure(reading, lacking, needed <= 0)
                await self._servers.progress.wait()
        finally:
            for name, call in reading.calls.items():
                self._servers.channels[name].abandon(call)

    def _ask_more(self, reading: _Reading, lacking: list[int], answers_needed: int) -> None:
        """Bytes come from one server and versions from the others. One that is away is asked last."""
        channel = self._servers.channel
        servers = sorted(reading.servers, key=lambda name: channel(name).unreachable is not None)
        likely = {name: call for name, call in reading.calls.items() if not channel(name).unreachable}
        if lacking and not any(_mode(call) == ReadMode.DATA for call in likely.values()):
            for name in servers:
                if (
                    name not in reading.read_from
                    and name not in reading.calls
                    and _may_have(reading, name, lacking)
                ):
                    likely[name] = self._ask(reading, name, ReadMode.DATA)
                    break
        answers_needed -= sum(name not in reading.versions for name in likely)
        for name in servers:
            if answers_needed > 0 and not (
                name in reading.calls or name in reading.versions or name in reading.read_from
            ):
                self._ask(reading, name, ReadMode.DESCRIBE)
                answers_needed -= not channel(name).unreachable

    def _ask(self, reading: _Reading, name: str, mode: ReadMode) -> Call[Blocks]:
        run = reading.run
        request = Read(reading.ref, run.first_in_object, run.end - run.first, mode)
        call = reading.calls[name] = self._servers.channel(name).submit(request, (), self._servers.wake)
        self._counters.data_requests += 1
        return call

    def _take(self, reading: _Reading, name: str, call: Call[Blocks]) -> memoryview | None:
        """Returns the bulk if it is the run's bytes as they lie in the file."""
        if call.error:
            reading.error = call.error
            reading.servers.remove(name)
            return None
        if name not in reading.versions:
            reading.counted += not call.reply.rebuilding
        blocks, newest = [info for info in call.reply.blocks if info.block in reading.newest], reading.newest
        versions = reading.versions[name] = {info.block: info.version for info in blocks}
        for block, version in versions.items():
            if version > newest[block]:
                newest[block] = version
        if _mode(call) != ReadMode.DATA:
            return None
        reading.read_from.add(name)
        bulk, offset, block_size = memoryview(call.bulk[0]), 0, reading.file.recipe.block_size
        self._counters.fetched_bytes += len(bulk)
        for info in blocks:
            data, offset = bulk[offset : offset + info.length], offset + info.length
            if checksum(data) != info.checksum:
                versions[info.block] = NEVER
                reading.damaged_on.add(name)
                number = reading.file.recipe.file_block(reading.run.column, info.block)
                log.error("block %d of %s is damaged on %s", number, reading.file.inode.describe(), name)
            elif info.version == newest[info.block]:
                reading.good[info.block] = info, data
        dense = len(blocks) == len(newest) and len(bulk) - blocks[-1].length == (len(blocks) - 1) * block_size
        return bulk if dense else None

    def _failure(self, reading: _Reading, lacking: list[int], has_quorum: bool) -> OSError:
        file = reading.file
        if reading.error or not has_quorum:
            return _read_failed(file, reading.error or fail(errno.EIO, "too few replicas answer"))
        self._servers.report_damage(file.inode.ino)
        number = file.recipe.file_block(reading.run.column, lacking[0])
        detail = f"block {number} of {file.inode.describe()} has no good copy"
        if reading.newest[lacking[0]] == NEVER:
            detail += f": it is missing on {', '.join(reading.versions)}"
            log.error("%s", detail)  # even if only read-ahead has met it
            return fail(errno.EIO, detail)
        if reading.damaged_on:
            return fail(errno.EIO, f"{detail}: it is damaged on {', '.join(sorted(reading.damaged_on))}")
        return fail(errno.EIO, f"{detail}: its newest version is on no server that sent its bytes")

    async def _repair(self, reading: _Reading) -> list[str]:
        """Returns the servers that are known to have the newest blocks."""
        recipe, channel = reading.file.recipe, self._servers.channel
        newest = reading.newest
        if not reading.needs_all:
            newest = {block: version for block, version in newest.items() if version != NEVER}
        current = [name for name, versions in reading.versions.items() if versions == newest]
        if not reading.spreads or len(current) >= recipe.write_quorum:
            for name in reading.versions.keys() - current:
                # Nobody else knows of damage, whereas a missed write is noted for the metadata server.
                if name in reading.damaged_on or len(channel(name).pending) < MAX_CALLS_FOR_REPAIR:
                    self._rewrite(reading, name)
            return current
        others = (name for name in recipe.columns[reading.run.column] if name not in current)
        writes = {name: self._rewrite(reading, name) for name in others}
        try:
            while True:
                holders = current + [name for name, call in writes.items() if call.done and not call.error]
                if len(holders) >= recipe.write_quorum:
                    return holders
                if all(call.done for call in writes.values()):
                    error = next((call.error for call in writes.values() if call.error), None)
                    raise _read_failed(reading.file, error or fail(errno.EIO, "too few replicas answer"))
                await self._servers.progress.wait()
        finally:
            for name, call in writes.items():
                if channel(name).unreachable:
                    channel(name).abandon(call)

    def _rewrite(self, reading: _Reading, name: str) -> Call[Written]:
        versions = reading.versions.get(name, {})
        behind = [
            good for block, good in sorted(reading.good.items()) if versions.get(block) != good[0].version
        ]
        pieces = [Piece(info.block, 0, info.length, info.checksum, info.version, True) for info, _ in behind]
        self._counters.repaired_blocks += len(pieces)
        bulk = [data for _, data in behind]
        return self._servers.channel(name).submit(Write(reading.ref, pieces), bulk, self._servers.wake)


def _direct_read(file: File, run: Run) -> Read:
    return Read(file.recipe.object_ref(run.column), run.first_in_object, run.end - run.first, direct=True)


def _is_suspect(file: File) -> bool:
    """Whether a write may have reached some replicas and not a quorum."""
    return file.recipe.suspect or (file.writes is not None and file.writes.failed)


def _read_failed(file: File, cause: OSError) -> OSError:
    """The reader logs it if it reaches a program."""
    return fail(errno.EIO, f"cannot read {file.inode.describe()}: {cause.strerror}")


def _mode(call: Call[Blocks]) -> ReadMode:
    assert isinstance(call.request, Read)
    return call.request.mode


def _may_have(reading: _Reading, name: str, blocks: list[int]) -> bool:
    versions = reading.versions.get(name)
    return versions is None or any(versions.get(block) == reading.newest[block] for block in blocks)


def _join(reading: _Reading, block_size: int) -> bytearray:
    joined = bytearray(len(reading.newest) * block_size)
    for block, (_, data) in reading.good.items():
        start = (block - reading.run.first_in_object) * block_size
        joined[start : start + len(data)] = data
    return joined
