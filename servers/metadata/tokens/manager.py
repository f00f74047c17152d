"""The token manager: who may cache what. A state machine without I/O.

A request that needs others' tokens calls `admit` with its demands. If it must wait, it stands in the
queue of every inode that it named. Queues are in order of arrival, the same order everywhere, so the
oldest request is first in all of its queues and none can deadlock. Revocations to send collect in
`revocations`, and requests to try again in `runnable`.
"""

import itertools
from bisect import insort
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from pfsfuse.protocol.messages.metadata import ATTRIBUTES, NAMES, Held, Revoke, Take
from pfsfuse.protocol.ranges import EVERYTHING, Range, RangeSet

SERVER = 0  # the client id of the server's own requests


@dataclass(slots=True, eq=False)
class Ticket:
    """A request's place in the queues."""

    order: int
    client: int
    queued_on: frozenset[int] = frozenset()


class Demand(NamedTuple):
    ino: int
    tokens: int
    take: Take | None = None
    own_too: bool = False


@dataclass(slots=True)
class Holding:
    """One client's hold on an inode. The hold alone keeps an unlinked inode alive."""

    serial: int = 0
    tokens: int = 0
    read: RangeSet = field(default_factory=RangeSet)  # includes `write`
    write: RangeSet = field(default_factory=RangeSet)

    def in_the_way(self, write: bool) -> RangeSet:
        return self.read if write else self.write


