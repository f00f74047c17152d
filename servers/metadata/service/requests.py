"""Clients' requests that change inodes or take block tokens: change the store, clear the tokens, reply."""

import errno
from collections.abc import Callable, Iterable
from typing import Any

import trio

from pfsfuse.errors import fail
from pfsfuse.protocol.attributes import IMMUTABLE, check_changeable
from pfsfuse.protocol.messages import metadata as wire
from pfsfuse.protocol.messages.base import Done, Failure, Message
from pfsfuse.protocol.messages.delegation import YieldedMany
from pfsfuse.protocol.messages.metadata import ATTRIBUTES, MetadataReply, Take
from pfsfuse.protocol.ranges import EVERYTHING
from pfsfuse.protocol.rules import RULES
from pfsfuse.servers.metadata.db.session_tables import SessionTables
from pfsfuse.servers.metadata.db.store import Store
from pfsfuse.servers.metadata.namespace.change import Change
from pfsfuse.servers.metadata.namespace.directories import Directories
from pfsfuse.servers.metadata.namespace.files import Files
from pfsfuse.servers.metadata.quotas.room import RoomLender
from pfsfuse.servers.metadata.service.offers import Offers
from pfsfuse.servers.metadata.sessions.fencing import Fencing
from pfsfuse.servers.metadata.sessions.provisional import ProvisionalCommits
from pfsfuse.servers.metadata.tokens.barriers import WriteBarriers
from pfsfuse.servers.metadata.tokens.delegations import Delegations
from pfsfuse.servers.metadata.tokens.dispatcher import Blocked, Dispatcher, Job
from pfsfuse.servers.metadata.tokens.manager import SERVER, Demand, TokenManager
from pfsfuse.servers.metadata.tokens.open_files import OpenFiles
from pfsfuse.servers.metadata.watch.recorder import Recorder

READ_ALL, WRITE_ALL = Take(False, EVERYTHING, EVERYTHING), Take(True, EVERYTHING, EVERYTHING)
TAKES_SPACE = (wire.Create, wire.Link, wire.SetXattr)


