"""Clones a file or a tree: new inodes that share every block with the source."""

import contextlib
import errno
import os
import time
from dataclasses import dataclass, field
from functools import partial

import trio
from msgspec.structs import replace

from pfsfuse.errors import fail
from pfsfuse.protocol.attributes import IMMUTABLE, Attributes, check_changeable
from pfsfuse.protocol.messages.base import Done
from pfsfuse.protocol.messages.metadata import DirEntry
from pfsfuse.protocol.messages.snapshots import Clone
from pfsfuse.servers.metadata.db import shares
from pfsfuse.servers.metadata.db.snapshots.catalog import FIRST_BASE
from pfsfuse.servers.metadata.namespace.change import Change, attributes_of, commits_of
from pfsfuse.servers.metadata.namespace.directories import Directories
from pfsfuse.servers.metadata.quotas.membership import follow_names
from pfsfuse.servers.metadata.service.chores import work_off
from pfsfuse.servers.metadata.service.context import Context
from pfsfuse.servers.metadata.sharing.copies import Copier
from pfsfuse.servers.metadata.sharing.drafts import discard_drafts
from pfsfuse.servers.metadata.snapshots.service import Snapshots
from pfsfuse.servers.metadata.tokens.dispatcher import Job
from pfsfuse.servers.metadata.watch.recorder import Recorder

COPIED_AT_ONCE = 128
MAX_CLONES = 64  # of trees, at one time; more wait
_Place = tuple[int, int, int]  # a directory of the source, its copy, and the last cookie that was copied


@dataclass(slots=True)
class _Draft:
    """A tree's clone so far. A transaction, which may be rolled back, writes only the `next_` fields."""

    asker: Job
    copier: Copier
    source: int
    snapshot: int = 0  # the id of the one that was taken for it
    top: int = 0
    todo: list[_Place] = field(default_factory=list)
    links: dict[int, int] = field(default_factory=dict)  # the copies of inodes with several names
    next_todo: list[_Place] = field(default_factory=list)
    next_links: dict[int, int] = field(default_factory=dict)


