"""The token manager, by script and under seeded random schedules beside a plain model."""

import itertools
import random
from collections import deque
from dataclasses import dataclass, field

import pytest

from pfsfuse.client.revocations import surrender
from pfsfuse.protocol.messages.metadata import ATTRIBUTES, NAMES, Held, Take
from pfsfuse.protocol.ranges import EVERYTHING, INFINITY
from pfsfuse.servers.metadata.tokens.manager import Demand, Ticket, TokenManager

INO = 7
_orders = itertools.count()


@pytest.mark.parametrize(
    ("need", "position", "given_up"),
    [
        ((10, 11), None, EVERYTHING),
        ((10, 11), 4, (10, INFINITY)),
        ((2, 3), 8, (0, 8)),
        ((2, 12), 8, (0, 12)),
        ((8, 10), 8, (8, 10)),
    ],
)
def test_what_a_holder_gives_up(need, position, given_up):
    assert surrender(need, position) == given_up


def ticket_of(client):
    return Ticket(next(_orders), client)


def ask(manager, ticket, block, write=True):
    """The range that is granted, or None."""
    take = Take(write, (block, block + 1), EVERYTHING)
    if manager.admit(ticket, [Demand(INO, 0, take)]):
        return manager.grant(ticket.client, INO, take)


def answer(manager, span):
    client, revoke = manager.revocations.pop()
    manager.yielded(client, revoke.id, span)


def test_the_first_client_gets_everything_and_the_second_only_what_was_acknowledged():
    manager, second = TokenManager(), ticket_of(2)
    assert ask(manager, ticket_of(1), 5) == EVERYTHING
    assert ask(manager, second, 9) is ask(manager, second, 9) is None
    assert [client for client, _ in manager.revocations] == [1] and not manager.runnable
    answer(manager, (9, INFINITY))
    assert list(manager.runnable) == [second]
    assert ask(manager, second, 9) == (9, INFINITY)


def test_readers_share_and_a_writer_keeps_reading():
    manager, reader = TokenManager(), ticket_of(2)
    ask(manager, ticket_of(1), 0)
    ask(manager, reader, 0, write=False)
    answer(manager, EVERYTHING)
    assert ask(manager, reader, 0, write=False) == ask(manager, ticket_of(3), 0, write=False) == EVERYTHING
    assert [(list(held.read), list(held.write)) for held in manager.holdings(INO).values()] == [
        ([EVERYTHING], [])
    ] * 3


def test_a_reader_does_not_overtake_a_waiting_writer():
    manager, writer, reader = TokenManager(), ticket_of(2), ticket_of(3)
    ask(manager, ticket_of(1), 0, write=False)
    assert ask(manager, writer, 0) is ask(manager, reader, 0, write=False) is None
    answer(manager, EVERYTHING)
    assert ask(manager, reader, 0, write=False) is None
    assert ask(manager, writer, 0) == EVERYTHING


def test_attributes_are_not_offered_while_another_writes_or_anyone_waits():
    manager = TokenManager()
    ask(manager, ticket_of(1), 0)
    assert [manager.offer(client, INO, ATTRIBUTES | NAMES)[0] for client in (1, 2)] == [
        ATTRIBUTES | NAMES,
        NAMES,
    ]
    ask(manager, ticket_of(2), 0)
    assert manager.offer(3, INO, ATTRIBUTES | NAMES)[0] == 0


def test_a_forget_that_crossed_a_reply_and_an_answer_from_another_client_change_nothing():
    manager = TokenManager()
    old, new = (manager.offer(1, INO, NAMES)[1] for _ in range(2))
    assert not manager.forget(1, INO, old)
    assert not manager.admit(ticket_of(2), [Demand(INO, NAMES)])
    manager.yielded(3, manager.revocations[0][1].id, EVERYTHING)
    assert manager.holdings(INO)[1].tokens == NAMES and not manager.runnable
    assert manager.forget(1, INO, new) and not manager.holdings(INO)


def test_reclaimed_tokens_stand_in_the_way():
    manager = TokenManager()
    manager.restore(1, [Held(INO, 1, [(0, 4)], [(8, 12)])])
    assert ask(manager, ticket_of(2), 5) == (4, 8)
    assert ask(manager, ticket_of(2), 9, write=False) is None


BLOCKS, INODES, CLIENTS = 8, (1, 2, 3), 4


def blocks_of(*spans):
    """The last of them stands for all beyond."""
    return {block for start, end in spans for block in range(start, min(end, BLOCKS + 1))}


@dataclass
class Belief:
    """What a client thinks that it holds of an inode."""

    read: set = field(default_factory=set)
    write: set = field(default_factory=set)
    tokens: int = 0


