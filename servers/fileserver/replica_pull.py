"""Catching up: copying blocks from another file server."""

import errno
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import trio

from pfsfuse.config import Address, Config
from pfsfuse.errors import fail
from pfsfuse.protocol.messages.data import (
    TRANSFER_BYTES,
    BlockInfo,
    Blocks,
    Piece,
    Pull,
    Read,
    ReadMode,
    checksum,
)
from pfsfuse.protocol.recipe import ObjectRef
from pfsfuse.rpc.channel import Channel
from pfsfuse.rpc.frames import Buffer
from pfsfuse.rpc.message_sets import DATA
from pfsfuse.servers.fileserver.journal.checkpointer import Checkpointer
from pfsfuse.servers.fileserver.store.store import Store, Waited

PULL_TIMEOUT_S = 3.0
MAX_READ_S = 30.0
MAX_PULLS = 4  # from one source, so that a dead one holds up no other
MAX_SOURCES = 32
Source = tuple[str, Address]


class ReplicaPull:
    """Serves `Pull`, with which the metadata server resyncs, rebuilds and moves replicas.

    Blocks keep their versions and go through `Store.write`, so a client's newer write is never undone.
    """

    def __init__(
        self, config: Config, store: Store, checkpointer: Checkpointer, nursery: trio.Nursery
    ) -> None:
        self._config, self._store, self._checkpointer, self._nursery = config, store, checkpointer, nursery
        self._channels: dict[Source, tuple[Channel, trio.Semaphore]] = {}
        self._users: Counter[Source] = Counter()

    async def pull(self, request: Pull) -> None:
        """Stores every intact block that is wanted, and then fails if the source's copy of any is damaged."""
        ref, damaged = request.ref, 0
        with self._channel((request.source, Address(request.host, request.port))) as (channel, turns):
            asked_at = trio.current_time()
            async with turns:
                if channel.unreachable and trio.current_time() - asked_at > PULL_TIMEOUT_S / 2:
                    raise fail(errno.EIO, channel.describe_unreachable())  # as those before it just did
                offered, _ = await _read(channel, Read(ref, request.first, request.count, ReadMode.DESCRIBE))
                for first, count in self._transfers(await self._wanted(ref, offered)):
                    blocks, bulk = await _read(channel, Read(ref, first, count))
                    pieces, data = _intact(blocks, bulk)
                    damaged += len(blocks) - len(pieces)
                    await self._checkpointer.retry_until_done(partial(self._store.write, ref, pieces, data))
                    self._checkpointer.wrote(ref.object, len(data))
        if damaged:
            raise fail(errno.EIO, f"{request.source} has {damaged} damaged blocks of object {ref.object}")

    async def _wanted(self, ref: ObjectRef, offered: list[BlockInfo]) -> list[int]:
        wanted = []
        for theirs in offered:
            if await self._checkpointer.retry_until_done(partial(self._lacks, ref, theirs)):
                wanted.append(theirs.block)
            await trio.lowlevel.checkpoint()
        return wanted

    def _lacks(self, ref: ObjectRef, theirs: BlockInfo, waited: Waited) -> bool:
        for ours in self._store.describe(ref, theirs.block, 1, waited):
            if ours.version == theirs.version:
                return self._store.verified(ref.object, ours, waited) is None
            return ours.version < theirs.version
        return True

    def _transfers(self, blocks: list[int]) -> list[list[int]]:
        """The first block and the count of each read."""
        most = TRANSFER_BYTES // self._store.block_bytes
        transfers: list[list[int]] = []
        for block in blocks:
            if transfers and sum(transfers[-1]) == block and transfers[-1][1] < most:
                transfers[-1][1] += 1
            else:
                transfers.append([block, 1])
        return transfers

    @contextmanager
    def _channel(self, source: Source) -> Iterator[tuple[Channel, trio.Semaphore]]:
        if source not in self._channels:
            if len(self._channels) >= MAX_SOURCES:
                unused = next((other for other in self._channels if not self._users[other]), None)
                if unused is None:
                    raise fail(errno.EBUSY, "pulling from too many servers at once")
                self._drop(unused)
            channel = Channel(self._config, [source], DATA, PULL_TIMEOUT_S)
            self._channels[source] = channel, trio.Semaphore(MAX_PULLS)
            self._nursery.start_soon(_run, channel)
        self._users[source] += 1
        try:
            yield self._channels[source]
        finally:
            self._users[source] -= 1
            if not self._users[source] and self._channels[source][0].unreachable:
                self._drop(source)  # or it would go on dialling

    def _drop(self, source: Source) -> None:
        del self._users[source]
        self._channels.pop(source)[0].close()


async def _run(channel: Channel) -> None:
    """Whatever goes wrong with one source, such as a host that is no name at all, fails only its pulls."""
    try:
        await channel.run()
    except* Exception as errors:
        detail = f"the channel to {channel.name} failed: {errors!r:.300}"
        channel.unreachable = fail(errno.EIO, detail)
        channel.fail_calls(list(channel.pending.values()), detail)


async def _read(channel: Channel, request: Read) -> tuple[list[BlockInfo], Buffer]:
    """The channel's own limit counts silence; this one also ends the wait for a source that only stalls."""
    answered = trio.Event()
    call = channel.submit(request, on_done=lambda _: answered.set())
    try:
        with trio.move_on_after(MAX_READ_S):
            await answered.wait()
    finally:
        channel.abandon(call)
    if not call.done:
        raise fail(errno.EIO, f"{channel.name} did not answer a read")
    reply = await call.wait()
    end = request.first + request.count
    if not isinstance(reply, Blocks) or not all(request.first <= info.block < end for info in reply.blocks):
        raise fail(errno.EIO, f"{channel.name} answered with other blocks than were asked for")
    return reply.blocks, call.bulk[0]


def _intact(blocks: list[BlockInfo], bulk: Buffer) -> tuple[list[Piece], memoryview]:
    view, start = memoryview(bulk), 0
    pieces, parts = [], []
    for info in blocks:
        part = view[start : start + info.length]
        start += info.length
        if checksum(part) == info.checksum:
            pieces.append(Piece(info.block, 0, info.length, info.checksum, info.version, whole=True))
            parts.append(part)
    return pieces, view if len(pieces) == len(blocks) else memoryview(b"".join(parts))
