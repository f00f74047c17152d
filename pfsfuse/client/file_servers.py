"""A client's links to the file servers."""

import errno
from collections.abc import Callable

import trio

from pfsfuse.client.cache.inode_table import MOST_LAYOUTS
from pfsfuse.client.session import Session
from pfsfuse.config import Config
from pfsfuse.errors import fail
from pfsfuse.protocol.messages.base import ReplyT
from pfsfuse.protocol.recipe import Recipe
from pfsfuse.rpc.channel import Call, Link
from pfsfuse.rpc.message_sets import DATA
from pfsfuse.rpc.poller import REPLY_SPIN_S, poller
from pfsfuse.system.condition import Signal


class DataLink(Link):
    is_patient = False
    unacknowledged_bytes = 0
    on_trouble: Callable[[], None]

    def troubled(self) -> None:
        self.on_trouble()


class _Progress(Signal):
    """Waiters serve the sockets themselves for a moment, as a short reply is usually about to come."""

    __slots__ = ("_count",)

    def __init__(self) -> None:
        super().__init__()
        self._count = 0

    async def wait(self) -> None:
        count = self._count
        if not poller().attend(lambda: self._count != count, REPLY_SPIN_S):
            await super().wait()

    def fire(self) -> None:
        self._count += 1
        super().fire()


class FileServers:
    def __init__(self, config: Config, session: Session, nursery: trio.Nursery) -> None:
        self.links: dict[str, DataLink] = {}
        self.progress = _Progress()  # a call has ended, or a server has gone away
        self.on_trouble: Callable[[], None] = lambda: None
        self.known_layouts: set[object] = set()  # columns that `learn` has seen
        self._config, self._session, self._nursery = config, session, nursery

    def link(self, name: str) -> DataLink:
        link = self.links.get(name)
        if link and not link.trouble:
            return link
        address = self._session.addresses.get(name)
        if link is None:
            if address is None:
                raise fail(errno.EIO, f"the cluster has no file server {name}")
            link = self.links[name] = DataLink(
                self._config, [(name, address)], DATA, self._config.io_timeout_s
            )
            link.on_trouble = self._troubled
            self._nursery.start_soon(link.run)
        elif address:
            link.servers = [(name, address)]  # it may have moved
            link.probe()
        return link

    def is_up(self, name: str) -> bool:
        """As far as is known without asking."""
        link = self.links.get(name)
        return not link.trouble if link else name in self._session.addresses

    async def learn(self, recipe: Recipe) -> None:
        """Ask for the addresses of servers that joined since the lease was last renewed."""
        if any(name not in self._session.addresses for name in recipe.servers):
            await self._session.renew()
        for name in recipe.servers:
            self.link(name)
        if len(self.known_layouts) >= MOST_LAYOUTS:
            self.known_layouts.clear()
        self.known_layouts.add(recipe.columns)

    def wake(self, call: Call[ReplyT]) -> None:
        self.progress.fire()

    def _troubled(self) -> None:
        self.on_trouble()
        self.progress.fire()
