"""What each request does. A handler returns its reply, or says how to come by it; it may raise `Wait`."""

import errno
import logging
import os
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import trio

from pfsfuse.errors import fail
from pfsfuse.protocol.messages.base import Done, Failure, Message, Ping
from pfsfuse.protocol.messages.data import (
    MAX_DESCRIBED,
    TRANSFER_BYTES,
    BlockInfo,
    Blocks,
    Delete,
    Describe,
    FirstBlocks,
    Health,
    Inspect,
    Inspected,
    ListObjects,
    Objects,
    Part,
    Pull,
    Read,
    ReadFirstBlocks,
    ReadMode,
    ReadPart,
    Rebuilt,
    Sync,
    Truncate,
    Write,
    checksum,
)
from pfsfuse.rpc.file_span import FileSpan
from pfsfuse.rpc.frames import Buffer, Frame, ProtocolError
from pfsfuse.servers.fileserver.journal.checkpoint import Flush
from pfsfuse.servers.fileserver.journal.checkpointer import Checkpointer
from pfsfuse.servers.fileserver.replica_pull import ReplicaPull
from pfsfuse.servers.fileserver.store.store import Store, Waited, random_id
from pfsfuse.servers.fileserver.store.would_block import NotCached, Wait

log = logging.getLogger(__name__)
Reply = tuple[Message, tuple[Buffer | FileSpan, ...]]
DATA, VERIFY = ReadMode.DATA, ReadMode.VERIFY  # looking a member up runs Python code
RequestT = TypeVar("RequestT", bound=Message)
DONE: Reply = (Done(), ())
CALLERS_CONCERN = (errno.ESTALE, errno.ENOSPC, errno.EINVAL, errno.EFBIG, errno.ENODATA)
INSPECTED_PER_TURN = 256  # blocks described before other connections are served


@dataclass(slots=True)
class Later:
    """The rest of a request. With `in_order`, the connection's later requests wait for it."""

    finish: Callable[[], Awaitable[Message | None]]  # None stands for Done
    in_order: bool = False


