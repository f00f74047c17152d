"""Making writes last: to the file servers, then to the metadata server, and for fsync to their disks."""

import errno
import logging

from pfsfuse.client.cache.block_cache import BlockCache
from pfsfuse.client.cache.inode import File, Writes
from pfsfuse.client.cache.inode_table import InodeTable
from pfsfuse.client.data.quorum_read import QuorumReader
from pfsfuse.client.data.write_behind import WriteBehind
from pfsfuse.client.file_servers import FileServers
from pfsfuse.client.metadata.namespace import Namespace
from pfsfuse.client.session import Session
from pfsfuse.errors import fail
from pfsfuse.protocol.messages.base import Done
from pfsfuse.protocol.messages.data import TRANSFER_BYTES, Sync
from pfsfuse.protocol.messages.metadata import Commit, GetAttributes, Persist
from pfsfuse.protocol.ranges import EVERYTHING, RangeSet, units_of
from pfsfuse.rpc.channel import Call

log = logging.getLogger(__name__)
MAX_SYNC_ROUNDS = 4
Unsynced = dict[tuple[int, frozenset[str]], RangeSet]
Receipts = dict[str, dict[int, int]]


class Committer:
    def __init__(
        self,
        session: Session,
        names: Namespace,
        table: InodeTable,
        cache: BlockCache[File],
        behind: WriteBehind,
        fetcher: QuorumReader,
        servers: FileServers,
    ) -> None:
        self._session, self._names, self._table, self._cache = session, names, table, cache
        self._behind, self._fetcher, self._servers = behind, fetcher, servers

    async def commit(self, file: File, closed: int = 0) -> bool:
        """Store and record every write so far; returns whether there was any.

        A write that fails is noted on the inode. This raises only if the metadata server stays away.
        """
        writes = file.writes
        while writes and writes.committing:
            await file.changed.wait()
        if not (writes and writes.modified) or file.lost:
            return False
        writes.committing = True
        try:
            size, modified, new_blocks = writes.size, writes.modified, writes.new_blocks
            await self._write_back(file)
            await self._record(file, writes, size, modified, closed)
            writes.new_blocks -= new_blocks
            if writes.modified == modified:
                writes.size = writes.modified = 0
        finally:
            writes.committing = False
            file.changed.fire()
        return True

    async def sync(self, file: File) -> None:
        """Put the file on disk, with what other clients have written to it."""
        if not file.inode.is_current:
            await self._names.perform(GetAttributes(file.inode.ino, flush=True))
        await self.commit(file)
        await self._servers.learn(file.recipe)
        writes = file.written()
        # One at a time, or a second could report success for writes that the first is still syncing.
        while writes.syncing:
            await file.changed.wait()
        writes.syncing = True
        unsynced, writes.unsynced = writes.unsynced, {}
        receipts, writes.receipts = writes.receipts, {}
        try:
            behind = await self._sync_replicas(file, unsynced, receipts)
        except BaseException:
            for key, blocks in unsynced.items():
                writes.unsynced[key] = RangeSet([*blocks, *writes.unsynced.get(key, ())])
            for name, runs in receipts.items():
                writes.receipts[name] = runs | writes.receipts.get(name, {})
            raise
        finally:
            writes.syncing = False
            file.changed.fire()
        await self._session.ask(Persist([(file.inode.ino, span) for span in behind]))

    async def _write_back(self, file: File) -> None:
        while dirty := [(n, block) for n, block in self._cache.within(file, EVERYTHING) if block.dirty]:
            ready = [(number, block) for number, block in dirty if self._behind.has_room(file, number)]
            batch = ready[: 4 * TRANSFER_BYTES // file.recipe.block_size]
            self._behind.send_blocks(file, batch)
            for number, block in batch:
                if not block.complete:
                    self._cache.remove(file, number)
            if len(batch) == len(dirty):
                break
            if not ready:
                await self._servers.progress.wait()
        await self._behind.settled(file)

    async def _record(self, file: File, writes: Writes, size: int, modified: int, closed: int) -> None:
        # Blocks past the size belong to a write that came after this commit began.
        filled = writes.filled.within(0, units_of(0, size, file.recipe.block_size)[1])
        request = Commit(
            file.inode.ino,
            size,
            modified,
            filled,
            list(writes.punched),
            list(writes.missed),
            writes.failed,
            closed,
        )
        for span in filled:
            writes.filled.remove(*span)
        writes.punched, writes.missed, writes.failed = RangeSet(), RangeSet(), False
        try:
            if not file.lost:
                await self._names.perform(request)
        except BaseException as error:
            for spans, kept in (
                (filled, writes.filled),
                (request.punched, writes.punched),
                (request.missed, writes.missed),
            ):
                for span in spans:
                    kept.add(*span)
            writes.failed |= request.failed
            if isinstance(error, OSError) and (file.lost or error.errno == errno.ESTALE):
                self._table.lose_file(file)
            else:
                raise

    async def _sync_replicas(self, file: File, unsynced: Unsynced, receipts: Receipts) -> RangeSet:
        """Returns the blocks that some replica may lack on its disk."""
        behind, error = RangeSet(), None
        for _ in range(MAX_SYNC_ROUNDS):
            recipe = file.recipe
            try:
                if await self._sync_round(file, unsynced, receipts, behind):
                    return behind
            except OSError as failure:
                error = failure
                if not file.inode.is_current:
                    await self._names.perform(GetAttributes(file.inode.ino))
                    await self._servers.learn(file.recipe)
                now = file.recipe
                if now.object != recipe.object:
                    return RangeSet()  # the file was emptied meanwhile
                if (now.columns, now.generation) == (recipe.columns, recipe.generation):
                    break
        error = error or fail(errno.EIO, "too few replicas answer")
        log.warning("could not sync %s: %s", file.inode.describe(), error.strerror)
        file.inode.note_error(error)
        unsynced.clear()
        receipts.clear()
        raise error

    async def _sync_round(self, file: File, unsynced: Unsynced, receipts: Receipts, behind: RangeSet) -> bool:
        """Returns False if too few of the servers that had some blocks are left, after copying those."""
        recipe = file.recipe
        columns = [column for column in range(recipe.stripe_width) if recipe.share_size(column, file.size)]
        for column, servers in list(unsynced):
            # The blocks were cut off; or a server was drained, which put them on a write quorum's disks.
            if column not in columns or not servers.issubset(recipe.columns[column]):
                del unsynced[column, servers]
        needs = [frozenset(recipe.columns[column]) for column in columns] + [key[1] for key in unsynced]
        synced, error = await self._sync_servers(file, columns, receipts, needs)
        for key, blocks in unsynced.items():
            if not key[1] <= synced:
                for span in blocks:
                    behind.add(*span)
        if all(len(servers & synced) >= recipe.write_quorum for servers in needs):
            return True
        short = [key for key in unsynced if len(key[1] & synced) < recipe.write_quorum]
        if not (short and all(key[1] & synced for key in short)):
            raise error or fail(errno.EIO, "too few replicas answer")
        copies: Unsynced = {}
        for key in short:
            await self._spread(file, key[0], unsynced[key], copies)
        unsynced.clear()  # the others are on enough disks now
        unsynced.update(copies)
        for name in receipts.keys() - synced:
            del receipts[name]
        return False

    async def _sync_servers(
        self, file: File, columns: list[int], receipts: Receipts, needs: list[frozenset[str]]
    ) -> tuple[set[str], OSError | None]:
        """Waits for every server that is up, and for one that is away only while no quorum is without it."""
        recipe, channel = file.recipe, self._servers.channel
        objects: dict[str, list[int]] = {}
        for column in columns:
            for name in recipe.columns[column]:
                objects.setdefault(name, []).append(recipe.object + column)
        calls: dict[str, Call[Done]] = {
            name: channel(name).submit(
                Sync(ids, list(receipts.get(name, {}).items())), (), self._servers.wake
            )
            for name, ids in objects.items()
        }
        try:
            while True:
                synced = {name for name, call in calls.items() if call.done and not call.error}
                waiting = [name for name, call in calls.items() if not call.done]
                enough = all(
                    len(synced.intersection(recipe.columns[c])) >= recipe.write_quorum for c in columns
                )
                enough = enough and all(servers & synced for servers in needs)
                if not waiting or (enough and all(channel(name).unreachable for name in waiting)):
                    return synced, next((call.error for call in calls.values() if call.error), None)
                await self._servers.progress.wait()
        finally:
            for name, call in calls.items():
                channel(name).abandon(call)

    async def _spread(self, file: File, column: int, blocks: RangeSet, copies: Unsynced) -> None:
        recipe = file.recipe
        for span in blocks:
            for run in recipe.runs(*span, TRANSFER_BYTES // recipe.block_size):
                if run.column == column and run.first * recipe.block_size < file.size:
                    holders = await self._fetcher.spread(file, run)
                    copies.setdefault((column, holders), RangeSet()).add(run.first, run.end)