class TokenManager:
    """The holds and tokens of every client on every inode.

    No two clients' tokens conflict: a block has one writer or any number of readers, and nobody has
    ATTRIBUTES while another client writes. A token ends only when its client yields it, forgets the inode or
    loses its lease. Handlers call this between awaits, and the dispatcher then sends what has collected.
    """

    def __init__(self, first_serial: int = 1) -> None:
        self.revocations: list[tuple[int, Revoke]] = []
        self.runnable: dict[Ticket, None] = {}
        self.unanswered: dict[int, tuple[int, Revoke]] = {}  # by id: (client, revocation)
        self._holdings: dict[int, dict[int, Holding]] = {}
        self._by_client: dict[int, set[int]] = {}
        self._queues: dict[int, list[Ticket]] = {}
        self._revoking: dict[int, int] = {}  # inode: how many of its revocations are unanswered
        self._serials = itertools.count(first_serial)
        # The files in snapshots that may have an inode's recipe, and so lose their tokens when that changes.
        self.aliases: Callable[[int], Iterable[int]] = lambda ino: ()

    def holdings(self, ino: int) -> Mapping[int, Holding]:
        return self._holdings.get(ino, {})

    def inodes_of(self, client: int) -> set[int]:
        return self._by_client.get(client, set())

    def held_within(self, numbers: Range) -> list[int]:
        return [ino for ino in self._holdings if numbers[0] <= ino < numbers[1]]

    def waiting_on(self, ino: int) -> list[Ticket]:
        return self._queues.get(ino, [])

    def other_writers(self, ino: int, client: int) -> list[int]:
        return [other for other, held in self.holdings(ino).items() if held.write and other != client]

    def is_writing(self, client: int, ino: int) -> bool:
        holding = self.holdings(ino).get(client)
        return bool(holding and holding.write)

    def is_cached_by_others(self, ino: int, client: int) -> bool:
        return any(held.tokens and other != client for other, held in self.holdings(ino).items())

    def admit(self, ticket: Ticket, demands: list[Demand]) -> bool:
        """Whether the request may take effect now. If so, it leaves the queues."""
        for demand in demands:
            if demand.own_too and demand.take and demand.take.write:
                held = (ino for ino in self.aliases(demand.ino) if ino in self._holdings)
                demands = demands + [demand._replace(ino=ino) for ino in held]
        inodes = frozenset([demand.ino for demand in demands])
        if not any(self._is_behind(ticket, ino) for ino in inodes):
            revoked = [self._revoke(ticket.client, demand) for demand in demands]
            if not any(revoked):
                self.withdraw(ticket)
                return True
        self._requeue(ticket, inodes)
        return False

    def withdraw(self, ticket: Ticket) -> None:
        self.runnable.pop(ticket, None)
        if ticket.queued_on:
            self._requeue(ticket, frozenset())

    def adopt(self, client: int, ino: int, *, writes: bool) -> None:
        """The client has made the inode itself, and so holds it with serial 0."""
        holding = self._hold(client, ino)
        holding.tokens = ATTRIBUTES | NAMES
        if writes:
            holding.read.add(*EVERYTHING)
            holding.write.add(*EVERYTHING)

    def offer(self, client: int, ino: int, tokens: int) -> tuple[int, int]:
        """Record a hold, with those of `tokens` that nobody stands against. Returns them and a serial."""
        holding = self._hold(client, ino)
        holding.serial = next(self._serials)
        if self.is_contended(ino):
            tokens = 0
        elif tokens & ATTRIBUTES and self.other_writers(ino, client):
            tokens &= ~ATTRIBUTES
        holding.tokens |= tokens
        return tokens, holding.serial

    def is_contended(self, ino: int) -> bool:
        return ino in self._queues or ino in self._revoking

    def grant(self, client: int, ino: int, take: Take) -> Range:
        """After `admit`: grant the needed blocks, and as much of the wanted ones as is free."""
        start, end = min(take.want[0], take.need[0]), max(take.want[1], take.need[1])
        for other, holding in self.holdings(ino).items():
            if holding.read and other != client:
                free = holding.in_the_way(take.write).around(take.need[0])
                start, end = max(start, free[0]), min(end, free[1])
        own = self._hold(client, ino)
        own.read.add(start, end)
        if take.write:
            own.write.add(start, end)
        return start, end

    def yielded(self, client: int, revocation: int, span: Range) -> None:
        holder, revoke = self.unanswered.get(revocation, (None, None))
        if revoke is None or holder != client:
            return  # it answers what an earlier connection asked
        if holding := self.holdings(revoke.ino).get(client):
            holding.tokens &= ~revoke.tokens
            if revoke.take:
                for given in span, revoke.take.need:
                    holding.write.remove(*given)
                    if revoke.take.write:
                        holding.read.remove(*given)
        self._answered(revocation)

    def finished_writing(self, client: int, ino: int) -> None:
        if holding := self.holdings(ino).get(client):
            holding.write.clear()

    def forget(self, client: int, ino: int, serial: int) -> bool:
        """End a hold, unless a reply that renews it crossed the client's message."""
        holding = self.holdings(ino).get(client)
        if holding is None or holding.serial != serial:
            return False
        self._release(client, ino)
        return True

    def drop_client(self, client: int) -> set[int]:
        """Returns the inodes that it held."""
        inodes = set(self.inodes_of(client))
        for ino in inodes:
            self._release(client, ino)
        self._by_client.pop(client, None)
        for revocation in [key for key, (holder, _) in self.unanswered.items() if holder == client]:
            self._answered(revocation)
        return inodes

    def restore(self, client: int, claims: Iterable[Held]) -> None:
        for claim in claims:
            holding = self._hold(client, claim.ino)
            holding.serial = claim.serial
            holding.read, holding.write = RangeSet([*claim.read, *claim.write]), RangeSet(claim.write)

    def _is_behind(self, ticket: Ticket, ino: int) -> bool:
        queue = self._queues.get(ino)
        return ino in self._revoking or (queue is not None and queue[0].order < ticket.order)

    def _revoke(self, asker: int, demand: Demand) -> bool:
        revoked = False
        for client, holding in self.holdings(demand.ino).items():
            if not (holding.tokens or holding.read) or (client == asker and not demand.own_too):
                continue
            take = demand.take
            if take and not holding.in_the_way(take.write).overlaps(*take.need):
                take = None
            if take or holding.tokens & demand.tokens:
                revoke = Revoke(next(self._serials), demand.ino, holding.tokens & demand.tokens, take)
                self.unanswered[revoke.id] = client, revoke
                self._revoking[demand.ino] = self._revoking.get(demand.ino, 0) + 1
                self.revocations.append((client, revoke))
                revoked = True
        return revoked

    def _answered(self, revocation: int) -> None:
        ino = self.unanswered.pop(revocation)[1].ino
        self._revoking[ino] -= 1
        if not self._revoking[ino]:
            del self._revoking[ino]
            self._wake(ino)

    def _requeue(self, ticket: Ticket, inodes: frozenset[int]) -> None:
        for ino in inodes:
            if ino not in ticket.queued_on:
                insort(self._queues.setdefault(ino, []), ticket, key=lambda waiting: waiting.order)
        for ino in ticket.queued_on:
            if ino not in inodes:
                self._queues[ino].remove(ticket)
                if not self._queues[ino]:
                    del self._queues[ino]
                self._wake(ino)
        ticket.queued_on = inodes

    def _wake(self, ino: int) -> None:
        if queue := self._queues.get(ino):
            self.runnable[queue[0]] = None

    def _hold(self, client: int, ino: int) -> Holding:
        holdings = self._holdings.setdefault(ino, {})
        if client not in holdings:
            holdings[client] = Holding()
            self._by_client.setdefault(client, set()).add(ino)
        return holdings[client]

    def _release(self, client: int, ino: int) -> None:
        del self._holdings[ino][client]
        if not self._holdings[ino]:
            del self._holdings[ino]
        self._by_client[client].discard(ino)