class Handlers:
    """Turns each request into calls of the store, for all connections.

    A handler runs inline and does not wait. If the store raises `Wait`, the connection's `Session` calls
    the handler again later, so it must have changed nothing that it cannot do twice.
    """

    def __init__(self, store: Store, checkpointer: Checkpointer, puller: ReplicaPull) -> None:
        self.requests = 0
        self._store, self._checkpointer, self._puller = store, checkpointer, puller
        self._read_bytes = self._written_bytes = 0
        self._verified_bytes = 0  # since other connections last had a turn
        self._max_read_blocks = TRANSFER_BYTES // store.block_bytes
        self._by_kind: dict[type[Message], Callable[[Any, memoryview, Waited], Reply | Later]] = {
            Ping: lambda *_: DONE,
            Describe: lambda *_: (self.health(), ()),
            Read: self._read,
            ReadFirstBlocks: self._read_first_blocks,
            ReadPart: self._read_part,
            Inspect: self._inspect,
            Write: self._write,
            Truncate: self._truncate,
            Delete: self._delete,
            Sync: self._sync,
            Pull: self._pull,
            ListObjects: self._list_objects,
            Rebuilt: self._rebuilt,
        }

    def route(self, kind: type[RequestT], handler: Callable[[RequestT], Awaitable[Message | None]]) -> None:
        """Serve a request that is not about objects. The connection's later requests wait for it."""
        self._by_kind[kind] = lambda request, *_: Later(partial(handler, request), in_order=True)

    async def begin_rebuild(self) -> None:
        """Record on disk that this server may lack writes which it should have."""
        await self._checkpointer.retry_until_done(lambda _: self._store.set_rebuilding(random_id()))
        await self._checkpointer.flush_index()

    def health(self) -> Health:
        store, space = self._store, self._store.space
        capacity_bytes, free_bytes = space.figures()
        return Health(
            capacity_bytes=capacity_bytes,
            free_bytes=free_bytes,
            used_bytes=space.used_bytes,
            rebuilding=self._store.rebuilding,
            read_bytes=self._read_bytes,
            written_bytes=self._written_bytes,
            requests=self.requests,
            failure=store.fsync_errors.failure
            or store.index.damage
            or store.write_error
            or self._checkpointer.stalled_by,
            full=free_bytes < self._store.block_bytes or not space.has_reserve(),
        )

    def admit(self, frame: Frame) -> None:
        kind = type(frame.message)
        if kind not in self._by_kind or not frame.call or (frame.bulk and kind is not Write):
            raise ProtocolError(f"a {kind.__name__} in this form is no request")
        self.requests += 1

    def handle(self, frame: Frame, waited: Waited) -> Reply | Later:
        return self._by_kind[type(frame.message)](frame.message, frame.bulk, waited)

    def foresee(self, request: Message) -> None:
        """Reads that queue behind a cold one can keep the disk busy meanwhile."""
        if isinstance(request, Read) and request.mode is DATA:
            self._store.expect(request.ref.object, request.first, min(request.count, self._max_read_blocks))

    def _read(self, request: Read, _: memoryview, waited: Waited) -> Reply | Later:
        store, mode = self._store, request.mode
        if mode is VERIFY:
            return Later(partial(self._verify, request), in_order=True)
        if mode is DATA and request.count > self._max_read_blocks:
            raise fail(errno.EINVAL, f"a read may ask for {TRANSFER_BYTES} bytes at most")
        blocks = store.describe(request.ref, request.first, request.count, waited)
        reply = Blocks(blocks, bool(store.rebuilding))
        if mode is not DATA or not blocks:
            return reply, ()
        span = store.span(request.ref.object, blocks) if request.direct else None
        data = span or store.read(request.ref.object, blocks, waited)
        self._read_bytes += len(data)
        return reply, (data,)

    def _read_part(self, request: ReadPart, _: memoryview, waited: Waited) -> Reply:
        store = self._store
        for info in store.describe(request.ref, request.block, 1, waited):
            if (block := store.verified(request.ref.object, info, waited)) is not None:
                data = block[request.offset : request.offset + request.length]
                self._read_bytes += len(data)
                return Part(info.version, checksum(data), bool(store.rebuilding)), (data,)
        return Part(None, 0, bool(store.rebuilding)), ()

    def _inspect(self, request: Inspect, *_: object) -> Later:
        reads = request.reads
        if sum([read.count for read in reads]) > MAX_DESCRIBED or any(read.mode is DATA for read in reads):
            raise fail(errno.EINVAL, f"an inspection describes or verifies {MAX_DESCRIBED} blocks at most")
        return Later(partial(self._inspect_each, reads), in_order=True)

    async def _inspect_each(self, reads: list[Read]) -> Inspected:
        reply, blocks = Inspected([]), 0
        for read in reads:
            try:
                if read.mode is VERIFY:
                    answer = await self._verify(read)
                else:
                    describe = partial(self._store.describe, read.ref, read.first, read.count)
                    found = await self._checkpointer.retry_until_done(describe)
                    answer = Blocks(found, bool(self._store.rebuilding))
                reply.answers.append(answer)
            except OSError as error:
                reply.answers.append(failure(read, error))
            if (blocks := blocks + read.count) >= INSPECTED_PER_TURN:
                blocks = 0
                await trio.lowlevel.checkpoint()
        return reply

    def _read_first_blocks(self, request: ReadFirstBlocks, *_: object) -> Reply:
        store, reply, bulk = self._store, FirstBlocks([]), bytearray()
        for ref in request.refs:
            found = None
            try:
                blocks = store.describe(ref, 0, 1)
                if blocks and len(bulk) + blocks[0].length <= TRANSFER_BYTES:
                    bulk += store.read(ref.object, blocks)
                    found = blocks[0]
            except NotCached:
                store.expect(ref.object, 0, 1)
            except (Wait, OSError):
                pass  # a `Read` of it will wait, or say what is wrong
            reply.blocks.append(found)
        self._read_bytes += len(bulk)
        return reply, (bulk,)

    async def _verify(self, request: Read) -> Blocks:
        """A transfer's worth at a time, so that other connections are served in between."""
        reply = Blocks([], bool(self._store.rebuilding), [])
        end = request.first + request.count
        for first in range(request.first, end, self._max_read_blocks):
            step = partial(self._verify_some, request, first, min(self._max_read_blocks, end - first))
            blocks, damaged = await self._checkpointer.retry_until_done(step)
            reply.blocks += blocks
            reply.damaged += damaged
            self._verified_bytes += sum([info.length for info in blocks])
            if self._verified_bytes >= TRANSFER_BYTES:
                self._verified_bytes = 0
                await trio.lowlevel.checkpoint()
        if reply.damaged:
            log.error("object %d has damaged blocks: %.200s", request.ref.object, reply.damaged)
        return reply

    def _verify_some(
        self, request: Read, first: int, count: int, waited: Waited
    ) -> tuple[list[BlockInfo], list[int]]:
        blocks = self._store.describe(request.ref, first, count, waited)
        return blocks, self._store.damaged(request.ref.object, blocks, waited)

    def _write(self, request: Write, bulk: memoryview, waited: Waited) -> Reply:
        written = self._store.write(request.ref, request.pieces, bulk, waited)
        self._written_bytes += len(bulk)
        self._checkpointer.wrote(request.ref.object, len(bulk))
        return written, ()

    def _truncate(self, request: Truncate, _: memoryview, waited: Waited) -> Later:
        self._store.adopt(request.ref, waited)
        return Later(self._checkpointer.flush_index)

    def _delete(self, request: Delete, *_: object) -> Reply:
        self._store.delete(request.objects)
        return DONE

    def _sync(self, request: Sync, *_: object) -> Later:
        self._store.check_survived(request.writes)
        objects = self._store.journal.backlogs if request.everything else request.objects
        return Later(partial(self._checkpointer.sync, Flush(self._store, objects)))

    def _pull(self, request: Pull, _: memoryview, waited: Waited) -> Later:
        self._store.adopt(request.ref, waited)
        return Later(partial(self._puller.pull, request))

    def _list_objects(self, request: ListObjects, *_: object) -> Reply:
        return Objects(self._store.list_objects(request.after)), ()

    def _rebuilt(self, request: Rebuilt, *_: object) -> Later:
        self._store.rebuilt(request.loss)
        return Later(self._checkpointer.flush_index)


def failure(request: Message, error: Exception) -> Failure:
    """The reply to a request that raised. Whatever becomes EIO is logged here with its cause."""
    name = type(request).__name__
    if not isinstance(error, OSError) or not error.errno:
        log.error("%s failed unexpectedly", name, exc_info=error)
        return Failure(errno.EIO, "the file server failed unexpectedly; see its log")
    detail = error.strerror or os.strerror(error.errno)
    if error.errno in CALLERS_CONCERN:
        return Failure(error.errno, detail)
    log.error("%s failed: %s", name, detail)
    # The errno of a native call, such as EACCES or EMFILE, would mislead the program that gets it.
    return Failure(error.errno if error.errno in (errno.EBADMSG, errno.EBUSY) else errno.EIO, detail)
