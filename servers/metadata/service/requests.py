"""Clients' requests about inodes: change the store, clear the tokens, describe the outcome.

A request that only reads never queues. While a change waits for tokens it is answered from what is
committed, and gets no token.
"""

import errno
from collections.abc import Callable, Iterable
from typing import Any

import trio

from pfsfuse.errors import fail
from pfsfuse.protocol.attributes import Attributes
from pfsfuse.protocol.messages import metadata as wire
from pfsfuse.protocol.messages.base import Done, Failure, Message
from pfsfuse.protocol.messages.metadata import ATTRIBUTES, NAMES, DirEntry, Entry, Grant, MetadataReply, Take
from pfsfuse.protocol.ranges import EVERYTHING
from pfsfuse.servers.metadata.db.store import Store
from pfsfuse.servers.metadata.namespace.change import Change
from pfsfuse.servers.metadata.namespace.directories import Directories
from pfsfuse.servers.metadata.namespace.extents import extents_within
from pfsfuse.servers.metadata.namespace.files import Files
from pfsfuse.servers.metadata.service.fencing import Fencing
from pfsfuse.servers.metadata.tokens.dispatcher import Blocked, Dispatcher, Job
from pfsfuse.servers.metadata.tokens.glances import Glances
from pfsfuse.servers.metadata.tokens.manager import Demand, TokenManager
from pfsfuse.servers.metadata.tokens.size_queries import SizeQueries

LISTING_PAGE = 512
READ_TOKEN_UP_TO_BYTES = 1 << 20  # a file this small comes with its read token, which saves a round trip
READ_ALL, WRITE_ALL = Take(False, EVERYTHING, EVERYTHING), Take(True, EVERYTHING, EVERYTHING)
TAKES_SPACE = (wire.Create, wire.Link, wire.SetXattr)


