"""Applies the changes that clients have decided alone: each client's in order, many to a transaction."""

import errno
import logging
from dataclasses import dataclass, field

import trio

from pfsfuse.errors import fail
from pfsfuse.protocol.attributes import Attributes
from pfsfuse.protocol.messages import metadata as wire
from pfsfuse.protocol.messages.base import Failure
from pfsfuse.protocol.messages.delegation import Applied, Decided
from pfsfuse.protocol.recipe import Recipe
from pfsfuse.protocol.rules import RULES
from pfsfuse.protocol.rules.effect import Effect
from pfsfuse.rpc.poller import poller
from pfsfuse.servers.metadata.db.session_tables import SessionTables, Writer
from pfsfuse.servers.metadata.db.store import Store
from pfsfuse.servers.metadata.fileservers.placement import Placement
from pfsfuse.servers.metadata.namespace.directories import Directories
from pfsfuse.servers.metadata.service.offers import Offers
from pfsfuse.servers.metadata.sessions.fencing import Fencing
from pfsfuse.servers.metadata.tokens.delegations import Delegations
from pfsfuse.servers.metadata.tokens.dispatcher import Dispatcher, Peer
from pfsfuse.servers.metadata.tokens.manager import TokenManager
from pfsfuse.servers.metadata.watch.recorder import Recorder
from pfsfuse.system.condition import Condition

log = logging.getLogger(__name__)
GATHER_S = 0.005
MAX_GROUP = 512
RETRY_FOR_S = 10.0  # after the database has failed for any reason but a full disk


class _Refused(Exception):
    """A change cannot be made. Nothing of it has been written, so the rest of its group goes on."""


class _Redo(Directories):
    """The store as a rule sees it when it repeats a client's decision, with that client's ids."""

    decided: Decided

    def new_ino(self) -> int:
        ino = self.decided.ino
        if not 0 < ino < self._store.new_id(0) or self._store.committed(ino):
            raise fail(errno.EINVAL, f"inode {ino} was not lent")
        return ino

    def new_recipe(self, directory: Attributes, stripe_width: int, replicas: int) -> Recipe:
        recipe = self.decided.recipe
        if not (
            recipe and recipe.columns and all(recipe.columns) and 0 < recipe.block_size <= recipe.stripe_size
        ):
            raise fail(errno.EINVAL, "the recipe is malformed")
        return recipe


@dataclass(slots=True)
class _Group:
    """What one transaction has done so far."""

    applied: dict[Peer, Applied] = field(default_factory=dict)
    writers: list[Writer] = field(default_factory=list)
    unlinked: list[tuple[int, int]] = field(default_factory=list)  # client, inode
    has_refused: bool = False


