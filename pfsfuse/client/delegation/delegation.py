"""Directory write tokens: claiming them, deciding changes under them, and giving them back."""

import time
from collections.abc import Callable
from itertools import islice
from typing import Any, cast

import trio

from pfsfuse.client.cache.inode import Inode
from pfsfuse.client.cache.inode_table import InodeTable
from pfsfuse.client.counters import Counters
from pfsfuse.client.delegation.allowance import Allowance
from pfsfuse.client.delegation.change_stream import ChangeStream
from pfsfuse.client.delegation.held_tree import HeldTree, Undecidable
from pfsfuse.client.delegation.quota_room import QuotaRoom
from pfsfuse.client.session import UNREPEATABLE, Session
from pfsfuse.config import Config
from pfsfuse.protocol.messages import metadata as wire
from pfsfuse.protocol.messages.base import Done, Message
from pfsfuse.protocol.messages.delegation import MAX_SIBLINGS, Claim, Decidable, Decided, GiveBack, Loan
from pfsfuse.protocol.messages.metadata import EXCLUSIVE, MetadataReply
from pfsfuse.protocol.ranges import INFINITY
from pfsfuse.protocol.rules import RULES
from pfsfuse.protocol.rules.effect import Effect
from pfsfuse.rpc.channel import Call
from pfsfuse.system.condition import Condition
from pfsfuse.system.files import lease_clock

IDLE_S = 1.0  # changes this close together are a run, and tokens go back this long after the last
RETRY_S = 1.0  # after the server has said no
MAX_DENIED = 4096