class Schedule:
    """Clients whose messages are delayed at random, but stay in order on each connection."""

    def __init__(self, seed):
        self.random, self.manager = random.Random(seed), TokenManager()
        self.beliefs, self.down, self.up = {}, {}, {}
        self.waiting, self.served = {}, 0
        self.ids = itertools.count(1)
        for _ in range(CLIENTS):
            self.join()

    def join(self):
        client = next(self.ids)
        self.beliefs[client] = {ino: Belief() for ino in INODES}
        self.down[client], self.up[client] = deque(), deque()

    def crash(self, client):
        del self.beliefs[client], self.down[client], self.up[client]
        for ticket in [ticket for ticket in self.waiting if ticket.client == client]:
            del self.waiting[ticket]
            self.manager.withdraw(ticket)
        self.manager.drop_client(client)
        self.join()

    def request(self, client):
        first = self.random.randrange(BLOCKS - 1)
        need = first, self.random.randint(first + 1, BLOCKS - 1)
        take = Take(self.random.random() < 0.5, need, self.random.choice([need, EVERYTHING]))
        if self.random.random() < 0.7:
            demands = [Demand(self.random.choice(INODES), ATTRIBUTES * take.write, take)]
        else:  # like a rename, which names several inodes in any order
            demands = [Demand(ino, ATTRIBUTES | NAMES) for ino in self.random.sample(INODES, 2)]
        self.waiting[ticket := ticket_of(client)] = demands
        self.attempt(ticket)

    def attempt(self, ticket):
        demands = self.waiting[ticket]
        admitted = self.manager.admit(ticket, demands)
        for client, revoke in self.manager.revocations:
            self.down[client].append(lambda client=client, revoke=revoke: self.give_up(client, revoke))
        self.manager.revocations.clear()
        if not admitted:
            return
        del self.waiting[ticket]
        self.served += 1
        for ino, tokens, take, _ in demands:
            older = (wanted for other, wanted in self.waiting.items() if other.order < ticket.order)
            assert not any(demand.ino == ino for wanted in older for demand in wanted), "out of order"
            assert not any(self.beliefs[c][ino].tokens & tokens for c in self.beliefs if c != ticket.client)
            self.look_up(ticket.client, ino, take)

    def look_up(self, client, ino, take=None):
        granted = blocks_of(self.manager.grant(client, ino, take)) if take else set()
        assert not take or blocks_of(take.need) <= granted <= blocks_of(take.want)
        tokens, _ = self.manager.offer(client, ino, ATTRIBUTES | NAMES)

        def arrive():
            belief = self.beliefs[client][ino]
            belief.tokens |= tokens
            belief.read |= granted
            belief.write |= granted if take and take.write else set()

        self.down[client].append(arrive)

    def give_up(self, client, revoke):
        belief, span = self.beliefs[client][revoke.ino], EVERYTHING
        belief.tokens &= ~revoke.tokens
        if take := revoke.take:
            span = surrender(take.need, self.random.choice([None, *range(BLOCKS)]))
            belief.write -= blocks_of(span)
            belief.read -= blocks_of(span) if take.write else set()
        self.up[client].append(lambda: self.manager.yielded(client, revoke.id, span))

    def advance(self):
        """Deliver one message or retry one request. Returns whether there was any."""
        queues = [queue for queue in (*self.down.values(), *self.up.values()) if queue]
        if not (choices := [*queues, *self.manager.runnable]):
            return False
        if isinstance(choice := self.random.choice(choices), Ticket):
            del self.manager.runnable[choice]
            self.attempt(choice)
        else:
            choice.popleft()()
        return True

    def check_exclusion(self):
        for one, other in itertools.permutations(self.beliefs.values(), 2):
            for ino in INODES:
                assert not one[ino].write & other[ino].read
                assert not (one[ino].write and other[ino].tokens & ATTRIBUTES)


@pytest.mark.parametrize("seed", range(20))
def test_no_schedule_breaks_exclusion_order_or_progress(seed):
    schedule = Schedule(seed)
    for _ in range(1000):
        client, roll = schedule.random.choice(list(schedule.beliefs)), schedule.random.random()
        if roll < 0.005:
            schedule.crash(client)
        elif roll < 0.05:
            schedule.look_up(client, schedule.random.choice(INODES))
        elif roll < 0.25 and len(schedule.waiting) < 8:
            schedule.request(client)
        else:
            schedule.advance()
        schedule.check_exclusion()
    assert not all(schedule.advance() for _ in range(5000)), "it never comes to rest"
    assert schedule.served > 50 and not schedule.waiting and not schedule.manager.unanswered
    for client, beliefs in schedule.beliefs.items():
        for ino, belief in beliefs.items():
            held = schedule.manager.holdings(ino).get(client)
            assert belief == (
                Belief(blocks_of(*held.read), blocks_of(*held.write), held.tokens) if held else Belief()
            )
