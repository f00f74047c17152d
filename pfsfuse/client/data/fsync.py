"""fsync: puts a file's blocks on the disks of a write quorum, and its metadata on the server's."""

import errno
import logging

from pfsfuse.client.cache.inode import File
from pfsfuse.client.data.committer import Committer
from pfsfuse.client.data.quorum_read import QuorumReader
from pfsfuse.client.file_servers import FileServers
from pfsfuse.client.metadata.namespace import Namespace
from pfsfuse.client.session import Session
from pfsfuse.errors import fail
from pfsfuse.protocol.messages.base import Done
from pfsfuse.protocol.messages.data import TRANSFER_BYTES, Sync
from pfsfuse.protocol.messages.metadata import Confirmed, GetAttributes, Persist
from pfsfuse.protocol.messages.snapshots import SyncShared
from pfsfuse.protocol.ranges import RangeSet
from pfsfuse.rpc.channel import Call

log = logging.getLogger(__name__)
MAX_SYNC_ROUNDS = 8
Unsynced = dict[tuple[int, frozenset[str]], RangeSet]
Receipts = dict[str, dict[int, int]]


class _LostWrites(Exception):
    """A replica cannot vouch for writes that it acknowledged. It can still take copies of them."""

    def __init__(self, server: str) -> None:
        self.server = server


def _discount(server: str, unsynced: Unsynced, receipts: Receipts, behind: RangeSet) -> None:
    """From now on the server counts as one that missed those writes."""
    del receipts[server]
    for column, holders in [key for key in unsynced if server in key[1]]:
        kept = unsynced.setdefault((column, holders - {server}), RangeSet())
        for span in unsynced.pop((column, holders)):
            kept.add(*span)
            behind.add(*span)


class Fsync:
    """File servers number the writes that they acknowledge, and a sync names those numbers.

    So a server that has lost one in a restart says so, and the write is copied from another replica.
    """

    def __init__(
        self,
        session: Session,
        names: Namespace,
        committer: Committer,
        quorum_reader: QuorumReader,
        servers: FileServers,
    ) -> None:
        self._session, self._names, self._committer = session, names, committer
        self._quorum_reader, self._servers = quorum_reader, servers

    async def sync(self, file: File, *, persist: bool = True) -> None:
        """Put the file on disk, with what other clients have written to it."""
        inode = file.inode
        if inode.attributes.is_in_snapshot:
            return
        if not inode.is_current:
            await self._names.perform(GetAttributes(inode.ino, flush=True))
        await self._committer.commit(file)
        behind = await self.sync_blocks(file, shared_too=True)
        self._committer.announce(file)
        if not file.is_uncommitted:
            self._session.notify(Confirmed(inode.ino))
        if persist or behind:
            await self._session.ask(Persist([(inode.ino, span) for span in behind]))

    async def sync_blocks(self, file: File, *, shared_too: bool = False) -> RangeSet:
        """Put acknowledged writes on disk. Returns the blocks that some replica may lack."""
        writes = file.written()
        # One at a time, or a second could report success for writes that the first is still syncing.
        while writes.syncing:
            await file.changed.wait()
        writes.syncing = True
        unsynced, writes.unsynced = writes.unsynced, {}
        receipts, writes.receipts = writes.receipts, {}
        try:
            behind = await self._sync_replicas(file, unsynced, receipts)
            if shared_too and file.inode.attributes.shared and not file.are_shares_synced:
                file.are_shares_synced = file.inode.is_current  # it cannot gain shares while that lasts
                await self._session.ask(SyncShared(file.inode.ino))
        except BaseException:
            file.are_shares_synced = False
            for key, blocks in unsynced.items():
                writes.unsynced[key] = RangeSet([*blocks, *writes.unsynced.get(key, ())])
            for name, runs in receipts.items():
                writes.receipts[name] = runs | writes.receipts.get(name, {})
            raise
        finally:
            writes.syncing = False
            file.changed.fire()
        return behind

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
        """Returns False if another round is needed: a replica has lost writes, or blocks were copied."""
        recipe = file.recipe
        columns = [column for column in range(recipe.stripe_width) if recipe.column_size(column, file.size)]
        for column, servers in list(unsynced):
            # The blocks were cut off; or a server was drained, which put them on a write quorum's disks.
            if column not in columns or not servers.issubset(recipe.columns[column]):
                del unsynced[column, servers]
        needs = [frozenset(recipe.columns[column]) for column in columns] + [key[1] for key in unsynced]
        try:
            synced, error = await self._sync_servers(file, columns, receipts, needs)
        except _LostWrites as loss:
            _discount(loss.server, unsynced, receipts, behind)
            return False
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
                for name, call in calls.items():
                    if (
                        call.error
                        and recipe.replicas > 1
                        and receipts.get(name)
                        and not channel(name).unreachable
                    ):
                        raise _LostWrites(name)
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
                    holders = await self._quorum_reader.spread(file, run)
                    copies.setdefault((column, holders), RangeSet()).add(run.first, run.end)