class ChangeStreams:
    """Takes `Decided` messages and answers them with `Applied`.

    Changes gather for a moment, unless a program waits for one. A request commits them first, so
    every request sees the changes that its client sent before it. They touch only inodes that their
    client holds exclusively, and so never wait for a token.

    Each transaction records how far each stream got, so a change that is sent again takes effect once. A
    client does that between `Join` and `Reclaim`: after a restart, before the grace period ends.
    """

    def __init__(
        self,
        store: Store,
        tables: SessionTables,
        placement: Placement,
        tokens: TokenManager,
        delegations: Delegations,
        dispatcher: Dispatcher,
        offers: Offers,
        fencing: Fencing,
        recorder: Recorder,
    ) -> None:
        self._recorder = recorder
        self._store, self._tables, self._tokens, self._delegations = store, tables, tokens, delegations
        self._dispatcher, self._offers, self._fencing = dispatcher, offers, fencing
        self._tree, self._poller = _Redo(store, placement), poller()
        self._applied = tables.applied_sequences()  # by client
        self._failing_since: dict[int, float] = {}  # by client
        self._gathered: list[tuple[Peer, Decided]] = []
        self._has_gathered = Condition()
        self._is_timed = False
        dispatcher.on_decided, dispatcher.commit_decided = self._receive, self.commit

    async def run(self) -> None:
        while True:
            self._is_timed = False
            if not self._gathered:
                await self._has_gathered.wait()
            self._is_timed = True
            await trio.sleep(GATHER_S)
            self.commit()

    def drop_client(self, client: int) -> None:
        self._applied.pop(client, None)
        self._failing_since.pop(client, None)

    def commit(self) -> None:
        if not self._gathered:
            return
        gathered, self._gathered = self._gathered, []
        group = _Group()
        try:
            with self._store.transaction():
                for peer, decided in gathered:
                    self._apply_or_refuse(group, peer, decided)
                if group.writers:
                    self._tables.add_writers(group.writers)
                for peer, applied in group.applied.items():
                    self._tables.set_applied(peer.client, applied.sequence)
            for peer, applied in group.applied.items():
                self._applied[peer.client] = applied.sequence
            self._fencing.recorded(group.writers)
            self._store.sync_if_needed()
        except Exception as error:
            self._fail_group({peer for peer, _ in gathered}, error)
            self._fence_refused(gathered)
            return
        for peer, applied in group.applied.items():
            self._failing_since.pop(peer.client, None)
            peer.connection.send(0, applied)
        if group.unlinked:
            self._offers.tell_unlinked(group.unlinked)
        if group.has_refused:
            self._fence_refused(gathered)

    def _fence_refused(self, gathered: list[tuple[Peer, Decided]]) -> None:
        for peer, decided in gathered:
            is_lost = self._delegations.is_refused(peer.client) and decided.sequence > self._applied.get(
                peer.client, 0
            )
            if is_lost and isinstance(decided.change, wire.Commit):
                self._fencing.refused(peer.client, decided.change.ino)
        self._dispatcher.pump()

    def _receive(self, peer: Peer, decided: Decided) -> None:
        self._gathered.append((peer, decided))
        if len(self._gathered) >= MAX_GROUP:
            self.commit()
        elif decided.awaited:
            self._poller.after_this_round(self.commit)
        if not self._is_timed:
            self._has_gathered.fire()

    def _apply_or_refuse(self, group: _Group, peer: Peer, decided: Decided) -> None:
        client = peer.client
        if self._delegations.is_refused(client):
            group.has_refused = True
            return
        applied = group.applied.get(peer)
        if applied is None:
            applied = group.applied[peer] = Applied(self._applied.get(client, 0))
        if decided.sequence <= applied.sequence:
            return
        try:
            if isinstance(decided.change, wire.Commit):
                self._commit_writes(client, decided.change)
            else:
                self._change(group, client, decided)
        except _Refused as refusal:
            log.error("refused a change that client %d had answered already: %s", client, refusal.args[1])
            applied.failure, group.has_refused = Failure(*refusal.args), True
            self._delegations.refuse(client)
        else:
            applied.sequence = decided.sequence
            self._dispatcher.counters[type(decided.change).__name__] += 1

    def _change(self, group: _Group, client: int, decided: Decided) -> None:
        change, effect = decided.change, Effect(self._tree, decided.now)
        self._tree.decided = decided
        try:
            RULES[type(change)](effect, change)
        except OSError as error:
            raise _Refused(error.errno, error.strerror) from None
        for ino in effect.inodes:
            if ino != effect.added:
                self._check_holder(client, ino)
        self._tree.apply(effect)
        self._recorder.rule_applied(client, change, effect)
        if added := effect.added:
            writes = isinstance(change, wire.Create) and change.write and bool(effect.inodes[added].recipe)
            self._tokens.adopt(client, added, writes=writes)
            self._delegations.grant(client, added)
            if writes:
                group.writers.append((client, added))
        for ino in effect.renamed:
            if not effect.inodes[ino].nlink:
                group.unlinked.append((client, ino))

    def _commit_writes(self, client: int, commit: wire.Commit) -> None:
        self._check_holder(client, commit.ino)
        file = self._store.committed(commit.ino)
        if not (
            file and file.recipe and (self._dispatcher.in_grace or self._tokens.is_writing(client, file.ino))
        ):
            raise _Refused(errno.ESTALE, f"the write token of inode {commit.ino} is gone")
        self._fencing.commit(client, commit)

    def _check_holder(self, client: int, ino: int) -> None:
        """A server that has restarted knows no holders; but it has let nobody else look yet, either."""
        if self._delegations.holders.get(ino) != client and not self._dispatcher.in_grace:
            raise _Refused(errno.ESTALE, f"inode {ino} is not this client's to change")

    def _fail_group(self, peers: set[Peer], error: Exception) -> None:
        """A client that is cut off sends its changes again, perhaps to a server that has taken over."""
        if not isinstance(error, OSError):
            log.error("failed on a group of changes", exc_info=error)
            error = fail(errno.EIO, "the metadata server failed; see its log")
        now = trio.current_time()
        for peer in peers:
            if (
                error.errno == errno.ENOSPC
                or now > self._failing_since.setdefault(peer.client, now) + RETRY_FOR_S
            ):
                log.error("cannot commit the changes of client %d: %s", peer.client, error.strerror)
                self._delegations.refuse(peer.client)
                failure = Failure(error.errno or errno.EIO, error.strerror or "")
                peer.connection.send(0, Applied(self._applied.get(peer.client, 0), failure))
            else:
                peer.connection.close()
