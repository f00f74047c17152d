"""The cluster's file servers: which exist, which are up, and how much room they have."""

import contextlib
import errno
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import trio

from pfsfuse.config import Address, Config
from pfsfuse.errors import fail
from pfsfuse.protocol.messages.base import ReplyT, Request
from pfsfuse.protocol.messages.data import Describe, Health
from pfsfuse.protocol.messages.metadata import FileServer
from pfsfuse.protocol.recipe import Recipe
from pfsfuse.rpc.channel import Channel
from pfsfuse.rpc.message_sets import DATA
from pfsfuse.servers.metadata.db.fileservers import servers
from pfsfuse.servers.metadata.db.fileservers.servers import ACTIVE, DRAINING, REMOVED
from pfsfuse.servers.metadata.db.store import Store
from pfsfuse.servers.metadata.fileservers.enrolment import Enrolment

POLL_S = 2.0
MIN_POLL_S = 0.05
FRESH_WITHIN_S = 0.5
__all__ = ["ACTIVE", "DRAINING", "REMOVED", "Member", "ServerRegistry"]


class WatchedChannel(Channel):
    """Tells of a broken connection, so that a restart is noticed without waiting for the next poll."""

    broke: trio.Event
    enrolment: Enrolment

    async def greet(self) -> None:
        await self.enrolment.admit(self)

    def disconnected(self) -> None:
        self.broke.set()


@dataclass(slots=True)
class Member:
    name: str
    state: str
    channel: WatchedChannel
    health: Health | None = None
    deleting: trio.Lock = field(default_factory=trio.Lock)  # held from choosing objects until they are gone

    @property
    def up(self) -> bool:
        """One that has not been heard from yet has the benefit of the doubt."""
        return not self.channel.unreachable and (self.channel.ready or self.health is None)

    @property
    def loss(self) -> int:
        return self.health.rebuilding if self.health else 0

    async def call(self, request: Request[ReplyT]) -> ReplyT:
        """Gives up as soon as the server is thought to be away, so that work on the others goes on."""
        call = self.channel.submit(request)
        try:
            while self.up or call.done:
                with trio.move_on_after(FRESH_WITHIN_S):
                    return await call.wait()
            raise fail(errno.EIO, self.channel.describe_unreachable())
        finally:
            self.channel.abandon(call)


class ServerRegistry:
    """The metadata server's view of the file servers: a channel to each, and its latest health report.

    Membership is stored in the database, and the configuration only adds names and moves addresses. A
    channel carries no call until `Enrolment` has accepted the store that answers on it. Each member is
    polled every two seconds and after a broken connection, and `health_watchers` see every report.
    """

    def __init__(self, config: Config, store: Store, nursery: trio.Nursery) -> None:
        self.members: dict[str, Member] = {}
        self.health_watchers: list[Callable[[Member], None]] = []
        self.pinned: Counter[int] = Counter()  # objects, see `pin`
        self.moved_files = 0  # by migrations since the start; an automatic backup follows them
        self._config, self._store, self._nursery = config, store, nursery
        self._enrolment = Enrolment(store)
        with store.transaction():
            for server in config.file_servers:
                servers.save_address(store.database, server.name, server.address)
        for name, address, state in servers.all_servers(store.database):
            if state != REMOVED:
                self._connect(name, address, state)

    def member(self, name: str) -> Member:
        if member := self.members.get(name):
            return member
        raise fail(errno.ENOENT, f"no file server is named {name!r}; there are: {', '.join(self.members)}")

    def is_removed(self, name: str) -> bool:
        return servers.state_of(self._store.database, name) == REMOVED

    def add(self, name: str, address: Address) -> None:
        """A member keeps its state, and moves to the address."""
        member = self.members.get(name)
        with self._store.transaction():
            servers.save_address(self._store.database, name, address)
            self._record_state(name, member.state if member else ACTIVE)
        if member is None:
            self._connect(name, address, ACTIVE)
        elif member.channel.address != address:
            member.channel.servers = [(name, address)]
            if member.channel.connection:
                member.channel.connection.close()

    def set_state(self, member: Member, state: str) -> None:
        with self._store.transaction():
            self._record_state(member.name, state)
        member.state = state
        if state == REMOVED:
            del self.members[member.name]
            member.channel.close()
            self._store.note_chores()

    def candidates(self) -> dict[str, bool]:
        return {name: member.up for name, member in self.members.items() if member.state == ACTIVE}

    def is_up(self, name: str) -> bool:
        return name in self.members and self.members[name].up

    def directory(self) -> list[FileServer]:
        addresses = (member.channel.servers[0] for member in self.members.values())
        return [FileServer(name, at.host, at.port, self.store_of(name)) for name, at in addresses]

    def store_of(self, name: str) -> int:
        """The id of the store that is enrolled under the name; 0 if none is yet."""
        return self._enrolment.store_of(name)

    @contextlib.contextmanager
    def pin(self, recipe: Recipe) -> Iterator[None]:
        """For whoever copies the recipe's objects: they are not deleted, and their truncations stay listed.

        A copy would otherwise bring back a deleted object, or keep bytes that were cut off.
        """
        objects = Counter(range(recipe.object, recipe.object + recipe.stripe_width))
        self.pinned += objects
        try:
            yield
        finally:
            self.pinned -= objects

    async def refresh(self) -> None:
        """Bring the figures up to date, without waiting long for a server that is away."""
        with trio.move_on_after(FRESH_WITHIN_S):
            async with trio.open_nursery() as nursery:
                for member in self.members.values():
                    if member.channel.ready or not member.channel.unreachable:
                        nursery.start_soon(self._describe, member)

    def _record_state(self, name: str, state: str) -> None:
        servers.save_state(self._store.database, name, state)
        self._store.must_sync = True

    def _connect(self, name: str, address: Address, state: str) -> None:
        channel = WatchedChannel(self._config, [(name, address)], DATA, self._config.io_timeout_s)
        channel.broke, channel.enrolment = trio.Event(), self._enrolment
        self.members[name] = Member(name, state, channel)
        self._nursery.start_soon(channel.run)
        self._nursery.start_soon(self._poll, self.members[name])

    async def _poll(self, member: Member) -> None:
        while member.state != REMOVED:
            member.channel.broke = trio.Event()
            await self._describe(member)
            await trio.sleep(MIN_POLL_S)
            with trio.move_on_after(POLL_S):
                await member.channel.broke.wait()

    async def _describe(self, member: Member) -> None:
        with contextlib.suppress(OSError):
            member.health = await member.channel.call(Describe())
            for watcher in self.health_watchers:
                watcher(member)
