"""A rename waits, within a bound, for a rival's `mv` to look at both names. On a mock clock."""

import contextlib
import itertools
import stat

import pytest
import trio
import trio.testing

from pfsfuse.protocol.attributes import ROOT
from pfsfuse.protocol.messages import metadata as wire
from pfsfuse.protocol.ranges import EVERYTHING
from pfsfuse.rpc.frames import Frame
from pfsfuse.servers.metadata.db.backends import open_sqlite
from pfsfuse.servers.metadata.db.store import Store
from pfsfuse.servers.metadata.namespace.directories import Directories
from pfsfuse.servers.metadata.namespace.files import Files
from pfsfuse.servers.metadata.service.fencing import Fencing
from pfsfuse.servers.metadata.service.requests import Requests
from pfsfuse.servers.metadata.tokens.dispatcher import Dispatcher
from pfsfuse.servers.metadata.tokens.glances import GLANCE_S, MAX_DELAY_S, POLL_S, RIVAL_FOR_S, Glances
from pfsfuse.servers.metadata.tokens.manager import TokenManager
from pfsfuse.servers.metadata.tokens.size_queries import SizeQueries

X_TO_Y = wire.Rename(ROOT, b"x", ROOT, b"y")


class Client:
    """Stands in for a connection, and yields whatever it is asked for."""

    def __init__(self, nursery):
        self._nursery, self._calls, self.replies = nursery, itertools.count(1), {}

    async def run(self, handle, throttle):
        self._handle = lambda call, message: handle(Frame(call, message, memoryview(b"")))
        await trio.sleep_forever()

    def send(self, call, message):
        if call:
            self.replies[call] = message
        elif isinstance(message, wire.Revoke):
            self._nursery.start_soon(self._yield, message)

    def close(self):
        pass

    async def _yield(self, revoke):
        self._handle(0, wire.Yielded(revoke.id, EVERYTHING))

    def start(self, request):
        self._handle(call := next(self._calls), request)
        return call

    async def reply(self, call):
        await trio.testing.wait_all_tasks_blocked()
        with trio.fail_after(1):
            while call not in self.replies:
                await trio.sleep(POLL_S / 10)
        assert isinstance(self.replies[call], wire.MetadataReply), self.replies[call]
        return self.replies[call]

    async def delay_s(self, request):
        started = trio.current_time()
        await self.reply(self.start(request))
        return trio.current_time() - started

    def look(self, name):
        return self.replies[self.start(wire.Lookup(ROOT, name))].subject


def create(name):
    return wire.Create(ROOT, name, stat.S_IFIFO, 0, 0)


@pytest.fixture
async def clients(tmp_path, nursery):
    """A mover, and a rival that has just made x."""
    numbers = itertools.count(1)

    def join(job, _):
        job.peer.client = next(numbers)
        dispatcher.peers[job.peer.client] = job.peer

    with contextlib.closing(open_sqlite(tmp_path, may_create=True)) as database:
        store, tokens = Store(database), TokenManager()
        dispatcher, content = Dispatcher(store, tokens, nursery), Files(store, None)
        writers, queries = Fencing(store, tokens, content, dispatcher), SizeQueries(tokens, dispatcher)
        glances = Glances(tokens, dispatcher, nursery)
        Requests(store, tokens, dispatcher, Directories(store, None), content, writers, queries, glances)
        dispatcher.route(wire.Join, join, needs_session=False)
        pair = Client(nursery), Client(nursery)
        for client in pair:
            nursery.start_soon(dispatcher.attend, client)
            await trio.testing.wait_all_tasks_blocked()
            client.start(wire.Join(0, "test"))
        await pair[1].delay_s(create(b"x"))
        yield pair


async def test_a_rival_does_not_find_the_file_under_both_names(clients, autojump_clock):
    migration, rival = clients
    ino = rival.look(b"x")
    rename = migration.start(X_TO_Y)
    await trio.sleep(GLANCE_S / 2)
    assert rival.look(b"y") == 0
    await migration.reply(rename)
    assert (rival.look(b"x"), rival.look(b"y")) == (0, ino)


async def test_the_wait_ends_when_the_rival_goes_quiet(clients, autojump_clock):
    migration, rival = clients
    rival.look(b"x")
    assert await migration.delay_s(X_TO_Y) == pytest.approx(GLANCE_S, abs=2 * POLL_S)


async def test_the_wait_ends_when_the_rival_moves_and_the_order_is_kept(clients, autojump_clock):
    migration, rival = clients
    rival.look(b"x")
    rename = migration.start(X_TO_Y)
    assert await rival.delay_s(create(b"z")) <= 2 * POLL_S
    assert rename in migration.replies


async def test_a_rival_that_keeps_looking_cannot_starve_the_rename(clients, autojump_clock, nursery):
    async def stare():
        while rival.look(b"x"):
            await trio.sleep(GLANCE_S / 5)

    migration, rival = clients
    rival.look(b"x")
    nursery.start_soon(stare)
    assert await migration.delay_s(X_TO_Y) == pytest.approx(MAX_DELAY_S, abs=2 * POLL_S)


async def test_a_client_that_only_reads_delays_nothing(clients, autojump_clock):
    migration, reader = clients
    await trio.sleep(RIVAL_FOR_S)
    reader.look(b"x")
    assert await migration.delay_s(X_TO_Y) == 0


async def test_a_look_at_the_target_or_by_the_mover_delays_nothing(clients, autojump_clock):
    migration, rival = clients
    await migration.delay_s(create(b"y"))
    assert rival.look(b"y") and migration.look(b"x")
    assert await migration.delay_s(X_TO_Y) == 0
