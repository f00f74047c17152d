"""Takes, lists and deletes snapshots."""

import contextlib
import errno
import time
from collections.abc import Callable

from msgspec.structs import replace

from pfsfuse.errors import fail
from pfsfuse.protocol.attributes import FIRST_SNAPSHOT_INO, MAX_NAME_BYTES, SNAPSHOTS, Attributes
from pfsfuse.protocol.messages import snapshots as wire
from pfsfuse.protocol.messages.base import Done
from pfsfuse.protocol.messages.data import Sync
from pfsfuse.servers.metadata.db.inode_scan import for_each
from pfsfuse.servers.metadata.db.snapshots.catalog import Snapshot
from pfsfuse.servers.metadata.fileservers.registry import Member
from pfsfuse.servers.metadata.namespace.change import Change, attributes_of, commits_of, names_of
from pfsfuse.servers.metadata.service.context import Context
from pfsfuse.servers.metadata.sessions.fencing import Fencing
from pfsfuse.servers.metadata.snapshots.usage import exclusive_bytes
from pfsfuse.servers.metadata.tokens.barriers import WriteBarriers
from pfsfuse.servers.metadata.tokens.delegations import Delegations
from pfsfuse.servers.metadata.tokens.dispatcher import Job


class Snapshots:
    """Taking a snapshot has every client commit, takes the write tokens in the tree, and adds one row.

    From then on `History` keeps what changes, and a file gets new objects before anybody writes to it.
    Deleting one only marks its row; `SnapshotReclaimer` does the rest.
    """

    def __init__(
        self, context: Context, delegations: Delegations, barriers: WriteBarriers, fencing: Fencing
    ) -> None:
        self._store, self._catalog = context.store, context.store.history.catalog
        self._requests, self._registry = context.requests, context.registry
        self._delegations, self._barriers, self._fencing = delegations, barriers, fencing
        context.dispatcher.route_task(wire.CreateSnapshot, self._create)
        context.dispatcher.route_task(wire.DeleteSnapshot, self._delete)
        context.dispatcher.route_task(wire.ListSnapshots, self._list)

    async def take(self, asker: Job | None, directory: int, rule: Callable[[Job], Change]) -> None:
        """Run a rule that may call `add`."""
        store, requests = self._store, self._requests

        def attempt(job: Job) -> None:
            with store.transaction():
                requests.admit(job, rule(job))

        with self._barriers.around(directory):
            await (
                requests.change_for(asker, rule) if asker else requests.run_as_server(attempt, first=False)
            )

    async def put_on_disks(self) -> None:
        """What a snapshot shows may never have been synced. A server that is away is not waited for."""

        async def sync(member: Member) -> None:
            with contextlib.suppress(OSError):  # `pfs status` tells of a server that cannot write
                await member.call(Sync([], [], everything=True))

        members = [member for member in self._registry.members.values() if member.up]
        await for_each(members, sync, len(members))

    def add(self, job: Job, directory: Attributes, name: bytes, *, is_scheduled: bool = False) -> Change:
        """Inside a rule for `take`. The subject is the snapshot's id. Users do not see one without a name."""
        store, change = self._store, Change(durable=True)
        store.require_space()
        if name:
            self._check_name_is_free(directory, name)
        self._delegations.recall_everyone(job)
        for ino in self._fencing.written() | self._fencing.in_doubt():
            if self._barriers.has_name_below(ino, directory.ino):
                self._requests.wait_until_verified(job, ino)
                change.demands.append(commits_of(ino))
        key = change.subject = store.new_id()
        base = self._catalog.take_numbers(key)
        self._catalog.put(Snapshot(key, directory.ino, name, time.time_ns(), base, is_scheduled))
        if name:
            store.put(replace(directory, snapshots=len(self._catalog.of(directory.ino)) + 1))
            change.demands += attributes_of(directory.ino), attributes_of(FIRST_SNAPSHOT_INO + directory.ino)
        return change

    def remove(self, snapshot: Snapshot) -> Change:
        """Inside a transaction."""
        store, ino, change = self._store, snapshot.directory, Change(snapshot.id, durable=True)
        self._catalog.put(replace(snapshot, is_deleted=True))
        store.note_chores()
        if snapshot.name and (directory := store.find(ino)):
            left = len(self._catalog.of(ino).keys() - {snapshot.name})
            store.put(replace(directory, snapshots=left))
            list_demand = (attributes_of if left else names_of)(FIRST_SNAPSHOT_INO + ino)
            change.demands += attributes_of(ino), list_demand, names_of(snapshot.base + ino)
        return change

    def directory_of(self, ino: int, uid: int) -> Attributes:
        """For a user who wants to take, schedule or delete its snapshots."""
        directory = self._store.get(ino)
        if not directory.is_directory:
            raise fail(errno.ENOTDIR, "only a directory can have snapshots")
        if directory.is_in_snapshot:
            raise fail(errno.EROFS, "a directory in a snapshot has no snapshots of its own")
        if uid not in (0, directory.uid):
            raise fail(errno.EPERM, "only the directory's owner and root may take or delete its snapshots")
        if not directory.nlink:
            raise fail(errno.ENOENT)
        return directory

    def _check_name_is_free(self, directory: Attributes, name: bytes) -> None:
        taken = self._catalog.of(directory.ino)
        if name in taken:
            raise fail(errno.EEXIST, "a snapshot of this name exists")
        if len(taken) >= wire.MAX_SNAPSHOTS:
            raise fail(errno.EMLINK, f"a directory can have {wire.MAX_SNAPSHOTS} snapshots at most")
        if self._store.stored_entry(directory.ino, SNAPSHOTS).ino:
            raise fail(errno.EEXIST, "the directory has an entry named .snapshots; rename that first")

    async def _create(self, asker: Job, request: wire.CreateSnapshot) -> Done:
        name = request.name
        if len(name) > MAX_NAME_BYTES:
            raise fail(errno.ENAMETOOLONG, f"a snapshot's name has {MAX_NAME_BYTES} bytes at most")
        if name in (b"", b".", b"..") or b"/" in name or b"\0" in name:
            raise fail(
                errno.EINVAL, "a snapshot's name must be a file name: not empty, . or .., and without /"
            )
        await self.take(
            asker, request.ino, lambda job: self.add(job, self.directory_of(request.ino, request.uid), name)
        )
        await self.put_on_disks()
        return Done()

    async def _delete(self, asker: Job, request: wire.DeleteSnapshot) -> Done:
        def rule(job: Job) -> Change:
            directory = self.directory_of(request.ino, request.uid)
            if not (snapshot := self._catalog.of(directory.ino).get(request.name)):
                raise fail(errno.ENOENT, "no such snapshot")
            return self.remove(snapshot)

        await self._requests.change_for(asker, rule)
        return Done()

    async def _list(self, asker: Job, request: wire.ListSnapshots) -> wire.SnapshotList:
        if not self._store.get(request.ino).is_directory:
            raise fail(errno.ENOTDIR, "only a directory can have snapshots")
        listed = [
            wire.ListedSnapshot(
                each.name, each.created, each.is_scheduled, await exclusive_bytes(self._store, each)
            )
            for each in list(self._catalog.of(request.ino).values())
        ]
        schedule = self._catalog.schedule(request.ino)
        return wire.SnapshotList(listed, *((schedule.every_s, schedule.keep) if schedule else (0, 0)))