class Delegation:
    """Decides changes to the inodes on which this client has the EXCLUSIVE token.

    A lone change goes to the server. In a run of changes, one that lacks tokens claims them, which costs the
    same one round trip, and the client then owns whatever it makes. It gives all of them back when the server
    recalls any, or when the run ends, so that an idle client that dies holds up no reader.

    `decide` never waits, so nothing comes between its checks, the change of the cache and the send.
    """

    def __init__(
        self,
        config: Config,
        session: Session,
        table: InodeTable,
        stream: ChangeStream,
        counters: Counters,
        is_up: Callable[[str], bool],
        room: QuotaRoom,
    ) -> None:
        self._room = room
        self._config, self._session, self._table = config, session, table
        self._stream, self._counters = stream, counters
        self._allowance = Allowance(is_up)
        self._tree = HeldTree(table.inodes, self._allowance)
        self._borrowing: Call[Loan] | None = None
        self._giving_back = 0  # until the server has confirmed each, what it grants is void
        self._is_borrower = False
        self._has_borrowed = Condition()
        self._changed_at = self._touched_old_at = self._borrow_after = -IDLE_S
        self._denied: dict[int, float] = {}  # by inode: until when it is not claimed again

    def decide(self, request: Message) -> Effect | None:
        """Make the change in the cache and send it; or return None. Raises what the rule raises."""
        rule, now = RULES.get(type(request)), lease_clock()
        if not (rule and self._may_decide(now)):
            return None
        effect = Effect(self._tree, time.time_ns())
        try:
            rule(effect, request)
        except Undecidable:
            return None
        if not (effect.inodes and self._fits_quotas(effect, now)):
            return None
        inodes = self._table.apply_effect(effect, writes=type(request) is wire.Create and request.write)
        decided = Decided(0, cast(Decidable, request), effect.now)
        for entry in effect.entries:
            if entry.ino:
                self._table.inodes[entry.ino].named = self._stream.last_sequence + 1
        if added := effect.added:
            decided.ino, decided.recipe = added, effect.inodes[added].recipe
        else:
            self._touched_old_at = now
        if self._session.before_change and type(request) in UNREPEATABLE:
            self._session.before_change(-self._stream.last_sequence - 1, decided.ino)
        self._send(decided, inodes, now)
        return effect

    def holds(self, inode: Inode) -> bool:
        """Whether `send_commit` may follow, with no wait in between."""
        return bool(inode.tokens & EXCLUSIVE) and not inode.server_changes and self._may_decide(lease_clock())

    def send_commit(self, inode: Inode, commit: wire.Commit, *, awaited: bool) -> int:
        """Returns its number in the stream."""
        self._send(Decided(0, commit, 0, awaited=awaited), [self._table.retain(inode)], lease_clock())
        return self._stream.last_sequence

    async def claim(self, request: Message) -> bool:
        """For a change that `decide` has passed on. Returns whether it is worth trying again."""
        if type(request) not in RULES or self._config.dirsync:
            return False
        now, needed = lease_clock(), self.inodes_of(request)
        in_a_run = now - self._changed_at < IDLE_S or not self._config.close_waits
        touches_old = any(isinstance(request, kind) for kind in _CHANGES_OF_OLD_INODES)
        keeps_touching_old = touches_old and now - self._touched_old_at < IDLE_S
        self._changed_at, self._touched_old_at = now, now if touches_old else self._touched_old_at
        if not (in_a_run and now >= self._borrow_after and self._stream.is_open(now)):
            return False
        if not _can_be_decided(request, needed):
            return False
        lacking = [inode for inode in needed if not _is_enough(inode, request)]
        if any(self._denied.get(inode.ino, now) > now for inode in lacking):
            return False
        call: Call[Any] | None = self._borrow(now) if self._allowance.is_spent(now) else None
        if lacking:
            siblings = self._siblings(needed) if touches_old else []
            claim = Claim(list({inode.ino for inode in lacking}), siblings, keeps_touching_old)
            call = self._session.submit(claim, (), self._claimed)
        if call is None:
            return False
        self._counters.metadata_requests += 1
        try:
            await call.wait()
        except OSError:
            return False  # the change itself will meet the error
        self._changed_at = lease_clock()
        return True

    def inodes_of(self, request: Message) -> list[Inode]:
        """Those that the change names, as far as they are cached: the directories first."""
        numbers, names = list[int](), list[tuple[int, bytes]]()
        if isinstance(request, wire.Create | wire.Link | wire.Remove | wire.Rename):
            names.append((request.parent, request.name))
        if isinstance(request, wire.Rename):
            names.append((request.new_parent, request.new_name))
        if ino := getattr(request, "ino", 0):
            numbers.append(ino)
        known = self._table.inodes
        parents = [(parent, name) for ino, name in names if (parent := known.get(ino))]
        children = [
            child[1]
            for parent, name in parents
            if parent.directory and (child := parent.directory.children.get(name))
        ]
        return [*(parent for parent, _ in parents), *children, *filter(None, map(known.get, numbers))]

    def give_back(self) -> None:
        self.end()
        self._giving_back += 1
        self._session.submit(GiveBack(), (), self._given_back)

    def end(self) -> None:
        """Stop deciding. The server learns it from `give_back` or from a new connection."""
        self._allowance.end()
        self._table.drop_exclusive_tokens()
        self._is_borrower = False

    async def run(self) -> None:
        while True:
            while not self._is_borrower:
                await self._has_borrowed.wait()
            await trio.sleep(max(self._changed_at + IDLE_S - lease_clock(), IDLE_S / 20))
            if self._is_borrower and lease_clock() >= self._changed_at + IDLE_S:
                self.give_back()

    def _fits_quotas(self, effect: Effect, now: float) -> bool:
        if not any(inode.quota or inode.quotas for inode in effect.inodes.values()):
            return True
        if not self._tree.keeps_quotas(effect):
            return False
        if not (effect.added and (keys := effect.inodes[effect.added].quotas)):
            return True
        homes = [entry.parent for entry in effect.entries if entry.ino == effect.added]
        return bool(homes) and self._room.take_file(homes[0], keys, now)

    def _may_decide(self, now: float) -> bool:
        allowance = self._allowance
        return bool(allowance.changes) and now < allowance.expires_at and self._stream.is_open(now)

    def _send(self, decided: Decided, inodes: list[Inode], now: float) -> None:
        self._stream.send(decided, inodes, now)
        self._changed_at = now
        self._allowance.spend(_bulk_bytes(decided.change))
        if self._allowance.runs_low(now):
            self._borrow(now)

    def _borrow(self, now: float) -> Call[Loan]:
        def on_done(call: Call[Loan]) -> None:
            if self._borrowing is call:
                self._borrowing = None
            if not (call.error or self._giving_back):
                self._allowance.accept(call.reply, now)
                if call.reply.changes:
                    self._is_borrower = True
                    self._has_borrowed.fire()
                else:
                    self._borrow_after = lease_clock() + RETRY_S

        if self._borrowing is None:
            self._borrowing = self._session.submit(self._allowance.request(), (), on_done)
        return self._borrowing

    def _claimed(self, call: Call[MetadataReply]) -> None:
        if call.error:
            return
        table, reply = self._table, call.reply
        if self._giving_back:
            for entry in reply.entries:
                entry.tokens &= ~EXCLUSIVE
        inodes = table.apply(reply)
        for ino, layout in reply.layouts:
            if (inode := table.inodes[ino]).directory and inode.tokens & EXCLUSIVE:
                inode.directory.layout = layout
        for inode in inodes:
            table.release(inode)
        if not (reply.entries or self._giving_back):
            assert isinstance(call.request, Claim)
            if len(self._denied) > MAX_DENIED:
                self._denied.clear()
            self._denied.update(dict.fromkeys(call.request.needed, lease_clock() + RETRY_S))

    def _given_back(self, call: Call[Done]) -> None:
        self._giving_back -= 1

    def _siblings(self, needed: list[Inode]) -> list[int]:
        """The other cached entries of the directory that holds the inode which is being changed."""
        if not needed[-1].names:
            return []
        parent = needed[-1].names[0][0]
        if not parent.directory or self._denied.get(parent.ino, 0) > lease_clock():
            return []
        children = (child for _, child in parent.directory.children.values())
        return list(islice((child.ino for child in children if not child.tokens & EXCLUSIVE), MAX_SIBLINGS))


