"""The client's parts, put together: the file system by inode and handle, for a mount or the Python API."""

import contextlib
import errno
import logging
import os
import socket
import time
from collections.abc import AsyncIterator, Callable

import trio

from pfsfuse.client.admin import cluster_unreachable
from pfsfuse.client.cache.block_cache import BlockCache
from pfsfuse.client.cache.flusher import run_flusher
from pfsfuse.client.cache.harvester import Harvester
from pfsfuse.client.cache.inode import File, Handle, Inode
from pfsfuse.client.cache.inode_table import InodeTable
from pfsfuse.client.counters import Counters
from pfsfuse.client.data.committer import Committer
from pfsfuse.client.data.fsync import Fsync
from pfsfuse.client.data.layer_read import LayerReader
from pfsfuse.client.data.quorum_read import QuorumReader
from pfsfuse.client.data.read_ahead import ReadAhead
from pfsfuse.client.data.reader import Reader
from pfsfuse.client.data.write_behind import WriteBehind
from pfsfuse.client.data.writer import Writer
from pfsfuse.client.delegation.change_stream import ChangeStream
from pfsfuse.client.delegation.delegation import Delegation
from pfsfuse.client.delegation.quota_room import QuotaRoom
from pfsfuse.client.file_servers import FileServers
from pfsfuse.client.metadata.batched_releases import BatchedReleases
from pfsfuse.client.metadata.locks import Locks
from pfsfuse.client.metadata.moves import follow_move
from pfsfuse.client.metadata.namespace import Namespace
from pfsfuse.client.metadata.tokens import Tokens, file_of
from pfsfuse.client.revocations import Revocations
from pfsfuse.client.session import Session
from pfsfuse.config import Config
from pfsfuse.errors import fail
from pfsfuse.protocol.attributes import ROOT, check_changeable
from pfsfuse.protocol.messages import metadata as wire
from pfsfuse.protocol.messages.base import Message
from pfsfuse.protocol.messages.delegation import Applied, Recall, RevokeMany
from pfsfuse.protocol.messages.moves import Moved
from pfsfuse.protocol.messages.open_files import Notice
from pfsfuse.protocol.messages.quotas import RecallRoom
from pfsfuse.protocol.ranges import EVERYTHING, Range
from pfsfuse.rpc.frames import ProtocolError
from pfsfuse.rpc.handshake import HANDSHAKE_S

log = logging.getLogger(__name__)
LEAVE_S = 2.0


