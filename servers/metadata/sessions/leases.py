"""Clients and their leases: joining, reclaiming after a break, leaving, and being given up for lost."""

import errno
import logging
from collections.abc import Iterable
from dataclasses import dataclass, field

import trio

from pfsfuse.errors import fail
from pfsfuse.protocol.attributes import FIRST_SNAPSHOT_INO
from pfsfuse.protocol.messages import metadata as wire
from pfsfuse.protocol.messages.base import Done
from pfsfuse.servers.metadata.db import unclean_shutdown
from pfsfuse.servers.metadata.db.session_tables import SessionTables
from pfsfuse.servers.metadata.service.change_streams import ChangeStreams
from pfsfuse.servers.metadata.service.context import Context
from pfsfuse.servers.metadata.sessions.fencing import Fencing
from pfsfuse.servers.metadata.tokens.delegations import Delegations
from pfsfuse.servers.metadata.tokens.dispatcher import Job, Peer
from pfsfuse.servers.metadata.tokens.file_locks import FileLocks
from pfsfuse.servers.metadata.tokens.open_files import OpenFiles
from pfsfuse.servers.metadata.tokens.size_queries import SizeQueries

log = logging.getLogger(__name__)
MAX_RECLAIMED = 4_000_000
CHECKS_PER_LEASE = 4


@dataclass(slots=True)
class Session:
    client: int
    name: str
    expires_at: float
    peer: Peer | None = None
    awaited: bool = False  # the grace period lasts until it has reclaimed or expired
    # It cannot be resumed. It ends only with its lease, as its client trusts its cache until then.
    condemned: bool = False
    counters: dict[str, int] = field(default_factory=dict)
    claims: list[wire.Held] = field(default_factory=list)
    claimed_locks: list[wire.Lock] = field(default_factory=list)
    pruned_to_call: int = 0