class Requests:
    def __init__(
        self,
        store: Store,
        tokens: TokenManager,
        dispatcher: Dispatcher,
        namespace: Directories,
        content: Files,
        writers: Fencing,
        queries: SizeQueries,
        glances: Glances,
    ) -> None:
        self._store, self._tokens, self._dispatcher, self._glances = store, tokens, dispatcher, glances
        self._namespace, self._content, self._writers, self._queries = namespace, content, writers, queries
        self._rules: dict[type[Message], Callable[[Any], Change]] = {
            wire.Create: namespace.create,
            wire.Link: namespace.link,
            wire.Remove: namespace.remove,
            wire.Rename: namespace.rename,
            wire.SetAttributes: namespace.set_attributes,
            wire.SetXattr: namespace.set_xattr,
            wire.SetLayout: content.set_layout,
            wire.Publish: content.publish,
            wire.Resize: content.resize,
        }
        for kind in self._rules:
            dispatcher.route(kind, self._change)
        # A revocation waits for these two, so they must never wait themselves.
        dispatcher.route(wire.Resize, self._resize, during_grace=True)
        dispatcher.route(wire.Commit, self._commit, during_grace=True)
        dispatcher.route(wire.Lookup, self._lookup)
        dispatcher.route(wire.GetAttributes, self._get_attributes)
        dispatcher.route(wire.List, self._list)
        dispatcher.route(wire.GetXattrs, lambda job, request: wire.Xattrs(namespace.xattrs(request.ino)))
        dispatcher.route(wire.Acquire, self._acquire)
        dispatcher.route(wire.Yielded, self._yielded)
        dispatcher.route(wire.Finished, self._finished)
        dispatcher.route(wire.Forget, self._forget)
        dispatcher.route(wire.Closed, self._closed, during_grace=True)
        dispatcher.route_task(wire.Persist, self._persist)

    def reap(self, inodes: Iterable[int]) -> None:
        """Destroy those that have neither a name nor a holder."""
        if self._dispatcher.in_grace:
            return
        unheld = (self._store.find(ino) for ino in set(inodes) if not self._tokens.holdings(ino))
        if dead := [inode for inode in unheld if inode and not inode.nlink]:
            with self._store.transaction():
                for inode in dead:
                    self._content.destroy(inode)

    async def change_as_server(self, rule: Callable[[], Change], *, first: bool = False) -> None:
        """Run a rule in a transaction once its demands are met. It may run several times before that."""

        def attempt(job: Job, _: None) -> Message:
            with self._store.transaction():
                self._clear_tokens(job, rule())
            return Done()

        replies: list[Message | None] = []
        done = trio.Event()

        def finished(reply: Message | None) -> None:
            replies.append(reply)
            done.set()

        self._dispatcher.start(attempt, None, first=first).on_done = finished
        self._dispatcher.pump()
        await done.wait()
        self._store.sync_if_needed()
        if isinstance(failure := replies[0], Failure):
            raise fail(failure.errno, failure.detail)

    def _lookup(self, job: Job, request: wire.Lookup) -> MetadataReply:
        binding = self._namespace.resolve(request.parent, request.name)
        return self._describe(job, binding.ino, [binding.ino or request.parent], [binding])

    def _get_attributes(self, job: Job, request: wire.GetAttributes) -> MetadataReply:
        return self._describe(job, request.ino, [request.ino], [], flush=request.flush)

    def _list(self, job: Job, request: wire.List) -> MetadataReply:
        self._namespace.directory(request.ino)
        page = self._store.bindings(request.ino, request.after, LISTING_PAGE)
        outcome = self._describe(job, request.ino, [request.ino, *(binding.ino for binding in page)], page)
        outcome.more = len(page) == LISTING_PAGE
        return outcome

    def _describe(
        self, job: Job, subject: int, inodes: list[int], bindings: list[DirEntry], *, flush: bool = False
    ) -> MetadataReply:
        entries = []
        for inode in self._queries.current(job, map(self._store.get, inodes), flush=flush):
            entry = self._entry(job.client, inode)
            if inode.recipe and entry.tokens & ATTRIBUTES and 0 < inode.size <= READ_TOKEN_UP_TO_BYTES:
                entry.grant = self._grant(job.client, inode, READ_ALL)
            entries.append(entry)
        self._glances.note_look(job.client, subject)
        return MetadataReply(subject, entries, bindings)

    def _entry(self, client: int, inode: Attributes) -> Entry:
        wanted = 0 if self._dispatcher.in_grace else ATTRIBUTES | NAMES  # a writer may have yet to reclaim
        return Entry(inode, *self._tokens.offer(client, inode.ino, wanted))

    def _grant(self, client: int, file: Attributes, take: Take) -> Grant:
        span = self._tokens.grant(client, file.ino, take)
        number = self._store.new_id() if take.write else 0
        return Grant(take.write, span, number, extents_within(self._store, file, span))

    def _change(self, job: Job, request: Message) -> MetadataReply:
        if job.peer and job.call < job.peer.joined_at_call and (outcome := self._replay(job)):
            return outcome
        if isinstance(request, TAKES_SPACE) and self._store.database.is_full:
            raise fail(errno.ENOSPC, "the metadata server's disk is full")
        self._glances.note_change(job.client)
        with self._store.transaction():
            change = self._rules[type(request)](request)
            self._clear_tokens(job, change)
            writes = change.created and isinstance(request, wire.Create) and request.write
            if writes:
                self._content.file(change.subject)
                self._writers.record(job.client, change.subject)
            if change.created or change.demands or isinstance(request, wire.Resize):
                self._store.execute(
                    "INSERT INTO replies VALUES (?, ?, ?) ON CONFLICT DO NOTHING",
                    (job.client, job.call, change.subject),
                )
        return self._conclude(job, change, writes)

    def _clear_tokens(self, job: Job, change: Change) -> None:
        not_yet = self._glances.delays(job, change.moved)
        if not self._tokens.admit(job, change.demands, not_yet=not_yet):
            raise Blocked
        self._store.must_sync |= change.durable

    def _conclude(self, job: Job, change: Change, writes: bool) -> MetadataReply:
        client, entries, unlinked = job.client, [], []
        for ino in dict.fromkeys([*(demand.ino for demand in change.demands), change.subject]):
            if not ino:
                continue
            inode = self._store.get(ino)
            if not inode.nlink and ino != change.subject:
                unlinked.append(ino)
                if client not in self._tokens.holdings(ino):
                    continue
            entries.append(self._entry(client, inode))
        if writes:
            entries[-1].grant = self._grant(client, entries[-1].attributes, WRITE_ALL)
            self._writers.recorded(client, change.subject)
        for ino in unlinked:
            for holder in self._tokens.holdings(ino):
                if holder != client:
                    self._dispatcher.push(holder, wire.Unlinked(ino))
        self.reap(unlinked)
        return MetadataReply(change.subject, entries, change.bindings, change.created)

    def _replay(self, job: Job) -> MetadataReply | None:
        """The answer to a change that was made before the connection broke."""
        query = "SELECT subject FROM replies WHERE client = ? AND call = ?"
        for (subject,) in self._store.execute(query, (job.client, job.call)):
            if subject and not self._store.find(subject):
                raise fail(errno.ENOENT)
            entries = [self._entry(job.client, self._store.get(subject))] if subject else []
            return MetadataReply(subject, entries, [], created=True, replayed=True)
        return None

    def _resize(self, job: Job, request: wire.Resize) -> MetadataReply:
        holding = self._tokens.holdings(request.ino).get(job.client)
        if not (holding and holding.write.covers(*EVERYTHING)):
            raise fail(errno.ESTALE, "the write token is gone")
        return self._change(job, request)

    def _commit(self, job: Job, request: wire.Commit) -> MetadataReply:
        holding = self._tokens.holdings(request.ino).get(job.client)
        if not (holding and holding.write):
            raise fail(errno.ESTALE, "the write token is gone")
        with self._store.transaction():
            self._content.commit(request)
        return MetadataReply(request.ino, [self._entry(job.client, self._store.get(request.ino))], [])

    def _acquire(self, job: Job, request: wire.Acquire) -> MetadataReply:
        file, recipe = self._content.file(request.ino)
        if request.need[0] >= request.need[1]:
            raise fail(errno.EINVAL, "an empty range")
        take = Take(request.write, request.need, request.want)
        if not self._tokens.admit(job, [Demand(file.ino, ATTRIBUTES * request.write, take)]):
            raise Blocked
        self._store.reserve_ids()
        if request.write and not self._writers.is_recorded(job.client, file.ino):
            with self._store.transaction():
                self._writers.record(job.client, file.ino)
            self._writers.recorded(job.client, file.ino)
            # Only a fence removes bytes past the size from the last block, or evens out replicas.
            self._store.must_sync |= bool(
                file.size % recipe.block_size or (file.size and recipe.replicas > 1)
            )
        grant = self._grant(job.client, file, take)
        entry = self._entry(job.client, file)
        entry.grant = grant
        return MetadataReply(file.ino, [entry], [])

    def _yielded(self, job: Job, message: wire.Yielded) -> None:
        if asked := self._tokens.unanswered.get(message.id):
            self._tokens.yielded(job.client, message.id, message.span)
            if asked[1].take:
                self._writers.stopped(job.client, asked[1].ino)

    def _finished(self, job: Job, message: wire.Finished) -> None:
        for ino in message.inodes:
            self._tokens.finished_writing(job.client, ino)
            self._writers.stopped(job.client, ino)

    def _forget(self, job: Job, message: wire.Forget) -> None:
        forgotten = [ino for ino, serial in message.inodes if self._tokens.forget(job.client, ino, serial)]
        for ino in forgotten:
            self._writers.stopped(job.client, ino)
        self.reap(forgotten)

    def _closed(self, job: Job, request: wire.Closed) -> Done:
        with self._store.transaction():
            for ino, when in request.times:
                self._content.note_closed(ino, when)
        return Done()

    async def _persist(self, job: Job, request: wire.Persist) -> Done:
        if request.missed:
            with self._store.transaction():
                for ino, span in request.missed:
                    self._content.file(ino)
                    self._content.note_missed(ino, span)
        await trio.to_thread.run_sync(self._store.database.sync)
        return Done()