class Requests:
    """The changes that the server decides, for clients and for its own background work.

    A change runs in a transaction. If it turns out to need others' tokens, it is rolled back and run again
    once they are free. Its call's number is stored with it, so one that is sent again takes effect once.
    """

    def __init__(
        self,
        store: Store,
        tables: SessionTables,
        directories: Directories,
        files: Files,
        tokens: TokenManager,
        delegations: Delegations,
        dispatcher: Dispatcher,
        offers: Offers,
        fencing: Fencing,
        provisional: ProvisionalCommits,
        opens: OpenFiles,
        recorder: Recorder,
        room: RoomLender,
        barriers: WriteBarriers,
    ) -> None:
        self._recorder, self._room, self._barriers = recorder, room, barriers
        self._store, self._tables, self._files, self._tokens = store, tables, files, tokens
        self._delegations, self._dispatcher, self._offers = delegations, dispatcher, offers
        self._fencing, self._provisional, self._opens = fencing, provisional, opens
        self._rules: dict[type[Message], Callable[[Any], Change]] = {
            **dict.fromkeys(RULES, directories.change),
            wire.SetLayout: files.set_layout,
            wire.Publish: files.publish,
            wire.Resize: files.resize,
        }
        for kind in self._rules:
            dispatcher.route(kind, self._change)
        # A revocation waits for these two, so they must never wait themselves.
        dispatcher.route(wire.Resize, self._resize, during_grace=True)
        dispatcher.route(wire.Commit, self._commit, during_grace=True)
        dispatcher.route(wire.Acquire, self._acquire)
        dispatcher.route(wire.Yielded, self._yielded)
        dispatcher.route(YieldedMany, self._yielded_many)
        dispatcher.route(wire.Confirmed, self._confirmed)
        dispatcher.route(wire.Finished, self._finished)
        dispatcher.route(wire.Forget, self._forget)
        dispatcher.route(wire.Closed, self._closed, during_grace=True)
        dispatcher.route_task(wire.Persist, self._persist)

    def reap(self, inodes: Iterable[int]) -> None:
        """Destroy those that have neither a name nor a holder."""
        self._offers.reap(inodes)

    def announce_removed(self, inodes: list[int]) -> None:
        """For inodes that the server has unlinked: their holders let go, and they are destroyed."""
        self._offers.tell_unlinked((SERVER, ino) for ino in inodes)
        self._offers.reap(inodes)

    async def change_as_server(self, rule: Callable[[], Change], *, first: bool = False) -> None:
        """Run a rule in a transaction once its demands are met. It may run several times before that."""

        def attempt(job: Job) -> None:
            with self._store.transaction():
                self.admit(job, rule())

        await self.run_as_server(attempt, first=first)

    async def change_for(self, asker: Job, rule: Callable[[Job], Change]) -> None:
        """The same, once, for a client's request. The client's own tokens are revoked like anybody's."""

        def attempt(job: Job) -> None:
            if not self.was_done(asker):
                with self._store.transaction():
                    change = rule(job)
                    self.admit(job, change, client=asker.client)
                    self._tables.add_reply(asker.client, asker.call, change.subject)

        await self.run_as_server(attempt, first=False)

    def was_done(self, asker: Job) -> bool:
        """Whether the request took effect on an earlier connection. Raises if its own has broken."""
        if asker.over:
            raise fail(errno.ECANCELED, "the client has gone")
        return self._tables.subject_of_reply(asker.client, asker.call) is not None

    def wait_until_verified(self, job: Job, ino: int) -> None:
        """Raises `Blocked` while the last commit of the file's lost writer may still be undone."""
        if ino in self._provisional.unverified:
            self._tokens.withdraw(job)  # undoing the commit must not queue behind this request
            self._provisional.wait_if_unverified(job, ino)

    async def recall_all(self) -> None:
        """Returns when every change that a client has answered is committed, and every loan has ended."""
        await self.run_as_server(self._delegations.recall_everyone, first=True)

    async def run_as_server(self, attempt: Callable[[Job], None], *, first: bool) -> None:
        """Run `attempt` like a request's handler: again whenever it has raised `Blocked`."""
        replies: list[Message | None] = []
        done = trio.Event()

        def finished(reply: Message | None) -> None:
            replies.append(reply)
            done.set()

        self._dispatcher.start(lambda job, _: attempt(job), None, first=first).on_done = finished
        self._dispatcher.pump()
        await done.wait()
        self._store.sync_if_needed()
        if isinstance(failure := replies[0], Failure):
            raise fail(failure.errno, failure.detail)

    def _change(self, job: Job, request: Message) -> MetadataReply:
        if job.peer and job.call < job.peer.joined_at_call and (reply := self._replay(job)):
            return reply
        if self._delegations.is_refused(job.client):
            raise fail(errno.EIO, "an earlier change of this client has failed")
        if isinstance(request, TAKES_SPACE):
            self._store.require_space()
        with self._store.transaction():
            change = self._rules[type(request)](request)
            self.admit(job, change)
            if isinstance(request, wire.Publish):
                self._opens.admit_writer(job, request.ino)
            writes = (
                change.created
                and isinstance(request, wire.Create)
                and request.write
                and not self._barriers.are_up
            )
            if writes:
                self._files.file(change.subject)
                self._tables.add_writers([(job.client, change.subject)])
            if change.created or change.demands or isinstance(request, wire.Resize):
                self._tables.add_reply(job.client, job.call, change.subject)
        return self._conclude(job, change, writes)

    def admit(self, job: Job, change: Change, *, client: int = SERVER) -> None:
        """At the end of a change's transaction. Raises `Blocked` unless it may commit now."""
        if change.is_limited and self._store.quotas.growth:
            self._room.admit(job, self._store.quotas.growth, change.subject, change.replaced)
        for demand in change.demands:
            self._store.find(demand.ino)  # recalls an exclusive holder, if the rule has not read the inode
        if change.alters_layouts:
            self._delegations.recall_everyone(job)
        if not self._tokens.admit(job, change.demands):
            raise Blocked
        self._store.must_sync |= change.durable
        if change.record:
            change.record(self._recorder, client or job.client)

    def _conclude(self, job: Job, change: Change, writes: bool) -> MetadataReply:
        client, entries, unlinked = job.client, [], []
        for ino in dict.fromkeys([*(demand.ino for demand in change.demands), change.subject]):
            if not (inode := self._store.committed(ino)):
                continue
            if not inode.nlink and ino != change.subject:
                unlinked.append(ino)
                if client not in self._tokens.holdings(ino):
                    continue
            entries.append(self._offers.entry(client, inode))
        if writes:
            entries[-1].grant = self._offers.grant(client, entries[-1].attributes, WRITE_ALL)
            self._fencing.recorded([(client, change.subject)])
        if unlinked:
            self._offers.tell_unlinked((client, ino) for ino in unlinked)
            self._offers.reap(unlinked)
        return MetadataReply(change.subject, entries, change.dir_entries, change.created)

    def _replay(self, job: Job) -> MetadataReply | None:
        """The answer to a change that was made before the connection broke."""
        subject = self._tables.subject_of_reply(job.client, job.call)
        if subject is None:
            return None
        if subject and not self._store.find(subject):
            raise fail(errno.ENOENT)
        entries = [self._offers.entry(job.client, self._store.get(subject))] if subject else []
        return MetadataReply(subject, entries, [], created=True, replayed=True)

    def _resize(self, job: Job, request: wire.Resize) -> MetadataReply:
        holding = self._tokens.holdings(request.ino).get(job.client)
        if not (holding and holding.write.covers(*EVERYTHING)):
            raise fail(errno.ESTALE, "the write token is gone")
        return self._change(job, request)

    def _commit(self, job: Job, request: wire.Commit) -> MetadataReply:
        if not self._tokens.is_writing(job.client, request.ino):
            raise fail(errno.ESTALE, "the write token is gone")
        with self._store.transaction():
            self._fencing.commit(job.client, request)
        return MetadataReply(request.ino, [self._offers.entry(job.client, self._store.get(request.ino))], [])

    def _acquire(self, job: Job, request: wire.Acquire) -> MetadataReply:
        file, recipe = self._files.file(request.ino)
        if request.need[0] >= request.need[1]:
            raise fail(errno.EINVAL, "an empty range")
        if request.write and (file.flags & IMMUTABLE or file.is_layer):
            raise fail(errno.EPERM, "the file is immutable")
        self.wait_until_verified(job, file.ino)
        take = Take(request.write, request.need, request.want)
        demands = [Demand(file.ino, ATTRIBUTES * request.write, take)]
        if request.write:
            check_changeable(file)
            self._barriers.hold_back(job, file.ino)
        if request.write and self._files.layers.may_be_in_snapshot(file):
            with self._store.transaction():
                moves: list[Demand] = []
                file = self._files.layers.writable(file, moves)
                self.admit(job, Change(file.ino, moves or demands))
        elif not self._tokens.admit(job, demands):
            raise Blocked
        if request.write:
            self._opens.admit_writer(job, file.ino)
        self._store.reserve_ids()
        if request.write and not self._fencing.is_recorded(job.client, file.ino):
            self._fencing.record(job.client, [file.ino])
            # Only a fence removes bytes past the size from the last block, or evens out replicas.
            self._store.must_sync |= bool(
                file.size % recipe.block_size or (file.size and recipe.replicas > 1)
            )
        grant = self._offers.grant(job.client, file, take)
        entry = self._offers.entry(job.client, file)
        entry.grant = grant
        return MetadataReply(file.ino, [entry], [])

    def _yielded(self, job: Job, message: wire.Yielded) -> None:
        if asked := self._tokens.unanswered.get(message.id):
            self._tokens.yielded(job.client, message.id, message.span)
            if asked[1].take:
                self._fencing.stopped(job.client, asked[1].ino)

    def _yielded_many(self, job: Job, message: YieldedMany) -> None:
        for revocation in message.ids:
            self._tokens.yielded(job.client, revocation, EVERYTHING)

    def _finished(self, job: Job, message: wire.Finished) -> None:
        for ino in message.inodes:
            self._tokens.finished_writing(job.client, ino)
            self._fencing.stopped(job.client, ino)

    def _forget(self, job: Job, message: wire.Forget) -> None:
        forgotten = [ino for ino, serial in message.inodes if self._tokens.forget(job.client, ino, serial)]
        for ino in forgotten:
            self._delegations.forget(job.client, ino)
            self._fencing.stopped(job.client, ino)
        self._offers.reap_soon(forgotten)

    def _closed(self, job: Job, request: wire.Closed) -> Done:
        with self._store.transaction():
            for ino, when in request.times:
                self._files.note_closed(ino, when)
        return Done()

    def _confirmed(self, job: Job, message: wire.Confirmed) -> None:
        with self._store.transaction():
            self._tables.delete_provisional([(job.client, message.ino)])

    async def _persist(self, job: Job, request: wire.Persist) -> Done:
        if request.missed:
            with self._store.transaction():
                for ino, span in request.missed:
                    self._files.file(ino)
                    self._files.note_missed(ino, span)
        await trio.to_thread.run_sync(self._store.database.sync)
        return Done()