class Sessions:
    """A session lasts as long as its client renews the lease, across broken connections and our restarts.

    Only when it has ended may the client's tokens and locks go to others, since the client trusts its cache
    until then. A client that resumes one reclaims what it holds, and that replaces what was known of it.
    """

    def __init__(
        self,
        context: Context,
        tables: SessionTables,
        delegations: Delegations,
        streams: ChangeStreams,
        fencing: Fencing,
        queries: SizeQueries,
        locks: FileLocks,
        opens: OpenFiles,
    ) -> None:
        config, store, dispatcher = context.config, context.store, context.dispatcher
        self._config, self._store, self._tokens, self._dispatcher = config, store, context.tokens, dispatcher
        self._registry, self._requests, self._tables = context.registry, context.requests, tables
        self._delegations, self._streams, self._fencing = delegations, streams, fencing
        self._queries, self._locks, self._opens, self._room = queries, locks, opens, context.room
        self._asked_at: dict[tuple[int, int], float] = {}  # by (client, revocation or query)
        self._orphans_are_due = False
        self._power_cut_at_id = 0 if config.database else unclean_shutdown.note_start(store)
        expires_at = trio.current_time() + config.lease_s
        self.by_client = {
            client: Session(client, name, expires_at, awaited=True, condemned=client < self._power_cut_at_id)
            for client, name in tables.clients().items()
        }
        dispatcher.in_grace = True
        dispatcher.route(wire.Join, self._join, needs_session=False, during_grace=True)
        dispatcher.route(wire.Reclaim, self._reclaim, needs_session=False, during_grace=True)
        dispatcher.route(wire.Renew, self._renew, during_grace=True)
        dispatcher.route(wire.Leave, self._leave, during_grace=True)
        for client in fencing.clients():
            if client not in self.by_client:
                fencing.lost(client)
        self._end_grace_if_due()
        dispatcher.pump()

    async def run(self) -> None:
        try:
            while True:
                await self._sleep_until_due()
                try:
                    self._cut_off_unresponsive()
                    self._end_expired()
                    self._fencing.retry_fences()
                    self._fencing.delete_stale_rows()
                    self._reap_orphans_if_due()
                except OSError as error:
                    log.error("cannot record the end of a session: %s", error.strerror)
                    self._dispatcher.pump()
                    await trio.sleep(1)
                self._dispatcher.pump()
        finally:
            unclean_shutdown.note_stop(self._store)

    async def _sleep_until_due(self) -> None:
        """Time in which this process stood still counts against no lease: nobody could renew one."""
        period_s = self._config.lease_s / CHECKS_PER_LEASE
        while True:
            now = trio.current_time()
            due = min([now + period_s, *(session.expires_at for session in self.by_client.values())])
            due = max(due, now + 0.01)
            await trio.sleep_until(due)
            if trio.current_time() < due + period_s / 2:
                return
            for session in self.by_client.values():
                session.expires_at += trio.current_time() - now
            self._asked_at.clear()

    def _join(self, job: Job, request: wire.Join) -> wire.Session:
        peer = job.peer
        if peer is None or peer.client:
            raise fail(errno.EISCONN)
        session = self.by_client.get(request.client)
        if session and session.condemned:
            session = None
        resumed = session is not None
        if session is None:
            with self._store.transaction():
                session = Session(self._store.new_id(), request.name, 0)
                self._tables.add_client(session.client, session.name)
            self._store.must_sync = True  # or a restart would not wait for it
            self.by_client[session.client] = session
            self._dispatcher.peers[session.client] = peer
            log.info("client %d (%s) joined", session.client, session.name)
        elif session.peer:
            self._dispatcher.disconnect(session.peer)
        self._delegations.resume(session.client)
        session.peer, session.claims, session.claimed_locks = peer, [], []
        session.expires_at = trio.current_time() + self._config.lease_s
        peer.client, peer.joined_at_call = session.client, job.call
        rolled_back = 0 < request.client < self._power_cut_at_id
        return wire.Session(
            session.client, resumed, self._config.lease_s, self._registry.directory(), rolled_back
        )

    def _reclaim(self, job: Job, request: wire.Reclaim) -> Done:
        session = self.by_client.get(job.client)
        if not session or not job.peer or session.peer is not job.peer:
            raise fail(errno.ENOTCONN, "no session")
        if len(session.claims) + len(session.claimed_locks) > MAX_RECLAIMED:
            raise fail(errno.E2BIG)
        session.claims += request.inodes
        session.claimed_locks += request.locks
        if not request.last:
            return Done()
        client, locks, unborn = session.client, session.claimed_locks, self._store.new_id(0)
        claims = [claim for claim in session.claims if not unborn <= claim.ino < FIRST_SNAPSHOT_INO]
        session.claims, session.claimed_locks = [], []
        if any(self._is_held_by_another(client, claim) for claim in claims):
            self._condemn(session, "claims tokens that another holds")
            raise fail(errno.ESTALE, "another client holds these tokens")
        written = [claim.ino for claim in claims if claim.write and self._is_file(claim.ino)]
        self._fencing.record(client, written)
        self._delegations.drop_client(client)
        held_before = self._tokens.drop_client(client)
        self._tokens.restore(client, claims)
        self._room.resume(client, written)
        self._queries.drop_client(client)
        self._locks.replace_client(client, locks)
        self._opens.replace_client(client, request.opens)
        self._dispatcher.peers[client] = job.peer
        self._fencing.reclaimed(client)
        if unlinked := [ino for ino in self._store.orphans() if client in self._tokens.holdings(ino)]:
            self._dispatcher.push(client, wire.Unlinked(unlinked))  # it may have missed the news
        session.awaited = False
        self._reap(held_before)
        self._end_grace_if_due()
        return Done()

    def _is_file(self, ino: int) -> bool:
        inode = self._store.find(ino)
        return bool(inode and inode.recipe)

    def _is_held_by_another(self, client: int, claim: wire.Held) -> bool:
        return any(
            holding.in_the_way(write).overlaps(*span)
            for other, holding in self._tokens.holdings(claim.ino).items()
            if other != client
            for write, spans in ((False, claim.read), (True, claim.write))
            for span in spans
        )

    def _renew(self, job: Job, request: wire.Renew) -> wire.Renewed:
        session = self.by_client[job.client]
        session.expires_at = trio.current_time() + self._config.lease_s
        session.counters = request.counters
        if request.oldest_call > session.pruned_to_call + 64 and not self._store.database.is_full:
            session.pruned_to_call = request.oldest_call
            self._tables.prune_replies(job.client, request.oldest_call)
        return wire.Renewed(self._registry.directory())

    def _leave(self, job: Job, request: wire.Leave) -> Done:
        session = self.by_client[job.client]
        if request.clean:
            self._fencing.left(session.client)
        if job.peer:
            job.peer.has_left = True
        session.peer = None  # the connection stays, for the reply
        del self._dispatcher.peers[session.client]
        for other in list(job.peer.waiting.values()) if job.peer else ():
            if other is not job:
                self._dispatcher.finish(other, None)
        self.end(session)
        log.info("client %d (%s) left", session.client, session.name)
        return Done()

    def _cut_off_unresponsive(self) -> None:
        """A client that renews its lease but answers nothing would hold up the others for ever."""
        now, config = trio.current_time(), self._config
        revocations = {(client, key) for key, (client, _) in self._tokens.unanswered.items()}
        asked = (
            revocations | self._queries.unanswered() | self._delegations.recalled() | self._room.recalled()
        )
        self._asked_at = {key: self._asked_at.get(key, now) for key in asked}
        patience_s = 2 * (config.io_timeout_s + config.lease_s)
        for (client, _), asked_at in self._asked_at.items():
            session = self.by_client.get(client)
            if session and not session.condemned and now - asked_at > patience_s:
                self._condemn(session, "does not answer for its tokens")

    def _condemn(self, session: Session, offence: str) -> None:
        log.warning("client %d (%s) %s, and is cut off", session.client, session.name, offence)
        session.condemned = True
        if session.peer:
            self._dispatcher.disconnect(session.peer)

    def _end_expired(self) -> None:
        now = trio.current_time()
        for session in [session for session in self.by_client.values() if session.expires_at <= now]:
            log.warning("client %d (%s) lost its lease", session.client, session.name)
            self._store.must_sync = True  # or it could reclaim, after a restart, what others hold by then
            self.end(session)

    def end(self, session: Session) -> None:
        """Its tokens and locks go to others, and the files that it may have been writing are fenced."""
        client = session.client
        self._streams.commit()
        with self._store.transaction():
            self._tables.delete_client(client)
        self._streams.drop_client(client)
        self._delegations.drop_client(client)
        self._room.drop_client(client)
        del self.by_client[client]
        self._fencing.lost(client)
        held = self._tokens.drop_client(client)
        self._queries.drop_client(client)
        self._locks.replace_client(client, ())
        self._opens.replace_client(client, ())
        if session.peer:
            self._dispatcher.disconnect(session.peer)
        self._reap(held)
        self._end_grace_if_due()

    def _end_grace_if_due(self) -> None:
        if self._dispatcher.in_grace and not any(session.awaited for session in self.by_client.values()):
            self._dispatcher.end_grace()
            self._orphans_are_due = True
            self._reap_orphans_if_due()

    def _reap(self, inodes: Iterable[int]) -> None:
        """A full disk must not keep a session from resuming or ending."""
        try:
            self._requests.reap(inodes)
        except OSError:
            self._orphans_are_due = True

    def _reap_orphans_if_due(self) -> None:
        if self._orphans_are_due:
            self._orphans_are_due = False
            self._reap(self._store.orphans())