_CHANGES_OF_OLD_INODES = (wire.Remove, wire.Rename, wire.SetAttributes, wire.SetXattr)


def _bulk_bytes(request: Message) -> int:
    if isinstance(request, wire.SetXattr):
        return len(request.value or b"")
    return len(request.target) if isinstance(request, wire.Create) else 0


def _is_enough(inode: Inode, request: Message) -> bool:
    """A directory that was claimed as a sibling came without the layout of its new files."""
    lacks_layout = isinstance(request, wire.Create) and inode.directory and inode.directory.layout is None
    return bool(inode.tokens & EXCLUSIVE) and not lacks_layout


def _can_be_decided(request: Message, needed: list[Inode]) -> bool:
    """Whether tokens are all that is missing. If not, a claim would only add a round trip."""
    if not needed or any(inode.server_changes or inode.attributes.is_in_snapshot for inode in needed):
        return False
    directory = needed[0].directory
    if isinstance(request, wire.Create):
        is_plain = request.name and not (request.stripe_width or request.replicas)
        return bool(is_plain and directory and directory.lacks(request.name))
    if isinstance(request, wire.Link):
        return bool(directory and (request.name in directory.children or directory.lacks(request.name)))
    if isinstance(request, wire.Remove):
        return len(needed) == 2 and (not needed[1].directory or needed[1].directory.listed_to == INFINITY)
    if isinstance(request, wire.Rename):
        target = needed[1].directory if len(needed) > 2 else None
        if not (directory and target and request.name in directory.children):
            return False
        moves_directory = directory is not target and any(inode.directory for inode in needed[2:])
        return not moves_directory and (len(needed) == 4 or target.lacks(request.new_name))
    if isinstance(request, wire.SetAttributes):
        return not request.is_access
    return needed[0].xattrs is not None or not needed[0].attributes.xattrs
