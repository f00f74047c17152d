"""A client's channels to the file servers."""

import errno
from collections.abc import Callable

import trio

from pfsfuse.client.cache.inode_table import MAX_LAYOUTS
from pfsfuse.client.session import Session
from pfsfuse.config import Config
from pfsfuse.errors import fail
from pfsfuse.protocol.messages.base import ReplyT
from pfsfuse.protocol.recipe import Recipe
from pfsfuse.rpc.channel import Call, Channel
from pfsfuse.rpc.message_sets import DATA
from pfsfuse.rpc.poller import REPLY_SPIN_S, poller
from pfsfuse.system.condition import Condition


class DataChannel(Channel):
    is_patient = False
    unacknowledged_bytes = 0
    on_unreachable: Callable[[], None]

    def became_unreachable(self) -> None:
        self.on_unreachable()


class _Progress(Condition):
    """Waiters serve the sockets themselves for a moment, as a short reply is usually about to come."""

    __slots__ = ("_count",)

    def __init__(self) -> None:
        super().__init__()
        self._count = 0

    async def wait(self) -> None:
        count = self._count
        if not poller().poll_until(lambda: self._count != count, REPLY_SPIN_S):
            await super().wait()

    def fire(self) -> None:
        self._count += 1
        super().fire()


class FileServers:
    def __init__(self, config: Config, session: Session, nursery: trio.Nursery) -> None:
        self.channels: dict[str, DataChannel] = {}
        self.progress = _Progress()  # a call has ended, or a server has gone away
        self.on_unreachable: Callable[[], None] = lambda: None
        self.known_layouts: set[object] = set()  # columns that `learn` has seen
        self._config, self._session, self._nursery = config, session, nursery

    def channel(self, name: str) -> DataChannel:
        channel = self.channels.get(name)
        if channel and not channel.unreachable:
            return channel
        address = self._session.addresses.get(name)
        if channel is None:
            if address is None:
                raise fail(errno.EIO, f"the cluster has no file server {name}")
            channel = self.channels[name] = DataChannel(
                self._config, [(name, address)], DATA, self._config.io_timeout_s
            )
            channel.on_unreachable = self._became_unreachable
            self._nursery.start_soon(channel.run)
        elif address:
            channel.servers = [(name, address)]  # it may have moved
            channel.probe()
        return channel

    def is_up(self, name: str) -> bool:
        """As far as is known without asking."""
        channel = self.channels.get(name)
        return not channel.unreachable if channel else name in self._session.addresses

    async def learn(self, recipe: Recipe) -> None:
        """Ask for the addresses of servers that joined since the lease was last renewed."""
        if any(name not in self._session.addresses for name in recipe.servers):
            await self._session.renew()
        for name in recipe.servers:
            self.channel(name)
        if len(self.known_layouts) >= MAX_LAYOUTS:
            self.known_layouts.clear()
        self.known_layouts.add(recipe.columns)

    def wake(self, call: Call[ReplyT]) -> None:
        self.progress.fire()

    def _became_unreachable(self) -> None:
        self.on_unreachable()
        self.progress.fire()
