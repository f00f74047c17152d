"""Ends a dead client's session before its lease does: for `pfs evict`, or for its mount's next daemon."""

import errno
import logging

import trio
from msgspec.structs import replace

from pfsfuse.errors import fail
from pfsfuse.protocol.attributes import Attributes
from pfsfuse.protocol.messages import succession as wire
from pfsfuse.protocol.messages.metadata import Entry, Grant, MetadataReply, Take
from pfsfuse.servers.metadata.db.session_tables import SessionTables
from pfsfuse.servers.metadata.service.change_streams import ChangeStreams
from pfsfuse.servers.metadata.service.context import Context
from pfsfuse.servers.metadata.service.offers import Offers
from pfsfuse.servers.metadata.sessions.fencing import Fencing
from pfsfuse.servers.metadata.sessions.leases import Session, Sessions
from pfsfuse.servers.metadata.tokens.delegations import Delegations
from pfsfuse.servers.metadata.tokens.dispatcher import Job
from pfsfuse.servers.metadata.tokens.file_locks import FileLocks

log = logging.getLogger(__name__)
MAX_DRAIN_S = 2.0
RECHECK_S = 0.01
MAX_INHERITED_RANGES = 16_384  # so that the reply fits a frame


class Succession:
    """A successor joins as a new client, and then sends `CutOffClient`, `Hold` and `Inherit`, in that order.

    Its predecessor's session stands until `Inherit`, so no lock or unlinked file is free for a moment between
    the two. All three work during the grace period, which would otherwise wait for the dead client.
    """

    def __init__(
        self,
        context: Context,
        sessions: Sessions,
        tables: SessionTables,
        delegations: Delegations,
        streams: ChangeStreams,
        fencing: Fencing,
        locks: FileLocks,
        offers: Offers,
    ) -> None:
        self._offers = offers
        self._context, self._store, self._tokens = context, context.store, context.tokens
        self._sessions, self._tables, self._delegations = sessions, tables, delegations
        self._streams, self._fencing, self._locks = streams, fencing, locks
        dispatcher = context.dispatcher
        dispatcher.route(wire.Evict, self._evict, needs_session=False, during_grace=True)
        dispatcher.route_task(wire.CutOffClient, self._cut_off)
        dispatcher.route(wire.Hold, self._hold, during_grace=True)
        dispatcher.route(wire.Inherit, self._inherit, during_grace=True)

    def _evict(self, job: Job, request: wire.Evict) -> wire.Evicted:
        sessions, wanted = self._sessions.by_client.values(), request.client
        found = [s for s in sessions if wanted in (str(s.client), s.name, s.name.partition(" ")[0])]
        if not found:
            raise fail(errno.ENOENT, f"no client is called {wanted}; pfs status lists them")
        if len(found) > 1:
            numbers = ", ".join(str(session.client) for session in found[:10])
            raise fail(errno.EINVAL, f"{len(found)} clients are called {wanted}; give a number: {numbers}")
        (session,) = found
        log.warning("client %d (%s) was evicted", session.client, session.name)
        self._store.must_sync = True  # or it could reclaim, after a restart, what others hold by then
        self._sessions.end(session)
        return wire.Evicted(session.client, session.name, max(0, session.expires_at - trio.current_time()))

    async def _cut_off(self, job: Job, request: wire.CutOffClient) -> wire.CutOff:
        lease_s = self._context.config.lease_s
        if session := self._leased(request.client, job):
            session.expires_at = trio.current_time() + lease_s
            # Its supervisor ends the connection in good order, behind the changes that it had sent.
            with trio.move_on_after(min(MAX_DRAIN_S, lease_s / 2)):
                while session.peer and not session.peer.connection.closed:
                    await trio.sleep(RECHECK_S)
        if not (session := self._leased(request.client, job)):
            return wire.CutOff(False, [])
        session.expires_at = trio.current_time() + lease_s
        if session.peer:
            peer, session.peer = session.peer, None  # so that ending the session later runs no other request
            self._context.dispatcher.disconnect(peer)
        self._streams.commit()
        self._delegations.drop_client(session.client)  # it can decide nothing more, and answers no recall
        applied = self._tables.applied_sequences().get(session.client, 0)

        def outcome(ticket: int) -> int | None:
            if ticket < 0:
                return 0 if -ticket <= applied else None
            return self._tables.subject_of_reply(request.client, ticket)

        return wire.CutOff(True, [outcome(ticket) for ticket in request.tickets])

    def _hold(self, job: Job, request: wire.Hold) -> MetadataReply:
        inodes = [inode for inode in map(self._store.find, dict.fromkeys(request.inodes)) if inode]
        return MetadataReply(0, [self._entry(job.client, inode) for inode in inodes], [])

    def _inherit(self, job: Job, request: wire.Inherit) -> wire.Inherited:
        client, sessions = job.client, self._sessions
        dead = [
            sessions.by_client[old] for old in set(request.clients) - {client} if old in sessions.by_client
        ]
        holder = self._leased(request.holder, job) if request.holder in request.clients else None
        files = [
            file for file in map(self._store.find, dict.fromkeys(request.open_files)) if file and file.recipe
        ]
        takes = self._tokens_of(holder.client, files) if holder else []
        # Whatever can fail comes before the first change in memory.
        self._store.reserve_ids()
        self._fencing.record(client, list({file.ino for file, take, _ in takes if take.write}))
        if holder and request.clean:
            self._fencing.left(holder.client)
        self._store.must_sync = True  # or a restart would wait for them
        for session in sorted(dead, key=lambda session: session is holder):
            sessions.end(session)
        # No other request has run since: the ones that waited for these tokens and locks run after this one.
        entries = []
        for file, take, grant in takes:
            span = self._tokens.grant(client, file.ino, take)
            entries.append(self._entry(client, file))
            entries[-1].grant = replace(grant, span=span, number=self._store.new_id() if take.write else 0)
        if holder:
            self._locks.replace_client(client, request.locks)
            log.info("client %d took over from client %d (%s)", client, holder.client, holder.name)
        return wire.Inherited(holder is not None, entries)

    def _tokens_of(self, client: int, files: list[Attributes]) -> list[tuple[Attributes, Take, Grant]]:
        """Each range of the client's tokens on these files, with the blocks in it that hold data."""
        takes, room = [], MAX_INHERITED_RANGES
        for file in files:
            if holding := self._tokens.holdings(file.ino).get(client):
                own = [
                    (file, Take(write, span, span), self._offers.describe_grant(file, write, span))
                    for write, spans in ((True, holding.write), (False, holding.read))
                    for span in spans
                ]
                if (cost := sum(1 + len(g.extents) // 16 + len(g.shares) // 4 for _, _, g in own)) <= room:
                    takes += (
                        own  # all of a file's or none, since the successor trusts its pages if it has any
                    )
                    room -= cost
        return takes

    def _entry(self, client: int, inode: Attributes) -> Entry:
        return Entry(inode, *self._tokens.offer(client, inode.ino, 0))

    def _leased(self, client: int, job: Job) -> Session | None:
        session = self._sessions.by_client.get(client)
        return session if session and not session.condemned and client != job.client else None
