"""Sets, removes and shows quotas, and counts the tree that a new one covers."""

import errno
from functools import partial

import trio
from msgspec.structs import replace

from pfsfuse.errors import fail
from pfsfuse.protocol.attributes import Attributes, check_changeable
from pfsfuse.protocol.messages import quotas as wire
from pfsfuse.protocol.messages.base import Done
from pfsfuse.servers.metadata.db.database import BATCH_ROWS
from pfsfuse.servers.metadata.db.quotas import Quota
from pfsfuse.servers.metadata.namespace.change import Change, attributes_of, commits_of
from pfsfuse.servers.metadata.quotas.membership import follow_names, recount
from pfsfuse.servers.metadata.service.chores import work_off
from pfsfuse.servers.metadata.service.context import Context
from pfsfuse.servers.metadata.tokens.dispatcher import Job

MAX_NESTED = 32


class Quotas:
    """Every inode lists the quotas that it counts in, so no change has to walk up the tree.

    A new quota's id is handed down its tree once, in the background and beside the clients' work. The table
    `recounts` has the directories that are still to be visited, so that goes on after a restart. The limits
    apply once the table is empty.
    """

    def __init__(self, context: Context) -> None:
        self._store, self._table = context.store, context.store.quotas
        self._requests, self._room = context.requests, context.room
        self._counting = trio.Lock()
        context.dispatcher.route_task(wire.SetQuota, self._set)
        context.dispatcher.route_task(wire.RemoveQuota, self._remove)
        context.dispatcher.route(wire.GetQuotas, self._get)

    async def run(self) -> None:
        await work_off(self._store, "count the files under a quota", self._count)

    async def _set(self, asker: Job, request: wire.SetQuota) -> Done:
        def rule(job: Job) -> Change:
            store, directory = self._store, self._directory(request.ino, request.uid)
            if not (quota := self._table.by_id.get(directory.quota)):
                if len(self._table.live(directory.quotas)) >= MAX_NESTED:
                    raise fail(errno.EINVAL, f"at most {MAX_NESTED} quotas can lie one within another")
                quota = Quota(store.new_id(), directory.ino)
                store.put(replace(directory, quota=quota.id))
                recount(store, directory.ino)
            max_bytes = quota.max_bytes if request.max_bytes is None else request.max_bytes
            max_files = quota.max_files if request.max_files is None else request.max_files
            self._table.put(replace(quota, max_bytes=max_bytes, max_files=max_files))
            return Change(directory.ino, [attributes_of(directory.ino)], durable=True)

        def recall(job: Job) -> None:
            """What was lent so far may not fit the new limits."""
            self._room.make_exact(job, self._table.live((self._store.get(request.ino).quota,)))

        await self._requests.change_for(asker, rule)
        await self._count()
        await self._requests.run_as_server(recall, first=False)
        return Done()

    async def _remove(self, asker: Job, request: wire.RemoveQuota) -> Done:
        def rule(job: Job) -> Change:
            directory = self._directory(request.ino, request.uid)
            if not directory.quota:
                raise fail(errno.ENOENT, "the directory has no quota")
            self._table.delete(directory.quota)
            self._store.put(replace(directory, quota=0))
            recount(self._store, directory.ino)
            return Change(directory.ino, [attributes_of(directory.ino)], durable=True)

        await self._requests.change_for(asker, rule)
        return Done()

    def _get(self, job: Job, request: wire.GetQuotas) -> wire.QuotaList:
        if not (inode := self._store.committed(request.ino)):
            raise fail(errno.ESTALE)
        keys = self._table.live(inode.quotas_below)
        if request.exact:
            self._room.make_exact(job, keys)
        return wire.QuotaList(
            [
                wire.QuotaUse(
                    q.directory, q.max_bytes, q.max_files, max(0, q.used_bytes), max(0, q.used_files)
                )
                for q in sorted((self._table.by_id[key] for key in keys), key=self._depth, reverse=True)
            ]
        )

    def _depth(self, quota: Quota) -> int:
        directory = self._store.committed(quota.directory)
        return len(self._table.live(directory.quotas)) if directory else 0

    def _directory(self, ino: int, uid: int) -> Attributes:
        directory = self._store.get(ino)
        if not directory.is_directory:
            raise fail(errno.ENOTDIR, "only a directory can have a quota")
        check_changeable(directory)
        if uid:
            raise fail(errno.EPERM, "only root may change a quota")
        if not directory.nlink:
            raise fail(errno.ENOENT)
        return directory

    async def _count(self) -> bool:
        async with self._counting:
            while pending := self._table.recounts(BATCH_ROWS):
                for directory, noted in pending:
                    cookies = [0]
                    while cookies:
                        await self._requests.change_as_server(
                            partial(self._follow, directory, noted, cookies)
                        )
                        cookies = cookies[1:]
            if counted := [quota for quota in self._table.by_id.values() if not quota.is_counted]:
                with self._store.transaction():
                    for quota in counted:
                        self._table.put(replace(quota, is_counted=True))
        return True

    def _follow(self, directory: int, noted: int, cookies: list[int]) -> Change:
        """One page, after the first of `cookies`. If more follow, it leaves their start behind that."""
        store, change = self._store, Change(directory)
        store.find(directory)  # recalls a client that may have made entries
        page = store.entries(directory, cookies[0], BATCH_ROWS)
        for entry in page:
            if (inode := store.find(entry.ino)) and follow_names(store, inode, directory):
                change.demands.append((commits_of if inode.recipe else attributes_of)(inode.ino))
        cookies[1:] = [entry.cookie for entry in page[BATCH_ROWS - 1 :]]
        if len(page) < BATCH_ROWS:
            self._table.forget_recount(directory, noted)
        return change