class Core:
    """One client: its session, caches and background tasks. `open_core` makes and ends it.

    A mount, the Python API and the gateway call its parts directly: `names` for names and attributes,
    `reader` and `writer` for data. Open, close and fsync involve several parts, and are here. One trio loop
    runs it all.
    """

    root: Inode

    def __init__(self, config: Config, name: str, nursery: trio.Nursery) -> None:
        self.config, self.nursery = config, nursery
        self.counters = counters = Counters()
        self.metric_sources: list[Callable[[], dict[str, int]]] = []  # of whatever is built on the client
        self.session = session = Session(config, name, counters, self)
        self.table = table = InodeTable(
            config.cached_inodes, lambda file: self._drop_blocks(file, EVERYTHING)
        )
        self.locks = Locks(session)
        self.servers = servers = FileServers(config, session, nursery)
        self.stream = stream = ChangeStream(session, table, counters)
        stream.on_failure = self._changes_failed
        self._room = room = QuotaRoom(session, table, nursery)
        self._delegation = delegation = Delegation(
            config, session, table, stream, counters, servers.is_up, room
        )
        self.names = names = Namespace(session, table, delegation, stream, nursery)
        self.cache = cache = BlockCache[File](config.cache_bytes // config.block_bytes)
        quorum_reader = QuorumReader(servers, counters)
        self.layer_reader = LayerReader(names, table, quorum_reader)
        behind = WriteBehind(servers, config.window_bytes, counters, self._drop_chunks, self._drop_failed)
        nursery.start_soon(behind.run)
        self._ahead: ReadAhead = ReadAhead(
            servers, quorum_reader, self.layer_reader, behind, config.window_bytes, nursery
        )
        thresholds = config.harvest_low, config.harvest_high
        self._harvester = harvester = Harvester(
            cache, thresholds, counters, behind.has_room, behind.send_blocks
        )
        self.tokens = tokens = Tokens(session, table, servers, counters)
        self.committer = committer = Committer(
            session, names, delegation, stream, table, cache, behind, servers
        )
        self._fsync = Fsync(session, names, committer, quorum_reader, servers)
        committer.sync_blocks = self._fsync.sync_blocks
        self.reader = reader = Reader(names, tokens, cache, harvester, self._ahead, counters)
        self.writer = Writer(
            session,
            names,
            table,
            tokens,
            cache,
            harvester,
            reader,
            self._ahead,
            behind,
            committer,
            room,
            counters,
        )
        self._releases = releases = BatchedReleases(session, table)
        self._revocations = Revocations(
            session, table, releases, cache, self._ahead, committer, counters, nursery, tokens.opens
        )

    @property
    def has_unreachable_server(self) -> bool:
        """Whether some server is away, so that calls may wait for long."""
        channels = self.session, *self.servers.channels.values()
        return not self.session.is_valid or any(channel.unreachable for channel in channels)

    def open(self, inode: Inode, *, writable: bool) -> Handle:
        """Asks no server: holding the inode keeps it alive."""
        file_of(inode)
        if writable:
            check_changeable(inode.attributes)
        inode.handles += 1
        inode.write_handles += writable
        return Handle(self.table.retain(inode), writable, inode.errors)

    async def flush(self, handle: Handle) -> None:
        """What close promises: the writes outlive any process, and lost ones are reported."""
        inode, now = handle.inode, time.time_ns()
        is_recorded = False
        if handle.writable:
            file = file_of(inode)
            if self.config.close_waits or not self.committer.close_without_waiting(file, now):
                is_recorded = await self.committer.commit(file, closed=now)
                await self.stream.wait(inode.named)
            self.committer.announce(file)
        if not (is_recorded or inode.attributes.closed == now):
            self._releases.closed_at(inode.ino, now)
        handle.raise_new_error()

    async def fsync(self, handle: Handle, *, persist: bool = True) -> None:
        """Without `persist` only the blocks are on disk, and the caller sends `Persist` later."""
        try:
            await self._fsync.sync(file_of(handle.inode), persist=persist)
            self.stream.raise_unreported(handle.inode)
            handle.raise_new_error()
        except OSError:
            handle.errors_seen = handle.inode.errors
            raise

    async def fsync_directory(self, directory: Inode) -> None:
        """Put every change so far on disk, and report those in this directory that failed."""
        await self.committer.finish_closes(directory)
        await self.session.ask(wire.Persist())
        self.stream.raise_unreported(directory)

    def close(self, handle: Handle) -> None:
        """After `flush`."""
        inode = handle.inode
        inode.handles -= 1
        inode.write_handles -= handle.writable
        if handle.writable:
            self._releases.closed_for_writing(file_of(inode))
        if not inode.handles:
            self._drop_chunks(file_of(inode), EVERYTHING)
        self.table.release(inode)

    def return_write_token(self, inode: Inode) -> None:
        """At once, and not shortly after `close`. It stays if the file is open or has uncommitted writes."""
        self._releases.finish([file_of(inode)])

    async def set_attributes(self, inode: Inode, request: wire.SetAttributes) -> None:
        # The writes so far are committed first, or their commit would undo the time that is set here.
        if inode.file and not self.committer.commit_soon(inode.file, awaited=self.config.close_waits):
            await self.committer.commit(inode.file)
        await self.names.perform(request)

    async def report_closes(self) -> None:
        """Times of closes without a write travel in batches. This sends them now."""
        await self._releases.send_close_times()

    def metrics(self) -> dict[str, int]:
        block_bytes, cache = self.config.block_bytes, self.cache
        space = {"free": cache.free, "clean": cache.clean, "dirty": cache.dirty}
        gauges = {f"cache_{state}_bytes": blocks * block_bytes for state, blocks in space.items()}
        others = {key: value for source in self.metric_sources for key, value in source().items()}
        return self.counters.as_dict() | gauges | {"cached_inodes": len(self.table.inodes)} | others

    def pushed(self, message: Message) -> None:
        if isinstance(message, Applied):
            self.stream.acknowledge(message)
        elif isinstance(message, RevokeMany):
            self.counters.revocations += 1
            self.names.revoke(message.revocations)
        elif isinstance(message, wire.Revoke):
            self._revocations.revoke(message)
        elif isinstance(message, wire.Query):
            self._revocations.query(message)
        elif isinstance(message, Notice):
            self.tokens.opens.receive(message, self.nursery)
        elif isinstance(message, Moved):
            self.nursery.start_soon(follow_move, self.session, self.table.hooks, message)
        elif isinstance(message, Recall):
            self.counters.recalls += 1
            self._give_back()
        elif isinstance(message, RecallRoom):
            self._room.recall(message, self.committer.commit)
        elif isinstance(message, wire.Unlinked):
            self.table.unlinked(message.inodes)
        else:
            raise ProtocolError(f"unexpected {type(message).__name__}")

    def lease_lapsed(self) -> None:
        self.table.hooks.drop_all_bytes()

    def changes_lost(self) -> None:
        for inode in self.table.inodes.values():
            if inode.file and inode.file.writes:
                inode.note_error(fail(errno.EIO, "the metadata server lost power"))

    def session_lost(self) -> None:
        self._delegation.end()
        self._room.end()
        self.stream.fail_all(errno.EIO, "the lease ran out")
        for ino in self.locks.lose_all():
            if inode := self.table.inodes.get(ino):
                inode.note_error(fail(errno.EIO, "a lock was lost with the lease"))
        for inode in list(self.table.inodes.values()):
            if inode.file:
                if inode.file.is_uncommitted:
                    log.warning("writes to %s were lost with the lease", inode.describe())
                self.table.lose_file(inode.file)
            if inode.handles:
                self.nursery.start_soon(self.tokens.opens.watch_again, inode)
        self.names.distrust_names()
        self.table.hooks.drop_all_bytes()

    async def reclaim(self) -> tuple[list[wire.Held], list[wire.Lock], list[tuple[int, int]]]:
        self._delegation.end()
        self._room.end()
        self.stream.send_again()
        self.names.distrust_names()
        await self.table.hooks.wait_until_names_dropped()
        held = [
            wire.Held(ino, inode.serial, *((list(f.read), list(f.write)) if (f := inode.file) else ([], [])))
            for ino, inode in self.table.inodes.items()
        ]
        return held, self.locks.held(), self.tokens.opens.reclaim()

    async def start(self, *, fetch_root: bool = True) -> None:
        session, start_soon = self.session, self.nursery.start_soon
        for task in (
            session.run,
            session.keep_lease,
            self._harvester.run,
            self._releases.run,
            self._delegation.run,
            self.stream.run,
            self.committer.run,
        ):
            start_soon(task)
        start_soon(run_flusher, self.config.flush_interval_s, self._files_to_flush, self._flush_quietly)
        # A lone server that refuses is a mistake to report now; among several, another may be taking over.
        with trio.move_on_after(min(session.timeout_s, HANDSHAKE_S + len(session.servers) * session.lease_s)):
            while not (session.is_valid or (session.unreachable and len(session.servers) == 1)):
                await session.changed.wait()
        if not session.is_valid:
            raise cluster_unreachable(self.config, session)
        if fetch_root:
            self.root = await self.names.by_number(ROOT)

    async def stop(self) -> None:
        """Commit what is left, then end the session, so that nobody waits for its lease."""
        for file in list(self.table.writing):
            await self._flush_quietly(file)
        with trio.move_on_after(LEAVE_S), contextlib.suppress(OSError):
            await self.report_closes()
            await self.session.ask(wire.Leave(not any(file.is_uncommitted for file in self.table.writing)))

    def _give_back(self) -> None:
        """Whoever caused the recall is about to look at the new files, and need not ask for their sizes."""
        self._releases.finish(list(self.table.writing))
        self._delegation.give_back()

    def _changes_failed(self) -> None:
        self._delegation.give_back()
        self.names.distrust_names()
        self.table.hooks.drop_all_bytes()

    def _files_to_flush(self) -> list[File]:
        self._releases.finish(list(self.table.writing))
        return [file for file in self.table.writing if file.is_uncommitted]

    async def _flush_quietly(self, file: File) -> None:
        if file.inode.file is not file:
            return  # it was forgotten or lost while it waited for its turn
        inode = self.table.retain(file.inode)
        try:
            await self.committer.commit(file)
        except OSError as error:
            log.warning("cannot commit %s: %s", inode.describe(), error.strerror)
        finally:
            self.table.release(inode)

    def _drop_chunks(self, file: File, span: Range) -> None:
        self._ahead.drop(file, span)

    def _drop_blocks(self, file: File, span: Range) -> None:
        self.cache.drop(file, span)
        self._drop_chunks(file, span)

    def _drop_failed(self, file: File, span: Range) -> None:
        self._drop_blocks(file, span)
        block_size = file.recipe.block_size
        self.nursery.start_soon(
            self.table.hooks.drop_bytes, file.inode, (span[0] * block_size, span[1] * block_size)
        )


@contextlib.asynccontextmanager
async def open_core(config: Config, purpose: str, *, fetch_root: bool = True) -> AsyncIterator[Core]:
    """A client that is connected. `purpose` names it in the cluster's status, beside host and process.

    Without `fetch_root` the caller sets `root`: the request for it might wait for a dead predecessor.
    """
    name = "".join(filter(str.isprintable, f"{socket.gethostname()}:{os.getpid()} {purpose}"))[:200]
    error: BaseException | None = None
    async with trio.open_nursery() as outer:
        # Shielded, so that a caller who is cancelled can still commit and leave.
        core: Core = await outer.start(_run_parts, config, name)
        try:
            await core.start(fetch_root=fetch_root)
            try:
                yield core
            finally:
                with trio.move_on_after(config.io_timeout_s + LEAVE_S, shield=True):
                    await core.stop()
        except Exception as caught:
            error = caught  # raised outside the nursery, which would wrap it in a group
        finally:
            core.nursery.cancel_scope.cancel()
    if error:
        raise error


async def _run_parts(config: Config, name: str, task_status: trio.TaskStatus[Core]) -> None:
    async with trio.open_nursery() as nursery:
        nursery.cancel_scope.shield = True
        task_status.started(Core(config, name, nursery))
        await trio.sleep_forever()