class Clones:
    """A file is cloned in one transaction. A tree takes many, and so is copied from a snapshot.

    It grows below a directory without a name, a draft, and the last transaction gives that its name. What a
    failure or a crash leaves of a draft is discarded.
    """

    def __init__(self, context: Context, directories: Directories, snapshots: Snapshots) -> None:
        self._context, self._store, self._requests = context, context.store, context.requests
        self._catalog, self._directories, self._snapshots = (
            context.store.history.catalog,
            directories,
            snapshots,
        )
        self._in_use: set[int] = set()  # the drafts of running clones
        self._abandoned: set[int] = set()  # the snapshots of clones that have ended
        self._limit, self._discarding = trio.CapacityLimiter(MAX_CLONES), trio.Lock()
        context.dispatcher.route_task(Clone, self._clone)

    async def run(self) -> None:
        await work_off(self._store, "discard an unfinished clone", self._clean_up)

    async def _clone(self, asker: Job, request: Clone) -> Done:
        copier, sources = Copier(self._context, request), list[Attributes]()

        def look(job: Job) -> None:
            if not self._requests.was_done(asker):
                self._slot(copier)
                sources.append(self._store.get(request.source))

        await self._requests.run_as_server(look, first=False)
        if not sources:
            return Done()
        if sources[0].is_layer or (sources[0].is_in_snapshot and request.source < FIRST_BASE):
            raise fail(errno.EINVAL, "name one snapshot, not .snapshots itself")
        if sources[0].is_directory:
            async with self._limit:
                await self._clone_tree(_Draft(asker, copier, request.source), sources[0].is_in_snapshot)
        else:
            await self._requests.change_for(asker, partial(self._clone_file, copier))
        await self._snapshots.put_on_disks()
        return Done()

    def _clone_file(self, copier: Copier, job: Job) -> Change:
        source, slot = self._store.get(copier.request.source), self._slot(copier)
        self._requests.wait_until_verified(job, source.ino)
        change = Change(0, [commits_of(source.ino)], is_limited=True)
        copy = copier.copy(source, self._store.get(slot.parent), change.demands)
        return self._attach(copy, slot, change)

    async def _clone_tree(self, draft: _Draft, is_frozen: bool) -> None:
        change_as_server = self._requests.change_as_server
        try:
            if not is_frozen:
                await self._snapshots.take(None, draft.source, partial(self._freeze, draft))
                draft.source += self._catalog.by_id[draft.snapshot].base
            await change_as_server(partial(self._begin, draft))
            draft.todo = [(draft.source, draft.top, 0)]
            while draft.todo:
                await change_as_server(partial(self._copy_page, draft))
                draft.todo[-1:] = draft.next_todo
                draft.links |= draft.next_links
            await self._requests.change_for(draft.asker, partial(self._finish, draft))
        finally:
            self._in_use.discard(draft.top)
            self._abandoned.add(draft.snapshot)
            self._store.note_chores()
            with contextlib.suppress(OSError):  # now, so that its quota is free when the caller hears
                await self._clean_up()

    def _freeze(self, draft: _Draft, job: Job) -> Change:
        if not (directory := self._store.get(draft.source)).nlink:
            raise fail(errno.ENOENT)
        change = self._snapshots.add(job, directory, b"")
        draft.snapshot = change.subject
        return change

    def _begin(self, draft: _Draft) -> Change:
        store, slot = self._store, self._slot(draft.copier)
        top = draft.copier.copy(store.get(draft.source), store.get(slot.parent), [])
        store.put(replace(top, parent=top.ino))  # so that no snapshot takes it for a part of its tree
        shares.set_draft(store, top.ino, True)
        self._in_use.discard(draft.top)
        self._in_use.add(top.ino)
        draft.top = top.ino
        return Change(top.ino, is_limited=True)

    def _copy_page(self, draft: _Draft) -> Change:
        store, (source, copy, after), change = self._store, draft.todo[-1], Change(is_limited=True)
        self._requests.was_done(draft.asker)
        store.require_space()
        if not self._catalog.showing(source):
            raise fail(errno.ESTALE, "the snapshot was deleted while it was being cloned")
        page, parent, added = store.entries(source, after, COPIED_AT_ONCE), replace(store.get(copy)), []
        draft.next_todo = [(source, copy, page[-1].cookie)] if len(page) == COPIED_AT_ONCE else []
        draft.next_links = {}
        for entry in page:
            original = store.get(entry.ino)
            if linked := draft.links.get(entry.ino) or draft.next_links.get(entry.ino):
                inode = store.get(linked)
                store.put(replace(inode, nlink=inode.nlink + 1))
            elif (inode := draft.copier.copy(original, parent, change.demands)).is_directory:
                parent.nlink += 1
                draft.next_todo.append((entry.ino, inode.ino, 0))
            elif original.nlink > 1:
                draft.next_links[entry.ino] = inode.ino
            parent.last_cookie += 1
            added.append(DirEntry(copy, entry.name, inode.ino, parent.last_cookie))
        store.put(parent)
        for entry in added:
            store.put_entry(entry)
        return change

    def _finish(self, draft: _Draft, job: Job) -> Change:
        store, slot = self._store, self._slot(draft.copier)
        store.put(replace(store.get(draft.top), parent=slot.parent))
        follow_names(store, store.get(draft.top), slot.parent)
        shares.set_draft(store, draft.top, False)
        return self._attach(store.get(draft.top), slot, Change())

    def _slot(self, copier: Copier) -> DirEntry:
        """The target's name, which must be free for the user to take."""
        self._store.require_space()
        slot = self._directories.resolve(copier.request.parent, copier.request.name)
        parent = self._store.get(slot.parent)
        if slot.ino:
            raise fail(errno.EEXIST, "the target exists")
        check_changeable(parent)
        if not parent.nlink:
            raise fail(errno.ENOENT)
        if parent.flags & IMMUTABLE:
            raise fail(errno.EPERM, "the target's directory is immutable")
        copier.check_access(parent, os.W_OK | os.X_OK, "write to the target's directory")
        return slot

    def _attach(self, inode: Attributes, slot: DirEntry, change: Change) -> Change:
        store, parent, now = self._store, self._store.get(slot.parent), time.time_ns()
        entry = DirEntry(parent.ino, slot.name, inode.ino, parent.last_cookie + 1)
        nlink = parent.nlink + inode.is_directory
        store.put(replace(parent, nlink=nlink, modified=now, changed=now, last_cookie=entry.cookie))
        store.put_entry(entry)
        change.subject, change.durable = inode.ino, True
        change.demands.append(attributes_of(parent.ino))

        def record(recorder: Recorder, client: int) -> None:
            recorder.entry_changed(client, entry)
            if inode.recipe:
                recorder.inode_changed(client, "write", inode.ino)

        change.record = record
        return change

    async def _clean_up(self) -> bool:
        async with self._discarding:
            for key in list(self._abandoned):
                if snapshot := self._catalog.by_id.get(key):
                    await self._requests.change_as_server(partial(self._snapshots.remove, snapshot))
                self._abandoned.remove(key)
            await discard_drafts(self._context, self._in_use)
        return True
